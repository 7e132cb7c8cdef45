//! Who has sent false symbols or none, and for how long that is held against them. Every service writes
//! here, so a peer that is caught lying about a title is no longer trusted to relay anything.

use std::collections::BTreeMap;

use tracing::trace;
use tributary_tuning::LinksTuning;
use tributary_wire::{PeerId, Time};

const MAX_RECORDS: usize = 1024;

/// What is held against a peer.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Offence {
    /// Symbols that it was granted differ from the true block's. It is turned away.
    CorruptBlock,
    /// Symbols that it relayed in a broadcast were false. Its symbols are ignored.
    CorruptGeneration,
    /// Symbols that it relayed in a push were false. A relay cannot check what it forwards, so
    /// only the coordinator, which hears everybody, can judge that.
    CorruptRelay,
    /// A push's false symbols seem to start with it. The coordinator has it relay nothing.
    Accused,
    /// Its children in a push get next to nothing from it. It may only have been busy.
    Withholding,
}

#[derive(Debug)]
pub(crate) struct TrustLedger {
    tuning: &'static LinksTuning,
    /// Until when each offence counts, and how many strikes it has come to.
    records: BTreeMap<(PeerId, Offence), (Time, u32)>,
}

impl TrustLedger {
    pub(crate) fn new(tuning: &'static LinksTuning) -> Self {
        Self { tuning, records: Default::default() }
    }

    /// Notes an offence that weighs as much as `strikes`, which is at least 1.
    pub(crate) fn record(&mut self, now: Time, peer: PeerId, offence: Offence, strikes: u32) {
        if self.records.len() >= MAX_RECORDS && !self.records.contains_key(&(peer, offence)) {
            let soonest = self.records.iter().min_by_key(|(_, record)| record.0);
            soonest.map(|(&key, _)| key).and_then(|key| self.records.remove(&key));
        }
        let (until, count) = self.records.entry((peer, offence)).or_default();
        // One lie spoils a few generations before it is found out.
        *count = (*count + strikes - u32::from(now < *until)).min(16);
        let seconds = match offence {
            Offence::CorruptBlock | Offence::Accused => self.tuning.ban_seconds,
            Offence::CorruptGeneration => {
                self.tuning.first_doubt_seconds * 4f64.powi(*count as i32 - 1)
            }
            Offence::CorruptRelay => self.tuning.accusing_seconds,
            Offence::Withholding => self.tuning.accusing_seconds * 4f64.powi(*count as i32 - 1),
        };
        *until = now.plus_seconds(seconds.min(self.tuning.ban_seconds));
        trace!(
            ?peer,
            ?offence,
            strikes = *count,
            "distrusted for {:.0} s",
            until.seconds_since(now)
        );
    }

    /// Returns whether the offence still counted.
    pub(crate) fn pardon(&mut self, now: Time, peer: PeerId, offence: Offence) -> bool {
        self.records.remove(&(peer, offence)).is_some_and(|(until, _)| now < until)
    }

    /// 0 once the offence has lapsed.
    pub(crate) fn strikes(&self, now: Time, peer: PeerId, offence: Offence) -> u32 {
        self.records
            .get(&(peer, offence))
            .filter(|record| now < record.0)
            .map_or(0, |record| record.1)
    }

    pub(crate) fn holds(&self, now: Time, peer: PeerId, offence: Offence) -> bool {
        self.strikes(now, peer, offence) > 0
    }

    /// Whether a peer is fit to relay. Passing on a push's false symbols does not count.
    pub(crate) fn trusts(&self, now: Time, peer: PeerId) -> bool {
        [Offence::CorruptBlock, Offence::CorruptGeneration, Offence::Accused, Offence::Withholding]
            .into_iter()
            .all(|offence| !self.holds(now, peer, offence))
    }
}

#[cfg(test)]
mod tests {
    use tributary_tuning::Tuning;

    use super::*;

    const PEER: PeerId = PeerId([1; 32]);

    fn at(seconds: f64) -> Time {
        Time::ZERO.plus_seconds(seconds)
    }

    #[test]
    fn each_new_lie_in_a_broadcast_is_held_against_a_relay_for_longer() {
        let mut ledger = TrustLedger::new(&Tuning::DEFAULT.links);
        ledger.record(at(0.0), PEER, Offence::CorruptGeneration, 1);
        assert_eq!([1.9, 2.1].map(|now| ledger.trusts(at(now), PEER)), [false, true]);
        ledger.record(at(10.0), PEER, Offence::CorruptGeneration, 1);
        assert_eq!([17.9, 18.1].map(|now| ledger.trusts(at(now), PEER)), [false, true]);
    }

    #[test]
    fn a_lie_about_a_title_costs_the_trust_to_relay_but_passing_one_on_does_not() {
        for (offence, is_trusted) in [(Offence::CorruptBlock, false), (Offence::CorruptRelay, true)]
        {
            let mut ledger = TrustLedger::new(&Tuning::DEFAULT.links);
            ledger.record(at(0.0), PEER, offence, 1);
            assert_eq!(ledger.trusts(at(1.0), PEER), is_trusted, "{offence:?}");
        }
    }

    #[test]
    fn a_flood_of_brief_doubts_neither_grows_the_ledger_nor_clears_a_ban() {
        let mut ledger = TrustLedger::new(&Tuning::DEFAULT.links);
        ledger.record(at(0.0), PEER, Offence::CorruptBlock, 1);
        for number in 0..2 * MAX_RECORDS as u16 {
            let peer = PeerId(std::array::from_fn(|n| number.to_le_bytes()[n % 2] | (n as u8 & 2)));
            ledger.record(at(1.0), peer, Offence::CorruptRelay, 1);
        }
        assert!(ledger.records.len() <= MAX_RECORDS && !ledger.trusts(at(2.0), PEER));
    }
}
