//! Which symbols may still be on their way. Asking for what waits in a relay's queue would only
//! lengthen that queue, and waiting for what is lost holds players up.

use tributary_tuning::LiveTuning;
use tributary_wire::{PeerId, Time};

#[derive(Debug)]
pub(super) struct LagFilter {
    tuning: &'static LiveTuning,
    /// Each sender's last source symbol. A queue shows here at once, and so does its end.
    latest: Vec<Arrival>,
    /// The longest of the short lags that jitter and key frames bring, and when that was.
    usual: (f64, Time),
}

/// A source symbol that has come down a tree.
#[derive(Debug, Clone, Copy)]
pub(super) struct Arrival {
    pub(super) at: Time,
    pub(super) from: PeerId,
    pub(super) generation: u32,
    /// The seconds since its generation was known to have ended.
    pub(super) lag: f64,
}

impl LagFilter {
    pub(super) fn new(now: Time, tuning: &'static LiveTuning) -> Self {
        Self { tuning, latest: Vec::new(), usual: (tuning.first_lag_seconds, now) }
    }

    pub(super) fn note(&mut self, arrival: Arrival) {
        let (Arrival { at, from, lag, .. }, most) = (arrival, self.tuning.most_patience_seconds);
        self.latest.retain(|other| other.from != from && at.seconds_since(other.at) < most);
        self.latest.push(Arrival { lag: lag.min(most), ..arrival });
        self.usual = (self.usual(at).max(lag.min(self.tuning.most_usual_lag_seconds)), at);
    }

    /// How long after a generation's end its last symbols may come.
    pub(super) fn seconds(&self, now: Time) -> f64 {
        // A sender that has had no more to send is taken to have drained its queue meanwhile.
        let left = |it: &Arrival| it.lag.min(2.0 * it.lag - now.seconds_since(it.at));
        self.latest.iter().map(left).fold(self.usual(now), f64::max)
    }

    /// The last generation that every sender has left behind. They send in order, so what has not
    /// come of it is lost. Its repair symbols may be mixed with the next one's first.
    pub(super) fn passed(&self) -> Option<u32> {
        self.latest.iter().map(|arrival| arrival.generation).min()?.checked_sub(2)
    }

    fn usual(&self, now: Time) -> f64 {
        self.usual.0 * (-now.seconds_since(self.usual.1) / self.tuning.lag_memory_seconds).exp()
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use super::*;

    fn at(seconds: f64) -> Time {
        Time::ZERO.plus_seconds(seconds)
    }

    /// After these symbols: when each came, from whom, its generation and its lag.
    fn filter(arrivals: &[(f64, u8, u32, f64)]) -> LagFilter {
        let mut filter = LagFilter::new(Time::ZERO, &Tuning::DEFAULT.live);
        for &(seconds, from, generation, lag) in arrivals {
            filter.note(Arrival { at: at(seconds), from: PeerId([from; 32]), generation, lag });
        }
        filter
    }

    #[test]
    fn a_relays_queue_is_waited_for_only_while_it_lasts() {
        let arrivals = [(5.0, 1, 40, 0.8), (5.1, 2, 50, 0.0), (5.2, 1, 51, 0.0)];
        assert_eq!(filter(&arrivals[..2]).seconds(at(5.1)), 0.8);
        assert!(filter(&arrivals).seconds(at(5.2)) < 0.2);
    }

    #[test]
    fn nothing_counts_as_lost_that_the_slowest_relay_may_yet_bring() {
        let arrivals = [(5.0, 1, 40, 0.8), (5.1, 2, 50, 0.0), (6.1, 2, 60, 0.0)];
        assert_eq!(filter(&arrivals[..2]).passed(), Some(38));
        assert_eq!(filter(&arrivals).passed(), Some(58), "it has fallen silent");
    }
}
