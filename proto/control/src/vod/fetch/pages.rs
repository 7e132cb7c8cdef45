//! Gets the pages of a manifest that readers are coming to, and lets go of the others.

use std::collections::BTreeMap;
use std::ops::Range;

use tributary_wire::peer::PageRequest;
use tributary_wire::{PAGE_BLOCKS, Time, TitleId};

use super::timeline::Timeline;
use crate::action::Outbox;
use crate::links::table::LinkTable;
use crate::{Action, LinkId};

/// After this long, besides two round trips, somebody else is asked.
const PATIENCE_SECONDS: f64 = 0.3;

/// The pages that are wanted and not yet there.
#[derive(Debug, Default)]
pub(super) struct PageRequests(BTreeMap<u32, Request>);

#[derive(Debug, Default)]
struct Request {
    retry: Time,
    asked: Vec<LinkId>,
}

impl PageRequests {
    /// Asks for the pages under `windows`: the disk and the origin first, then peers in turn.
    pub(super) fn update(
        &mut self,
        now: Time,
        (title, timeline): (TitleId, &mut Timeline),
        windows: &[Range<u32>],
        neighbours: &LinkTable,
        out: &mut Outbox,
    ) {
        let pages_of =
            |blocks: &Range<u32>| blocks.start / PAGE_BLOCKS..blocks.end.div_ceil(PAGE_BLOCKS);
        // A clock trails its reader, by less than a page unless the player hoards.
        let is_near = |page: u32| {
            windows.iter().map(pages_of).any(|pages| page + 1 >= pages.start && page <= pages.end)
        };
        timeline.pages.retain(|&page, _| is_near(page));
        self.0.retain(|&page, _| is_near(page) && !timeline.pages.contains_key(&page));

        let wanted = windows.iter().filter(|blocks| !blocks.is_empty()).flat_map(pages_of);
        for index in wanted.filter(|index| !timeline.pages.contains_key(index)) {
            let request = self.0.entry(index).or_insert_with(|| {
                out.push(Action::FindPage(title, index, None));
                Request::default()
            });
            if now < request.retry {
                continue;
            }
            let holders = neighbours.iter().filter(|(link, neighbour)| {
                let blocks = index * PAGE_BLOCKS..(index + 1) * PAGE_BLOCKS;
                !request.asked.contains(link)
                    && neighbour
                        .titles
                        .get(&title)
                        .is_some_and(|remote| remote.holds.any_in(blocks))
            });
            match holders.min_by_key(|(_, neighbour)| (!neighbour.is_origin(), neighbour.kind)) {
                Some((&link, neighbour)) => {
                    out.send(link, PageRequest { title, index });
                    request.asked.push(link);
                    request.retry =
                        now.plus_seconds(PATIENCE_SECONDS + 2.0 * neighbour.requests.round_trip);
                }
                None => request.asked.clear(),
            }
        }
    }

    pub(super) fn is_wanted(&self, page: u32) -> bool {
        self.0.contains_key(&page)
    }
}
