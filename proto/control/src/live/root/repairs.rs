//! The repair symbols that a root sends to its whole group: ahead of loss, and when several ask.

use std::collections::VecDeque;

use tributary_wire::live::Nack;
use tributary_wire::{Time, TreeHeader};

use super::{GroupRoot, Lane};
use crate::LinkId;
use crate::live::law;
use crate::trees::TreeContext;
use crate::uplink::Priority;

/// Generations whose symbols are still counted. A root may wait seconds for the last of one.
const COUNTED: usize = 96;

/// What has been sent of a recent generation.
#[derive(Debug)]
pub(super) struct Striped {
    generation: u32,
    sent: u16,
    /// Those that came before later generations. Viewers count theirs before the others reach them.
    in_order: u16,
}

/// The recent requests for one generation.
#[derive(Debug)]
pub(super) struct Nacks {
    since: Time,
    first: LinkId,
    sent_to_all: u16,
}

/// What a viewer's count of a generation is compared with.
pub(super) fn sent_in_order(striped: &VecDeque<Striped>, generation: u32) -> Option<u16> {
    let striped = striped.iter().rfind(|striped| striped.generation == generation)?;
    Some(striped.in_order).filter(|&sent| sent > 0)
}

impl GroupRoot {
    /// The symbols of a generation that have yet to leave.
    pub(in crate::live) fn unsent(&self, generation: u32) -> u16 {
        self.backlog.count_of(generation).try_into().unwrap_or(u16::MAX)
    }

    /// The symbols that a generation of `count`, which has just become whole, should still get.
    /// They make up for what did not come from upstream, and for the loss that viewers measure.
    pub(in crate::live) fn top_up(&mut self, generation: u32, count: u8) -> u16 {
        let sent = self.striped.iter().rfind(|striped| striped.generation == generation);
        let Some(&Striped { sent, .. }) = sent else { return 0 };
        // Repair symbols would keep a backlog from ever draining.
        let behind = self.backlog.bytes(Lane::Stream)
            / self.rate().bytes_in(self.tuning.burst_seconds).max(1.0);
        let loss = self.loss_at(0.75, |state| state.loss) / (1.0 + behind).powi(2);
        // Loss that comes of overload would only grow with more symbols.
        let room =
            (self.capacity / self.rate().0.max(1.0) - 0.8).clamp(0.0, 1.0) * f64::from(count);
        self.repair_credit +=
            law::repairs(count.into(), loss, self.tuning.repair_deviations).min(room);
        let repairs = self.repair_credit.floor();
        self.repair_credit -= repairs;
        (u16::from(count) + repairs as u16).saturating_sub(sent)
    }

    /// How many of the `needed` symbols for a request should go to the whole group, or `None` if
    /// the asker seems to be alone in lacking them.
    pub(in crate::live) fn share_out(
        &mut self,
        now: Time,
        link: LinkId,
        nack: &Nack,
        needed: u16,
    ) -> Option<u16> {
        let fresh = Nacks { since: now, first: link, sent_to_all: 0 };
        let nacks = self.nacks.entry(nack.generation).or_insert(fresh);
        // What an earlier root left undone, it left undone for all. Later on, that would let
        // one viewer have the past sent to everybody.
        let is_inherited = self.striped.len() < COUNTED
            && self.striped.iter().all(|striped| striped.generation != nack.generation);
        let is_alone = nacks.first == link && nacks.sent_to_all == 0 && !is_inherited;
        if is_alone || self.trees.iter().all(|tree| tree.relay.is_none()) {
            return None;
        }
        let is_busy = self.backlog.bytes(Lane::Repair) > self.meter.rate().bytes_in(1.0);
        let more = if is_busy { 0 } else { needed.saturating_sub(nacks.sent_to_all) };
        nacks.sent_to_all += more;
        Some(more)
    }

    /// A request may cross the answer to another for as long as that is on its way.
    pub(super) fn forget_nacks(&mut self, cx: &TreeContext) {
        let queued = cx.uploader.backlog_seconds(Priority::Live);
        self.nacks.retain(|&generation, nacks| {
            if nacks.sent_to_all > 0 && self.backlog.count_of(generation) > 0 {
                nacks.since = cx.now.plus_seconds(queued);
            }
            cx.now.seconds_since(nacks.since) < self.tuning.shared_nack_seconds
        });
    }

    pub(super) fn count(&mut self, header: TreeHeader) {
        let generation = header.block;
        let newest = self.striped.iter().map(|striped| striped.generation).max();
        let in_order = u16::from(newest <= Some(generation.saturating_add(1)));
        match self.striped.iter_mut().rfind(|striped| striped.generation == generation) {
            Some(striped) => {
                striped.sent = striped.sent.saturating_add(1);
                striped.in_order = striped.in_order.saturating_add(in_order);
            }
            None => self.striped.push_back(Striped { generation, sent: 1, in_order }),
        }
        self.striped.drain(..self.striped.len().saturating_sub(COUNTED));
    }
}
