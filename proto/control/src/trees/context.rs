//! What the machines that use trees act through: the node's links, its uplink and its outbox.

use bytes::Bytes;
use tributary_tuning::{LinksTuning, Tuning};
use tributary_wire::tracker::Contact;
use tributary_wire::{Rate, Time, TreeHeader};

use crate::action::Outbox;
use crate::links::table::LinkTable;
use crate::uplink::{Priority, Uploader};
use crate::{Action, LinkId, TreePacket};

/// The bit of a header's tree number by which its sender asks for feedback.
const WANTS_FEEDBACK: u8 = 0x80;
/// A small control packet and its acknowledgement.
const CONTROL_BYTES: f64 = 140.0;

/// What a machine that uses trees acts through, at one moment.
pub(crate) struct TreeContext<'a> {
    pub(crate) tuning: &'static Tuning,
    pub(crate) now: Time,
    pub(crate) links: &'a mut LinkTable,
    pub(crate) uploader: &'a mut Uploader,
    pub(crate) out: &'a mut Outbox,
}

impl TreeContext<'_> {
    /// Keeps the link to a peer for the next few seconds. With `dials`, makes it if need be.
    pub(crate) fn pin(&mut self, contact: &Contact, dials: bool) -> Option<LinkId> {
        if self.links.pin(self.now, contact.peer, dials) {
            self.out.push(Action::Dial(contact.clone()));
        }
        self.links.link(contact.peer)
    }

    /// Queues a symbol for a neighbour.
    pub(crate) fn send(
        &mut self,
        priority: Priority,
        link: LinkId,
        mut header: TreeHeader,
        symbol: &Bytes,
    ) {
        header.tree |= WANTS_FEEDBACK * u8::from(self.uploader.wants_feedback());
        self.uploader.relay(
            self.now,
            priority,
            link,
            TreePacket { header, symbol: symbol.clone() },
        );
    }

    /// Answers a symbol with feedback if that is due, and leaves the bare tree number in its header.
    pub(crate) fn acknowledge(&mut self, link: LinkId, header: &mut TreeHeader, stamp: u32) {
        if header.tree & WANTS_FEEDBACK != 0
            && let Some(from) = self.links.get_mut(&link)
            && let Some(feedback) = from.feedback.note(self.now, stamp, 1)
        {
            self.out.send(link, feedback);
        }
        header.tree &= !WANTS_FEEDBACK;
    }
}

/// How often a message can go to each of `links` without weighing on `uplink`.
pub(crate) fn control_period(links: usize, uplink: Option<Rate>, tuning: &LinksTuning) -> f64 {
    let bytes_per_second = uplink.map_or(f64::INFINITY, |rate| rate.bytes_in(tuning.control_share));
    (links as f64 * CONTROL_BYTES / bytes_per_second.max(1.0)).clamp(0.1, 0.4)
}
