//! What a root knows of one member of its group.

use tributary_tuning::LiveTuning;
use tributary_wire::live::ReceiverReport;
use tributary_wire::{PeerId, Time};

use crate::live::audience::Audience;

/// The weight of one report in `recent_loss`.
const RECENT_GAIN: f64 = 0.2;
/// A router lets a burst through, so a slow line shows only after some reports.
const TRIAL_TALLIES: u16 = 6;

#[derive(Debug)]
pub(super) struct MemberState {
    pub(super) peer: PeerId,
    pub(super) report: ReceiverReport,
    pub(super) since: Time,
    pub(super) heard: Time,
    /// Its steady loss, which repair symbols make up for.
    pub(super) loss: f64,
    /// All of its loss in the last second.
    pub(super) recent_loss: f64,
    /// Until when it relays only as a last resort, because its link has fallen behind the others.
    pub(super) slow_until: Time,
    /// The symbols that it has counted since the last was lost.
    clean: u16,
    tallies: u16,
    /// The bytes that its tree is owed.
    pub(super) credit: f64,
    /// It and those whom it feeds, once it has said.
    pub(super) audience: Option<Audience>,
}

impl MemberState {
    pub(super) fn new(now: Time, peer: PeerId, report: ReceiverReport) -> Self {
        let ((loss, recent_loss, clean, tallies, credit, audience), heard) =
            (Default::default(), now);
        Self {
            peer,
            report,
            since: now,
            heard,
            loss,
            recent_loss,
            slow_until: Time::ZERO,
            clean,
            tallies,
            credit,
            audience,
        }
    }

    /// Whether it has spoken within so many of its periods.
    pub(super) fn is_within(&self, now: Time, periods: f64) -> bool {
        now.seconds_since(self.heard) < periods * self.period()
    }

    /// Whether it has yet to show that its line carries the stream.
    pub(super) fn is_untried(&self, now: Time, tuning: &LiveTuning) -> bool {
        self.tallies < TRIAL_TALLIES && now.seconds_since(self.since) < tuning.established_seconds
    }

    /// Learns from a generation of which `came` out of `sent` symbols have reached it.
    pub(super) fn note_tally(&mut self, came: u16, sent: u16, tuning: &LiveTuning) {
        let lost = (1.0 - f64::from(came) / f64::from(sent)).clamp(0.0, 0.5);
        self.recent_loss += RECENT_GAIN * (lost - self.recent_loss);
        // Far more than before is an outage or an overload, which repair symbols do not cure.
        // At first there is no before, and every report counts alike.
        self.tallies = self.tallies.saturating_add(1);
        let first_gain = 1.0 / (f64::from(self.tallies) + tuning.first_tallies);
        let lost = lost.min(2.0 * self.loss + tuning.most_leap.max(first_gain));
        let gain = first_gain.max(tuning.loss_gain * self.period() / 0.1);
        self.clean = if lost > 0.0 { 0 } else { self.clean.saturating_add(sent) };
        // Steady loss at the old rate would hardly have spared so many in a row.
        let is_over = f64::from(self.clean) * self.loss > tuning.surprise;
        self.loss += if is_over { 0.5 } else { gain } * (lost - self.loss);
    }

    fn period(&self) -> f64 {
        f64::from(self.report.period_ms.clamp(100, 500)) / 1e3
    }
}
