//! A node's uplink: one estimator finds what it carries, one allocator sells it to the services,
//! and one scheduler says which symbol is sent next, and when.

mod allocator;
mod estimator;
mod feedback;
mod grant_queue;
mod pacer;
mod round;
mod throttle;
mod tree_queues;

use std::collections::BTreeSet;
use std::ops::Range;

use litemap::LiteMap;
use tracing::trace;
use tributary_tuning::Tuning;
use tributary_wire::peer::{DelayFeedback, Grant, PageRequest, Reject};
use tributary_wire::{
    PAGE_BLOCKS, Rate, SYMBOL_BYTES, SYMBOL_DATAGRAM_BYTES, Time, TitleId, TitleInfo,
};

use self::allocator::{Allocator, Capacity};
pub(crate) use self::allocator::{Service, guess_capacity};
use self::estimator::BandwidthEstimator;
pub(crate) use self::feedback::FeedbackSender;
use self::grant_queue::GrantQueue;
pub(crate) use self::grant_queue::{OVERTAKE_SECONDS, place_in_line};
use self::pacer::Pacer;
use self::throttle::GrantThrottle;
pub(crate) use self::tree_queues::Priority;
pub use self::tree_queues::TreePacket;
use self::tree_queues::TreeQueues;
use crate::action::Outbox;
use crate::{Action, BlockRef, LinkId};

/// A relay that sends less than this share of what control takes is as good as idle.
const IDLE_SHARE: f64 = 0.25;

/// IPv4 and UDP take 28 bytes, and QUIC's header, frame and tag 25.
const PACKET_HEADER_BYTES: usize = 28 + 25;
/// A granted symbol as an IPv4 packet.
pub const SYMBOL_WIRE_BYTES: usize = SYMBOL_DATAGRAM_BYTES + PACKET_HEADER_BYTES;

/// Consecutive symbols of one grant that may leave now.
#[derive(Debug, Clone)]
pub struct Burst {
    /// Where to.
    pub link: LinkId,
    /// The grant's number.
    pub grant: u32,
    /// The block.
    pub block: BlockRef,
    /// The symbols' ids.
    pub ids: Range<u32>,
    /// The block that the link will need after this one, worth reading from disk now.
    pub then: Option<BlockRef>,
}

/// Where symbols leave the machine.
pub trait DatagramSink {
    /// Sends as many of the burst's first symbols as can go at once, and says how many. With the
    /// block not in memory or the connection congested that is 0, and the driver polls the
    /// machine again when either changes.
    fn send(&mut self, now: Time, burst: &Burst) -> u32;

    /// Sends a relayed symbol, stamped `now`. `false` says that the connection is congested: the
    /// machine keeps the tree packet, and the driver polls it again when that changes.
    fn forward(&mut self, _now: Time, _link: LinkId, _tree_packet: &TreePacket) -> bool {
        false
    }

    /// A whole block, to send down trees. With it not in memory that is `None`, and the driver
    /// polls the machine again once it is.
    fn content(&mut self, _block: BlockRef) -> Option<bytes::Bytes> {
        None
    }

    /// The bytes that a link has sent and received so far, counting whole IP packets.
    fn traffic(&self, link: LinkId) -> (u64, u64);
}

/// How an uploader knows what its uplink carries.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Uplink {
    /// The operator's cap on all bytes on the wire.
    Capped(Rate),
    /// Found from queuing delay.
    Discovered,
    /// Limited only by each connection's congestion control.
    Unlimited,
}

#[derive(Debug)]
pub(crate) struct Uploader {
    tuning: &'static Tuning,
    pacer: Pacer,
    /// Keeps a hard goal on the origin's load.
    rate_limit: Option<Pacer>,
    estimator: Option<BandwidthEstimator>,
    queues: LiteMap<LinkId, GrantQueue>,
    /// Links with grants, or with a `QueueEmpty` to send.
    busy: BTreeSet<LinkId>,
    throttle: GrantThrottle,
    tree_queues: TreeQueues,
    allocator: Allocator,
    wake: Option<Time>,
    /// Payload bytes.
    pub(crate) sent: u64,
}

impl Uploader {
    pub(crate) fn new(now: Time, uplink: Uplink, tuning: &'static Tuning) -> Self {
        let estimator = matches!(uplink, Uplink::Discovered)
            .then(|| BandwidthEstimator::new(now, &tuning.estimator));
        let rate = match uplink {
            Uplink::Capped(rate) => Some(rate),
            _ => estimator.as_ref().map(BandwidthEstimator::rate),
        };
        // Longer bursts would hide the queue that the uplink is found from.
        let burst_seconds =
            tuning.uplink.burst_seconds / if estimator.is_some() { 4.0 } else { 1.0 };
        let (queues, busy, throttle) = Default::default();
        Self {
            tuning,
            pacer: Pacer::new(now, rate, burst_seconds, &tuning.uplink),
            rate_limit: None,
            estimator,
            queues,
            busy,
            throttle,
            tree_queues: TreeQueues::default(),
            allocator: Allocator::new(&tuning.uplink),
            wake: None,
            sent: 0,
        }
    }

    /// Whatever is queued stays so.
    pub(crate) fn set_uplink(&mut self, now: Time, uplink: Uplink) {
        let fresh = Self::new(now, uplink, self.tuning);
        (self.pacer, self.estimator) = (fresh.pacer.after(&self.pacer), fresh.estimator);
        self.wake = Some(now);
    }

    /// Holds the mean of all bytes on the wire to `rate`.
    pub(crate) fn rate_limit(&mut self, now: Time, rate: Option<Rate>) {
        (self.rate_limit, self.wake) = (
            rate.map(|rate| self.pacer.beside(now, rate, self.tuning.uplink.rate_limit_seconds)),
            None,
        );
    }

    /// Whether symbols are waiting for a hard goal's rate.
    pub(crate) fn is_rationing(&self) -> bool {
        !(self.busy.is_empty() && self.tree_queues.is_empty())
            && self.rate_limit.as_ref().is_some_and(Pacer::is_spent)
    }

    pub(crate) fn wants_feedback(&self) -> bool {
        self.estimator.is_some()
    }

    /// The limit on all bytes on the wire, if there is one.
    pub(crate) fn limit(&self) -> Option<Rate> {
        self.pacer.rate()
    }

    fn capacity(&self) -> Option<Capacity> {
        let spare = (self.limit()? - self.pacer.overhead()).max(Rate::ZERO);
        let unproven = self.estimator.as_ref().and_then(BandwidthEstimator::max_delivered_rate);
        Some(Capacity { spare, unproven })
    }

    /// What a service may promise, in whole IP packets; `None` if the uplink has no limit.
    /// `expected` is what the service has reason to believe that an unproven uplink carries.
    pub(crate) fn budget(
        &self,
        now: Time,
        service: Service,
        expected: Option<Rate>,
    ) -> Option<Rate> {
        Some(self.allocator.budget(now, self.capacity()?, service, expected))
    }

    /// The budget for titles on demand, as a rate of payload.
    pub(crate) fn payload_budget(&self, now: Time) -> Rate {
        let symbols = self.budget(now, Service::OnDemand, None).unwrap_or(Rate(f64::MAX));
        symbols * (SYMBOL_BYTES as f64 / SYMBOL_WIRE_BYTES as f64)
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        self.wake
    }

    /// Queues a grant if the block is `held` to that depth, and else refuses it.
    pub(crate) fn handle_grant(
        &mut self,
        now: Time,
        link: LinkId,
        grant: &Grant,
        held: bool,
        out: &mut Outbox,
    ) {
        if held && self.queue(now, link).push(now, grant) {
            self.busy.insert(link);
        } else {
            trace!(?link, grant = grant.number, held, "refused: not held, or out of bounds");
            out.send(link, Reject { grant: grant.number });
        }
    }

    /// Has the driver send a page of the title with this head, within the link's budget.
    pub(crate) fn handle_page_request(
        &mut self,
        now: Time,
        link: LinkId,
        request: &PageRequest,
        head: &TitleInfo,
        out: &mut Outbox,
    ) {
        if self.queue(now, link).allows_page(now, head.blocks().min(PAGE_BLOCKS)) {
            out.push(Action::FindPage(request.title, request.index, Some(link)));
        }
    }

    pub(crate) fn handle_cancel(&mut self, link: LinkId, grant: u32) {
        if let Some(queue) = self.queues.get_mut(&link) {
            queue.cancel(grant);
        }
    }

    pub(crate) fn handle_feedback(&mut self, now: Time, link: LinkId, feedback: DelayFeedback) {
        if let Some(estimator) = &mut self.estimator {
            estimator.handle_feedback(now, link, feedback);
            self.pacer.set_rate(now, Some(estimator.rate()));
        }
    }

    /// Charges the pacer for whatever it did not send itself, given all bytes on the wire so far.
    pub(crate) fn handle_wire_total(&mut self, now: Time, bytes: u64) {
        self.pacers().for_each(|pacer| pacer.reconcile(now, bytes));
    }

    /// Refuses the grants for blocks that are no longer there.
    pub(crate) fn refuse(&mut self, gone: impl Fn(BlockRef) -> bool, out: &mut Outbox) {
        for link in &self.busy {
            if let Some(queue) = self.queues.get_mut(link) {
                queue.remove_if(&gone, |grant| out.send(*link, Reject { grant }));
            }
        }
    }

    /// Sets the rate that the law gives a link (x).
    pub(crate) fn set_rate(&mut self, now: Time, link: LinkId, rate: Rate) {
        self.queue(now, link).set_rate(now, rate);
    }

    pub(crate) fn remove_link(&mut self, link: LinkId) {
        self.queues.remove(&link);
        self.busy.remove(&link);
        self.tree_queues.remove_link(link);
        if let Some(estimator) = &mut self.estimator {
            estimator.remove_link(link);
        }
    }

    fn pacers(&mut self) -> impl Iterator<Item = &mut Pacer> {
        std::iter::once(&mut self.pacer).chain(&mut self.rate_limit)
    }

    fn queue(&mut self, now: Time, link: LinkId) -> &mut GrantQueue {
        self.queues.entry(link).or_insert_with(|| GrantQueue::new(now, &self.tuning.uplink))
    }
}

/// What those who relay symbols down trees ask of the uplink.
impl Uploader {
    /// Queues a tree packet. It is dropped if it waits too long, or if the queues overflow.
    pub(crate) fn relay(
        &mut self,
        now: Time,
        priority: Priority,
        link: LinkId,
        packet: TreePacket,
    ) {
        self.tree_queues.push(now, priority, link, packet);
        if priority == Priority::Live || self.wake.is_none() {
            self.wake = Some(now);
        }
    }

    /// How long the tree packets in this priority and the more urgent ones will take to leave.
    /// Those for a slow link hold nobody else up, and do not count.
    pub(crate) fn backlog_seconds(&self, priority: Priority) -> f64 {
        let bytes = self.tree_queues.bytes_for_uplink(priority) as f64;
        self.limit().map_or(0.0, |limit| bytes / limit.bytes_in(1.0).max(1.0))
    }

    /// Whether a link takes a broadcast more slowly than others do, as with a full downlink.
    pub(crate) fn is_slow(&self, link: LinkId) -> bool {
        self.tree_queues.is_slow(link)
    }

    /// The wire bytes of the tree packets in this priority and the more urgent ones.
    pub(crate) fn backlog_bytes(&self, priority: Priority) -> usize {
        self.tree_queues.bytes_through(priority)
    }

    /// How long congestion control alone has held up a link's tree packets.
    pub(crate) fn congested_seconds(&self, now: Time, link: LinkId) -> f64 {
        if self.limit().is_some() || self.rate_limit.is_some() {
            0.0
        } else {
            self.tree_queues.wait(now, link)
        }
    }

    /// Holds these links' grants on these titles to `rate` together, in place of those before. The
    /// caller says so again every few tens of milliseconds, and then polls.
    pub(crate) fn hold_back(&mut self, now: Time, grants: BTreeSet<(LinkId, TitleId)>, rate: Rate) {
        self.throttle.renew(now, grants, rate);
    }

    /// Takes the caller's word that the uplink carries `rate`, unless a queue has shown its limit.
    pub(crate) fn expect(&mut self, now: Time, rate: Rate) {
        if let Some(estimator) = &mut self.estimator {
            // A newcomer's handshakes would otherwise hold its relaying up for most of a second.
            let overhead = self.pacer.overhead();
            estimator.expect(rate + overhead * f64::from(rate.0 > 0.0));
            if rate.0 > 0.0 && self.allocator.live_rate(now) < overhead * IDLE_SHARE {
                estimator.keep_above(overhead);
            }
            self.pacer.set_rate(now, Some(estimator.rate()));
            self.wake = self.wake.map(|wake| wake.min(now));
        }
    }

    /// What the uplink is known to carry, if its limit has been found or it has shown more than
    /// `assumed`. The limit itself dips while a queue drains, and creeps up while there is none.
    pub(crate) fn proven_capacity(&self, assumed: Rate) -> Option<Rate> {
        let shown = self.estimator.as_ref().map(BandwidthEstimator::shown).or(self.limit());
        shown.filter(|&shown| self.has_found_its_limit() || shown > assumed)
    }

    /// Whether the limit was declared or has been met, and so is more than a guess.
    pub(crate) fn has_found_its_limit(&self) -> bool {
        self.capacity().is_none_or(|capacity| capacity.unproven.is_none())
    }
}

#[cfg(test)]
mod tests;
