//! CUBIC, with two changes: it does not slow down for stray losses, and it does for a growing queue.
//!
//! CUBIC takes every loss for congestion, so 1% of them hold a 100 ms path to about a megabit. A
//! loss is stray if losses are rare and the round trip shows little queue. CUBIC also fills a
//! viewer's downlink buffer with each segment, so a limit on the window keeps that queue short.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, CubicConfig};

/// Pacing comes from the scheduler, so a first burst can be larger than TCP's ten packets.
const FIRST_WINDOW_BYTES: u64 = 40 * 1200;
/// A first window is spread over a round trip, so a longer path than this takes a larger one at the
/// same rate, up to so many times.
const FIRST_ROUND_TRIP_SECONDS: f64 = 0.04;
const MOST_FIRST_WINDOWS: f64 = 3.0;
/// Sixteen packets share an acknowledgement, so a smaller window waits for a timer, not the path.
const SMALL_WINDOW_BYTES: u64 = 20 * 1200;
/// A higher share of lost bytes comes from a policer or a shallow buffer.
const MOST_STRAY_SHARE: f64 = 0.08;
/// That share is taken over about this many bytes.
const MEMORY_BYTES: f64 = 200_000.0;
/// What CUBIC keeps of its window after a loss (RFC 9438).
const BETA: f64 = 0.7;
/// The queue that a connection may add to its path, in seconds. It covers Wi-Fi's jitter.
const QUEUE_SECONDS: f64 = 0.012;
/// Jitter, and the queue that the scheduler keeps on the uplink, stay below this.
const FULL_BUFFER_SECONDS: f64 = 0.1;
/// A round lasts a round trip and at least this, so that its quickest packet has met no jitter.
const LEAST_ROUND: Duration = Duration::from_millis(40);
/// A queue that has stood for one to two of these counts as part of the path. Otherwise TCP, which
/// keeps a buffer full, would starve the connection.
const EPOCH: Duration = Duration::from_secs(1);
/// The limit first rises by this share in a round with no queue, and twice as much in each next.
const FIRST_GROWTH: f64 = 1.0 / 32.0;

pub(crate) struct Factory;

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, current_mtu: u16) -> Box<dyn Controller> {
        Box::new(LossTolerantCubic {
            cubic: cubic(now, current_mtu, FIRST_WINDOW_BYTES),
            path: Path::new(now),
            first_mtu: Some(current_mtu),
        })
    }
}

fn cubic(now: Instant, mtu: u16, window: u64) -> Box<dyn Controller> {
    let mut config = CubicConfig::default();
    config.initial_window(window);
    Arc::new(config).build(now, mtu)
}

fn first_window(round_trip: Duration) -> u64 {
    let times =
        (round_trip.as_secs_f64() / FIRST_ROUND_TRIP_SECONDS).clamp(1.0, MOST_FIRST_WINDOWS);
    (FIRST_WINDOW_BYTES as f64 * times) as u64
}

/// What is known of a path, and the limit that follows. Round trips are in seconds.
#[derive(Debug, Clone, Copy)]
struct Path {
    least_round_trip: f64,
    round_trip: f64,
    lost_share: f64,
    /// The present round's start, its quickest round trip, and whether it has filled the window.
    round: (Instant, f64, bool),
    /// The bytes that have arrived in this round, and the bytes per second of the last.
    delivered: (u64, f64),
    /// The queue that the last round's quickest packet met.
    standing: f64,
    /// The present epoch's start, and the quickest round trip of that and of the one before.
    epoch: (Instant, [f64; 2]),
    limit: u64,
    growth: f64,
    /// When the limit last fell. Packets from before then say nothing of its effect.
    lowered: Instant,
}

impl Path {
    fn new(now: Instant) -> Self {
        Self {
            least_round_trip: 0.0,
            round_trip: 0.0,
            lost_share: 0.0,
            round: (now, f64::MAX, false),
            delivered: (0, 0.0),
            standing: 0.0,
            epoch: (now, [f64::MAX; 2]),
            limit: u64::MAX,
            growth: FIRST_GROWTH,
            lowered: now,
        }
    }

    fn count(&mut self, bytes: u64, is_lost: bool) {
        let weight = (bytes as f64 / MEMORY_BYTES).min(1.0);
        self.lost_share += weight * (f64::from(u8::from(is_lost)) - self.lost_share);
        self.delivered.0 += if is_lost { 0 } else { bytes };
    }

    /// Takes an acknowledged packet, and at a round's end moves the limit.
    fn sample(&mut self, now: Instant, sent: Instant, (window, is_full): (u64, bool)) {
        let (round_trip, (began, quickest, was_full)) = ((now - sent).as_secs_f64(), self.round);
        if now - self.epoch.0 > EPOCH {
            self.epoch = (now, [f64::MAX, self.epoch.1[0]]);
        }
        self.epoch.1[0] = self.epoch.1[0].min(round_trip);
        if sent < began || now - began < LEAST_ROUND {
            self.round = (began, quickest.min(round_trip), was_full || is_full);
            return;
        }
        self.round = (now, round_trip, is_full);
        self.delivered = (0, self.delivered.0 as f64 / (now - began).as_secs_f64());
        let (base, quickest) = (self.base(), quickest.min(round_trip));
        self.standing = quickest - base;
        match self.standing / QUEUE_SECONDS {
            _ if !was_full => {}
            ..0.5 => {
                self.limit = (self.limit as f64 * (1.0 + self.growth)) as u64;
                self.growth = (2.0 * self.growth).min(1.0);
            }
            ..1.0 => self.growth = FIRST_GROWTH,
            _ if began > self.lowered => {
                // The window has grown since this round's quickest packet, and so has the queue.
                let kept = (base + QUEUE_SECONDS / 2.0) / quickest.max(self.round_trip);
                self.lower(now, window, kept.max(0.5).max(self.carried(window, base)))
            }
            _ => {}
        }
    }

    /// The limit falls only at a round's end, by when slow start would have doubled the window again.
    /// Jitter also lifts the mean above the base, so a small window waits for a queue that stands.
    fn has_long_queue(&self, window: u64) -> bool {
        self.round_trip - self.base() > 2.0 * QUEUE_SECONDS
            && (window >= 2 * SMALL_WINDOW_BYTES || self.standing > 2.0 * QUEUE_SECONDS)
    }

    fn base(&self) -> f64 {
        self.epoch.1[0].min(self.epoch.1[1])
    }

    /// The share of a window that a path of this round trip has just shown that it can hold. The
    /// round trip lags behind a cut, and going by that alone would cut twice for one queue.
    fn carried(&self, window: u64, base: f64) -> f64 {
        (self.delivered.1 * (base + QUEUE_SECONDS / 2.0) / window as f64).min(1.0)
    }

    fn lower(&mut self, now: Instant, window: u64, kept: f64) {
        self.limit = ((window as f64 * kept) as u64).max(2 * SMALL_WINDOW_BYTES);
        (self.lowered, self.growth) = (now, FIRST_GROWTH);
    }

    /// Takes a loss, and returns whether CUBIC should hear of it. A rare one beside a short queue
    /// takes only that queue off the window.
    fn is_congested(&mut self, now: Instant, sent: Instant, window: u64) -> bool {
        let is_rare = self.lost_share < MOST_STRAY_SHARE;
        let kept = (self.least_round_trip + QUEUE_SECONDS) / self.round_trip;
        let is_buffer_full = self.round_trip - self.least_round_trip > FULL_BUFFER_SECONDS;
        let small = SMALL_WINDOW_BYTES * if is_buffer_full { 1 } else { 3 };
        let is_stray = is_rare && (kept > BETA || window <= small);
        if sent > self.lowered && (!is_stray || kept < 1.0) {
            let carried = if is_rare { self.carried(window, self.least_round_trip) } else { 0.0 };
            self.lower(now, window, carried.max(if is_stray { kept } else { BETA }));
        }
        !is_stray
    }
}

struct LossTolerantCubic {
    cubic: Box<dyn Controller>,
    path: Path,
    /// Set until the first acknowledgement has shown the round trip.
    first_mtu: Option<u16>,
}

impl Controller for LossTolerantCubic {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        if let Some(mtu) = self.first_mtu.take() {
            self.cubic = cubic(now, mtu, first_window(now - sent));
        }
        self.path.least_round_trip = rtt.min().as_secs_f64();
        self.path.round_trip = rtt.get().as_secs_f64();
        self.path.count(bytes, false);
        self.path.sample(now, sent, (self.window(), !idle));
        // A window that is not in use proves nothing, and must not grow.
        let is_unused = idle || self.cubic.window() > self.path.limit;
        let is_held = is_unused || self.path.has_long_queue(self.window());
        self.cubic.on_ack(now, sent, bytes, is_held, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persists: bool, lost: u64) {
        self.path.count(lost, true);
        // With nothing lost, a router has said outright that it is congested (ECN).
        if self.path.is_congested(now, sent, self.window()) || persists || lost == 0 {
            self.cubic.on_congestion_event(now, sent, persists, lost);
        }
    }

    fn on_mtu_update(&mut self, new_mtu: u16) {
        self.cubic.on_mtu_update(new_mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().min(self.path.limit)
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), ..*self })
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// What is left of a window when one packet in `every` is lost on a path of 200 ms.
    fn kept(window: u64, round_trip: f64, every: u32, lost_bytes: u64) -> f64 {
        let start = Instant::now();
        let mut path = Path { least_round_trip: 0.2, round_trip, ..Path::new(start) };
        (0..1000).for_each(|packet| path.count(1200, packet % every == 0));
        let mut sender =
            LossTolerantCubic { cubic: cubic(start, 1200, window), path, first_mtu: None };
        sender.on_congestion_event(start + 2 * EPOCH, start + EPOCH, false, lost_bytes);
        (sender.window() as f64 / window as f64 * 100.0).round() / 100.0
    }

    #[test]
    fn a_first_window_grows_with_the_round_trip_within_bounds() {
        let packets = [1, 40, 100, 900].map(|ms| first_window(Duration::from_millis(ms)) / 1200);
        assert_eq!(packets, [40, 40, 100, 120]);
    }

    #[test]
    fn only_rare_losses_with_no_queue_are_forgiven() {
        assert_eq!(kept(100_000, 0.21, 20, 1200), 1.0);
        assert_eq!(kept(5_000_000, 0.21, 20, 1200), 1.0, "200 Mbit/s");
        assert_eq!(kept(100_000, 0.24, 20, 1200), 0.88, "a short queue");
        assert_eq!(kept(100_000, 0.4, 20, 1200), 0.7, "a long queue");
        assert_eq!(kept(100_000, 0.21, 8, 1200), 0.7, "many losses");
        assert_eq!(kept(20_000, 0.24, 20, 1200), 1.0, "a small window");
        assert_eq!(kept(20_000, 0.24, 8, 1200), 0.7, "a small window with many losses");
        assert_eq!(kept(100_000, 0.21, 20, 0), 0.7, "a router's mark");
    }

    #[test]
    fn jitter_neither_shrinks_a_small_window_nor_keeps_it_small() {
        let start = Instant::now();
        let mut path = Path { least_round_trip: 0.05, round_trip: 0.11, ..Path::new(start) };
        path.epoch.1 = [0.07; 2];
        assert!(!path.has_long_queue(30_000) && path.has_long_queue(100_000));
        let mut is_congested = |window| path.is_congested(start + EPOCH, start + EPOCH, window);
        assert!(!is_congested(30_000) && is_congested(100_000));
        path.standing = 0.04;
        assert!(path.has_long_queue(30_000), "a queue that every packet meets");
    }

    /// The limit after a sender has kept it full for these seconds, on a path that holds 200 kB in
    /// its 80 ms. Others' queue there is `foreign` seconds long from the first round on.
    fn limit_after(seconds: u64, first: u64, foreign: f64) -> u64 {
        let start = Instant::now();
        let mut path = Path { limit: first, ..Path::new(start) };
        for now in (100..seconds * 200).map(|step| start + Duration::from_millis(5 * step)) {
            let is_first = path.round_trip == 0.0;
            let own = (path.limit as f64 / 200e3).max(1.0) * 0.08;
            path.round_trip = if is_first { 0.08 } else { own.max(0.08 + foreign) };
            path.sample(now, now - Duration::from_secs_f64(path.round_trip), (path.limit, true));
        }
        path.limit
    }

    #[test]
    fn the_limit_settles_where_the_path_is_full_and_its_queue_short() {
        // The most is a queue of 20 ms.
        for first in [150_000, 400_000] {
            let limit = limit_after(2, first, 0.0);
            assert!((200_000..250_000).contains(&limit), "{limit} from {first}");
        }
    }

    #[test]
    fn a_queue_that_has_yet_to_drain_leaves_the_limit_at_what_the_path_carries() {
        let start = Instant::now();
        let at = |ms| start + Duration::from_millis(ms);
        let mut path = Path { least_round_trip: 0.1, round_trip: 0.15, ..Path::new(start) };
        path.sample(at(100), at(0), (1_400_000, true));
        for round in 1..5 {
            // The path carries 10 MB a second.
            path.count(1_500_000, false);
            let window = path.limit.min(1_400_000);
            path.sample(at(100 + 150 * round), at(150 * round - 50), (window, true));
        }
        assert!((1_000_000..1_100_000).contains(&path.limit), "{}", path.limit);
    }

    #[test]
    fn a_queue_that_others_keep_full_is_given_way_to_only_for_a_moment() {
        assert!(limit_after(2, 200_000, 0.1) < 100_000);
        assert!(limit_after(5, 200_000, 0.1) > 200_000);
    }
}
