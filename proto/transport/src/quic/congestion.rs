//! CUBIC, except that it does not slow down for stray losses.
//!
//! CUBIC takes every loss for congestion, so 2% of them hold a 200 ms path to half a megabit. A
//! loss is stray if losses are rare and the round trip shows no queue. That is a guess, so it is
//! trusted only up to the rate that a video needs.

use std::any::Any;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::RttEstimator;
use quinn_proto::congestion::{Controller, ControllerFactory, CubicConfig};

/// Above this, in bytes a second, every loss counts. It is 16 Mbit/s.
const MOST_FORGIVING_RATE: f64 = 2e6;
/// Sixteen packets share an acknowledgement, so a smaller window waits for a timer, not the path.
const SMALL_WINDOW_BYTES: u64 = 20 * 1200;
/// A higher share of lost bytes comes from a policer or a shallow buffer.
const MOST_STRAY_SHARE: f64 = 0.08;
/// That share is taken over about this many bytes.
const MEMORY_BYTES: f64 = 200_000.0;
/// A rise of the round trip by an eighth, and this much, is a queue.
const QUEUE_NOISE: Duration = Duration::from_millis(2);

pub(crate) struct Factory(pub(crate) Arc<CubicConfig>);

impl ControllerFactory for Factory {
    fn build(self: Arc<Self>, now: Instant, current_mtu: u16) -> Box<dyn Controller> {
        Box::new(LossTolerantCubic {
            cubic: self.0.clone().build(now, current_mtu),
            path: Path::default(),
        })
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Path {
    least_round_trip: Duration,
    round_trip: Duration,
    lost_share: f64,
}

impl Path {
    fn count(&mut self, bytes: u64, is_lost: bool) {
        let weight = (bytes as f64 / MEMORY_BYTES).min(1.0);
        self.lost_share += weight * (f64::from(u8::from(is_lost)) - self.lost_share);
    }

    fn losses_are_stray(&self, window: u64) -> bool {
        let is_clear = self.round_trip < self.least_round_trip * 9 / 8 + QUEUE_NOISE
            && (window as f64) < MOST_FORGIVING_RATE * self.least_round_trip.as_secs_f64();
        self.lost_share < MOST_STRAY_SHARE && (is_clear || window <= SMALL_WINDOW_BYTES)
    }
}

struct LossTolerantCubic {
    cubic: Box<dyn Controller>,
    path: Path,
}

impl Controller for LossTolerantCubic {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        (self.path.least_round_trip, self.path.round_trip) = (rtt.min(), rtt.get());
        self.path.count(bytes, false);
        self.cubic.on_ack(now, sent, bytes, idle, rtt);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persists: bool, lost: u64) {
        self.path.count(lost, true);
        // With nothing lost, a router has said outright that it is congested (ECN).
        if persists || lost == 0 || !self.path.losses_are_stray(self.window()) {
            self.cubic.on_congestion_event(now, sent, persists, lost);
        }
    }

    fn on_mtu_update(&mut self, new_mtu: u16) {
        self.cubic.on_mtu_update(new_mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self { cubic: self.cubic.clone_box(), path: self.path })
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

    /// Whether a window shrinks when one packet in `every` is lost on a path of 200 ms.
    fn gives_way(window: u64, round_trip_ms: u64, every: u32, lost_bytes: u64) -> bool {
        let (now, mut config) = (Instant::now(), CubicConfig::default());
        config.initial_window(window);
        let [least_round_trip, round_trip] = [200, round_trip_ms].map(Duration::from_millis);
        let mut path = Path { least_round_trip, round_trip, lost_share: 0.0 };
        (0..1000).for_each(|packet| path.count(1200, packet % every == 0));
        let mut sender = LossTolerantCubic { cubic: Arc::new(config).build(now, 1200), path };
        sender.on_congestion_event(now, now, false, lost_bytes);
        sender.window() < window
    }

    #[test]
    fn only_rare_losses_with_no_queue_at_a_modest_rate_are_forgiven() {
        assert!(!gives_way(100_000, 210, 20, 1200));
        assert!(gives_way(100_000, 240, 20, 1200), "a queue");
        assert!(gives_way(100_000, 210, 8, 1200), "many losses");
        assert!(gives_way(500_000, 210, 20, 1200), "20 Mbit/s");
        assert!(!gives_way(20_000, 240, 20, 1200), "a small window");
        assert!(gives_way(20_000, 240, 8, 1200), "a small window with many losses");
        assert!(gives_way(100_000, 210, 20, 0), "a router's mark");
    }
}
