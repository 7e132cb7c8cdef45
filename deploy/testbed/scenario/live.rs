//! The live part of a scenario: who broadcasts, who watches, and what changes as it runs.

use serde::Deserialize;
use toml::Spanned;
use tributary_wire::Rate;

use super::plan::{Daemon, Plan, Step};
use super::spec::{GroupSpec, Spec};
use super::values::{Seconds, UpTo};

/// Changes every member of a group.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CueSpec {
    pub(super) at: Seconds,
    pub(super) group: Spanned<String>,
    weight: Option<UpTo<1000>>,
    /// The household's other traffic on the uplink from now on.
    cross: Option<Rate>,
    #[serde(default)]
    stop: bool,
}

/// A peer's part in live broadcasts.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct Part {
    /// The room that it broadcasts in.
    pub(crate) room: Option<String>,
    /// The fixed rate of its broadcast. In a room without one, it follows the allowed rate.
    pub(crate) stream: Option<Rate>,
    pub(crate) weight: f64,
    /// The name of the broadcast that it watches.
    pub(crate) tunes: Option<String>,
    /// A helper's upload that costs one unit of utility; the daemon's default if `None`.
    pub(crate) worth: Option<Rate>,
}

/// A change to one peer.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Cue {
    Weight(f64),
    Cross(Rate),
}

impl Part {
    pub(super) fn of(spec: &Spec, group: &GroupSpec) -> Self {
        Self {
            room: group.room.clone(),
            stream: group.stream.as_ref().map(|rate| *rate.get_ref() * spec.scale.0),
            weight: group.weight.0,
            tunes: group.tunes.as_ref().map(|source| format!("{}-1", source.get_ref())),
            worth: group.worth.map(|worth| worth * spec.scale.0),
        }
    }

    pub(crate) fn broadcasts(&self) -> bool {
        self.room.is_some() || self.stream.is_some()
    }
}

impl GroupSpec {
    pub(super) fn is_live(&self) -> bool {
        self.room.is_some() || self.stream.is_some() || self.tunes.is_some()
    }
}

impl Plan {
    pub(crate) fn is_live(&self) -> bool {
        self.peers.iter().any(|member| member.live.broadcasts())
    }

    /// Each peer's weight and cross traffic at a moment, if it is running then.
    pub(crate) fn cast_at(&self, seconds: f64) -> Vec<Option<(f64, Rate)>> {
        let mut traits: Vec<_> = self.peers.iter().map(|it| (it.live.weight, Rate::ZERO)).collect();
        let mut runs = vec![false; traits.len()];
        for &(_, step) in self.timeline.iter().take_while(|step| step.0 <= seconds) {
            match step {
                Step::Start(Daemon::Peer(peer)) => runs[peer] = true,
                Step::Stop(peer) | Step::Kill(Daemon::Peer(peer)) => runs[peer] = false,
                Step::Cue(peer, Cue::Weight(weight)) => traits[peer].0 = weight,
                Step::Cue(peer, Cue::Cross(cross)) => traits[peer].1 = cross,
                _ => {}
            }
        }
        traits.into_iter().zip(runs).map(|(traits, runs)| runs.then_some(traits)).collect()
    }
}

/// The steps that the cues come to. `groups` gives each peer's place in the scenario's list.
pub(super) fn steps(spec: &Spec, groups: impl Iterator<Item = usize> + Clone) -> Vec<(f64, Step)> {
    let mut steps = Vec::new();
    for cue in &spec.cues {
        let is_meant = |&(_, group): &(usize, usize)| spec.groups[group].name == cue.group;
        for (peer, _) in groups.clone().enumerate().filter(is_meant) {
            let changes = [
                cue.weight.map(|weight| Step::Cue(peer, Cue::Weight(weight.0))),
                cue.cross.map(|cross| Step::Cue(peer, Cue::Cross(cross * spec.scale.0))),
                cue.stop.then_some(Step::Stop(peer)),
            ];
            steps.extend(changes.into_iter().flatten().map(|step| (cue.at.0, step)));
        }
    }
    steps
}
