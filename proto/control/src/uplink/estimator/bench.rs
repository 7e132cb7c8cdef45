//! A sender, its first-in, first-out uplink and its receivers, a packet at a time.

use std::collections::VecDeque;

use bytes::Bytes;
use tributary_tuning::Tuning;
use tributary_wire::peer::DelayFeedback;
use tributary_wire::{Rate, Time, TreeHeader};

use crate::action::Outbox;
use crate::uplink::{FeedbackSender, Priority, Uplink, Uploader};
use crate::{Burst, DatagramSink, LinkId, TreePacket};

const TICK_SECONDS: f64 = 0.001;
/// The router drops what would wait longer.
const BUFFER_SECONDS: f64 = 0.4;
static ZEROS: [u8; 1120] = [0; 1120];

#[derive(Debug, Clone, Copy)]
pub(super) enum Load {
    Backlogged,
    /// A source that hears of the budget, less the backlog, this many seconds late.
    Following(f64),
    /// This share of the uplink, all at once every 100 ms.
    Bursts(f64),
}

/// The household's other traffic.
#[derive(Debug, Clone, Copy)]
pub(super) enum Cross {
    /// This share of the uplink.
    Fixed(f64),
    /// Reno with a round trip of 40 ms, and its window in packets.
    Tcp(f64),
}

pub(super) struct Receiver {
    pub(super) delay: f64,
    /// A queue beyond the uplink.
    pub(super) detour: f64,
    pub(super) drift: f64,
    pub(super) offset: u64,
    feedback: FeedbackSender,
    arriving: VecDeque<(Time, u32)>,
    returning: VecDeque<(Time, DelayFeedback)>,
}

pub(super) struct Line {
    pub(super) capacity: Rate,
    free_at: f64,
    pub(super) jitter: f64,
    pub(super) receivers: Vec<Receiver>,
    rng: fastrand::Rng,
    /// When each of our packets has passed, and its size.
    passing: VecDeque<(f64, usize)>,
}

pub(super) struct Bench {
    pub(super) now: Time,
    pub(super) uploader: Uploader,
    pub(super) line: Line,
    pub(super) load: Load,
    pub(super) cross: Cross,
    /// The links that are sent to are those below this number.
    pub(super) active: usize,
    pub(super) symbol_bytes: usize,
    next_link: usize,
    /// Bytes that the source and the cross traffic are due to send.
    due: (f64, f64),
    budgets: VecDeque<f64>,
    /// When each of TCP's packets is acknowledged or missed, and whether it was lost.
    tcp_flight: VecDeque<(f64, bool)>,
    tcp_recovers: f64,
}

/// A run, a millisecond at a time.
#[derive(Default)]
pub(super) struct Trace {
    /// The share of the free capacity that was ours.
    used: Vec<f64>,
    /// What a ping would wait in the uplink, and a new tree packet in the scheduler.
    pub(super) queue: Vec<f64>,
    pub(super) backlog: Vec<f64>,
}

impl Line {
    /// When the packet has passed, unless it is dropped.
    fn enqueue(&mut self, now: Time, bytes: usize) -> Option<f64> {
        let now = now.seconds_since(Time::ZERO);
        (self.free_at - now < BUFFER_SECONDS).then(|| {
            self.free_at = self.free_at.max(now) + bytes as f64 / self.capacity.bytes_in(1.0);
            self.free_at
        })
    }
}

impl DatagramSink for Line {
    fn send(&mut self, _: Time, _: &Burst) -> u32 {
        0
    }

    fn forward(&mut self, now: Time, link: LinkId, tree_packet: &TreePacket) -> bool {
        if let Some(passed) = self.enqueue(now, tree_packet.wire_bytes()) {
            self.passing.push_back((passed, tree_packet.wire_bytes()));
            let (radius, angle) = (1.0 - self.rng.f64(), std::f64::consts::TAU * self.rng.f64());
            let noise = self.jitter * (-2.0 * radius.ln()).sqrt() * angle.cos();
            let receiver = &mut self.receivers[link.0 as usize];
            let arrives =
                Time::ZERO.plus_seconds(passed + receiver.delay + receiver.detour + noise);
            let ahead = receiver.arriving.back().map_or(now, |ahead| ahead.0);
            receiver.arriving.push_back((arrives.max(ahead), now.stamp()));
        }
        true
    }

    fn traffic(&self, _: LinkId) -> (u64, u64) {
        (0, 0)
    }
}

impl Bench {
    /// Receivers 10 to 75 ms away, with clocks that are far off and drift by 200 ppm.
    pub(super) fn new(capacity: f64, links: usize, load: Load, seed: u64) -> Self {
        let mut rng = fastrand::Rng::with_seed(seed);
        let receiver = |_| {
            let mut feedback = FeedbackSender::new(&Tuning::DEFAULT.estimator);
            // Feedback of 80 bytes takes 4% of an uplink like this one.
            feedback.set_period((links as f64 * 640.0 / (0.04 * capacity)).min(0.4));
            Receiver {
                delay: 0.01 + 0.065 * rng.f64(),
                detour: 0.0,
                drift: if rng.bool() { 200e-6 } else { -200e-6 },
                offset: rng.u64(1 << 20..1 << 40),
                feedback,
                arriving: VecDeque::new(),
                returning: VecDeque::new(),
            }
        };
        let (receivers, capacity) = ((0..links).map(receiver).collect(), Rate(capacity));
        let passing = VecDeque::new();
        // The sender's stamps wrap during the run.
        let now = Time((1 << 32) - 9_000_000);
        Self {
            now,
            uploader: Uploader::new(now, Uplink::Discovered, Tuning::DEFAULT),
            line: Line { capacity, free_at: 0.0, jitter: 0.0, receivers, rng, passing },
            load,
            cross: Cross::Fixed(0.0),
            active: links,
            symbol_bytes: (capacity.bytes_in(0.012) as usize).saturating_sub(70).clamp(120, 1120),
            next_link: 0,
            due: (0.0, 0.0),
            budgets: VecDeque::new(),
            tcp_flight: VecDeque::new(),
            tcp_recovers: 0.0,
        }
    }

    pub(super) fn run(&mut self, seconds: usize) -> Trace {
        let mut trace = Trace::default();
        (0..1000 * seconds).for_each(|_| self.tick(&mut trace));
        trace
    }

    /// Runs until the sender has met its limit.
    pub(super) fn ticks_to_find_the_limit(&mut self) -> usize {
        let mut trace = Trace::default();
        while !self.uploader.has_found_its_limit() && trace.used.len() < 60_000 {
            self.tick(&mut trace);
        }
        trace.used.len()
    }

    /// Runs with a new sender behind the same uplink. Returns this one's trace, and then the other's.
    pub(super) fn run_beside(&mut self, mut other: Self, seconds: usize) -> [Trace; 2] {
        (other.now, other.uploader) =
            (self.now, Uploader::new(self.now, Uplink::Discovered, Tuning::DEFAULT));
        let [mut ours, mut theirs] = <[Trace; 2]>::default();
        for _ in 0..1000 * seconds {
            self.tick(&mut ours);
            other.line.free_at = self.line.free_at;
            other.tick(&mut theirs);
            self.line.free_at = other.line.free_at;
        }
        [ours, theirs]
    }

    fn tick(&mut self, trace: &mut Trace) {
        self.now = Time(self.now.0 + 1000);
        self.receive();
        self.send_cross_traffic();
        self.offer(trace.used.len());
        self.uploader.transmit(self.now, &mut self.line, &mut Outbox::default());
        let taken = if let Cross::Fixed(share) = self.cross { share } else { 0.0 };
        let free = self.line.capacity.bytes_in(TICK_SECONDS) * (1.0 - taken);
        let (now, line) = (self.now.seconds_since(Time::ZERO), &mut self.line);
        let passed = std::iter::from_fn(|| line.passing.pop_front_if(|packet| packet.0 <= now));
        trace.used.push(passed.map(|packet| packet.1 as f64).sum::<f64>() / free);
        trace.queue.push((line.free_at - now).max(0.0));
        trace.backlog.push(self.uploader.backlog_seconds(Priority::Push));
    }

    fn receive(&mut self) {
        for (link, receiver) in (0..).zip(&mut self.line.receivers) {
            while let Some((at, stamp)) = receiver.arriving.pop_front_if(|it| it.0 <= self.now) {
                let clock = Time((at.0 as f64 * (1.0 + receiver.drift)) as u64 + receiver.offset);
                let feedback = receiver.feedback.note(clock, stamp, 1);
                receiver.returning.extend(feedback.map(|it| (at.plus_seconds(receiver.delay), it)));
            }
            while let Some((_, feedback)) = receiver.returning.pop_front_if(|it| it.0 <= self.now) {
                self.uploader.handle_feedback(self.now, LinkId(link), feedback);
            }
        }
    }

    fn send_cross_traffic(&mut self) {
        let (now, packet) = (self.now.seconds_since(Time::ZERO), self.symbol_bytes + 70);
        match &mut self.cross {
            Cross::Fixed(share) => {
                self.due.1 += self.line.capacity.bytes_in(TICK_SECONDS) * *share;
                // Voice and the like, in packets that are not in step with ours.
                let packet = packet * 3 / 7;
                while self.due.1 >= packet as f64 {
                    self.due.1 -= packet as f64;
                    self.line.enqueue(self.now, packet);
                }
            }
            Cross::Tcp(window) => {
                while let Some((_, lost)) = self.tcp_flight.pop_front_if(|it| it.0 <= now) {
                    if !lost {
                        *window += if self.tcp_recovers == 0.0 { 1.0 } else { 1.0 / *window };
                    } else if now > self.tcp_recovers {
                        (*window, self.tcp_recovers) = ((*window / 2.0).max(2.0), now + 1.0);
                    }
                }
                while (self.tcp_flight.len() as f64) < *window {
                    let lost = self.line.enqueue(self.now, packet).is_none();
                    self.tcp_flight.push_back((self.line.free_at + 0.04, lost));
                }
            }
        }
    }

    fn offer(&mut self, tick: usize) {
        let budget = self.uploader.capacity().unwrap().spare;
        let backlog = self.uploader.backlog_seconds(Priority::Push);
        let (priority, bytes) = match self.load {
            Load::Backlogged => (Priority::Push, budget.bytes_in((0.05 - backlog).max(0.0))),
            Load::Following(lag) => {
                self.budgets.push_back(budget.bytes_in(TICK_SECONDS) * (1.0 - backlog).max(0.5));
                let is_full = self.budgets.len() as f64 * TICK_SECONDS > lag;
                (Priority::Live, self.budgets.pop_front_if(|_| is_full).unwrap_or(0.0))
            }
            Load::Bursts(share) if tick.is_multiple_of(100) => {
                (Priority::Live, self.line.capacity.bytes_in(0.1) * share)
            }
            Load::Bursts(_) => (Priority::Live, 0.0),
        };
        let header = TreeHeader { flow: 0, tree: 0, block: 0, id: 0, symbols: 0 };
        let tree_packet =
            TreePacket { header, symbol: Bytes::from_static(&ZEROS[..self.symbol_bytes]) };
        self.due.0 += bytes;
        while self.due.0 >= tree_packet.wire_bytes() as f64 {
            self.due.0 -= tree_packet.wire_bytes() as f64;
            self.next_link = (self.next_link + 1) % self.active;
            self.uploader.relay(
                self.now,
                priority,
                LinkId(self.next_link as u64),
                tree_packet.clone(),
            );
        }
    }
}

impl Trace {
    /// The mean share of the free capacity from this second on.
    pub(super) fn share_from(&self, second: usize) -> f64 {
        mean(&self.used[1000 * second..])
    }
}

/// The 95th percentile from this second on.
pub(super) fn high_from(values: &[f64], second: usize) -> f64 {
    let mut values = values[1000 * second..].to_vec();
    let rank = values.len() * 95 / 100;
    *values.select_nth_unstable_by(rank, f64::total_cmp).1
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}
