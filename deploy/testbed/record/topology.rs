//! Turns the swarm as it was seen at one moment into the optimum's problem.

use std::collections::BTreeMap;

use tributary_control::pricing::Goal;
use tributary_control::{DISK_UTILISATION, SYMBOL_WIRE_BYTES};
use tributary_wire::{Rate, SYMBOL_BYTES, Size};

use super::{Sample, Viewing};
use crate::optimum::{Link, Store, Swarm, Uploader, Video, Viewer, ViewerGoal};
use crate::scenario::{Member, Plan, Role};

/// The solver's time grows with the cube of the number of peers. All of a run's solutions together
/// get as much as one for this many, which takes a few seconds.
const SOLVER_BUDGET_PEERS: f64 = 1000.0;
/// Choking moves about a link a second in a swarm of hundreds, so closer solutions say little.
const LEAST_SECONDS_APART: u32 = 5;
const MOST_MOMENTS: u32 = 100;

/// What the report must say of [`swarm`].
pub(crate) const ASSUMPTIONS: &str = "The optimum is a linear program on the neighbour lists seen \
    at each marked moment. Uplinks carry nothing but symbols, links between ISPs have no limit, \
    and a helper keeps one fraction of a whole title, filled for free, in the 94% of its \
    disk that files leave for symbols. A viewer can feed a \
    neighbour at the full rate if it has played the place that the neighbour is playing, and else \
    not at all. Viewers that swap blocks ahead of their players, and helpers that keep only the \
    part being watched, can therefore beat it.";

/// The part of a symbol's packet that is payload.
pub(crate) const PAYLOAD_SHARE: f64 = SYMBOL_BYTES as f64 / SYMBOL_WIRE_BYTES as f64;

/// What is left of an uplink after packet headers.
pub(super) fn payload(member: &Member) -> Rate {
    member.uplink * PAYLOAD_SHARE
}

/// The seconds at which to solve: evenly spread, and at least one in the last third. A swarm far
/// over the solver's budget gets none.
pub(super) fn moments(plan: &Plan) -> Vec<u32> {
    let affordable = (SOLVER_BUDGET_PEERS / plan.peers.len().max(1) as f64).powi(3).round() as u32;
    let count = affordable.min(plan.seconds.div_ceil(LEAST_SECONDS_APART)).min(MOST_MOMENTS);
    let span = plan.seconds / count.max(1);
    (1..=count).map(|n| n * plan.seconds / count - span / 6).collect()
}

pub(super) fn swarm(plan: &Plan, at: u32, sample: &Sample) -> Swarm {
    let goals = plan.goals_at(at.into());
    let [origin_goal, cost_goal] = [goals.origin_load, goals.isp_cost].map(|goal| {
        goal.map(|goal| Goal {
            bound: goal.bound * PAYLOAD_SHARE,
            weight: goal.weight * PAYLOAD_SHARE,
        })
    });
    let videos = plan.titles.iter().map(|title| Video {
        rate: title.rate,
        size: Size(title.bytes()),
        viewer_goal: goals
            .viewer_rate
            .map(|goal| ViewerGoal { share: goal.share.0, softness: goal.softness.0 }),
    });
    let mut swarm = Swarm { videos: videos.collect(), origin_goal, cost_goal, ..Swarm::default() };
    let open = sample.viewings.iter().filter(|viewing| viewing.is_open);
    let watching: BTreeMap<_, _> = open.map(|viewing| (viewing.peer, viewing)).collect();
    let mut uploaders = BTreeMap::new();
    for (&peer, seen) in sample.peers.iter().filter(|(peer, _)| plan.peers[**peer].line().is_some())
    {
        let member = &plan.peers[peer];
        let store = match member.role {
            Role::Viewer => Store::Fixed(vec![1.0; plan.titles.len()]),
            Role::Helper => {
                Store::Chosen(Size((member.storage.0 as f64 * DISK_UTILISATION) as u64))
            }
            Role::Seed => Store::Fixed(member.holds.clone()),
        };
        uploaders.insert(seen.id, (swarm.uploaders.len(), peer));
        swarm.uploaders.push(Uploader { uplink: payload(member), store });
    }
    for (&peer, viewing) in watching.iter().filter(|(_, viewing)| viewing.is_reading()) {
        let cost_from = |isp: usize| plan.routes[isp][plan.peers[peer].isp].cost;
        let neighbours = sample.peers.get(&peer).into_iter().flat_map(|seen| &seen.neighbours);
        for &(uploader, sender) in neighbours.filter_map(|n| uploaders.get(&n.id)) {
            let member = &plan.peers[sender];
            let is_ahead = watching.get(&sender).is_some_and(|own| has_played(own, viewing));
            if member.role != Role::Viewer || is_ahead {
                let (viewer, cost) = (swarm.viewers.len(), cost_from(member.isp));
                swarm.links.push(Link { uploader, viewer, cost });
            }
        }
        swarm
            .viewers
            .push(Viewer { video: viewing.title, origin_cost: cost_from(plan.origin_isp) });
    }
    swarm
}

/// Ties go by number, so that no ring of viewers can feed itself.
fn has_played(sender: &Viewing, receiver: &Viewing) -> bool {
    sender.title == receiver.title
        && sender.first as f64 <= receiver.playing
        && (receiver.playing, sender.peer) < (sender.playing, receiver.peer)
}
