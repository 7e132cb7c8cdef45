//! The pushes that are planned together, and when they are planned again.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use tracing::trace;
use tributary_tuning::PushTuning;
use tributary_wire::{Rate, SYMBOL_BYTES, Time, TitleId};

use super::capacities::Capacities;
use super::hosts::{COORDINATOR, HostTable};
use super::plan::{Loads, Plan};
use super::transfer::Transfer;
use crate::SYMBOL_WIRE_BYTES;
use crate::links::trust::Offence;
use crate::push::packing::{self, Network, Packing, Push, Resource};
use crate::trees::TreeContext;

type Parties = BTreeMap<TitleId, Push<u32>>;

/// A search for trees, which can take long enough to belong on another thread.
#[derive(Debug)]
pub struct PlanJob {
    premiere: Option<TitleId>,
    network: Network<u32>,
    parties: Parties,
    previous: Option<Packing<TitleId, u32>>,
    seed: u64,
}

/// What a [`PlanJob`] has found.
#[derive(Debug)]
pub struct PlanResult {
    pub(super) premiere: Option<TitleId>,
    network: Network<u32>,
    parties: Parties,
    packing: Packing<TitleId, u32>,
}

impl PlanJob {
    /// Does the search.
    pub fn run(self) -> PlanResult {
        let Self { premiere, network, parties, previous, seed } = self;
        let packing =
            packing::pack(&network, &parties, previous.as_ref(), &mut Rng::with_seed(seed));
        PlanResult { premiere, network, parties, packing }
    }
}

/// All pushes share one group, since they share uplinks. Each premiere has its own.
#[derive(Debug, Default)]
pub(super) struct PlanGroup {
    pub(super) transfers: BTreeMap<TitleId, Transfer>,
    /// Who should be on the trees now, and when that first and last differed from the last plan.
    parties: Parties,
    changed: Option<(Time, Time)>,
    /// The last search: for whom, on what network, and when.
    planned: (Parties, Network<u32>, Time),
    packing: Option<Packing<TitleId, u32>>,
    is_planning: bool,
    /// Whether the plans in use join hosts that cannot connect, rely on a faulty one, or mistake an ISP.
    pub(super) is_broken: bool,
}

/// What the coordinator knows of the network.
#[derive(Clone, Copy)]
pub(super) struct NetworkSnapshot<'a> {
    pub(super) host_table: &'a HostTable,
    pub(super) capacities: &'a Capacities,
    /// The title, on a premiere's group.
    pub(super) premiere: Option<TitleId>,
}

impl PlanGroup {
    /// Brings each transfer up to date, and returns a search if one is called for.
    pub(super) fn review(
        &mut self,
        cx: &mut TreeContext,
        snapshot: NetworkSnapshot,
        rng: &mut Rng,
    ) -> Option<PlanJob> {
        let now = cx.now;
        let review = |(&title, transfer): (&TitleId, &mut Transfer)| {
            Some((title, transfer.review(cx, snapshot.host_table)?))
        };
        let parties: Parties = self.transfers.iter_mut().filter_map(review).collect();
        self.transfers.retain(|_, transfer| !transfer.receiver_set.is_empty());
        if parties != self.parties {
            self.changed = Some((self.changed.map_or(now, |changed| changed.0), now));
            self.parties = parties;
        }
        if self.parties.is_empty() {
            (self.changed, self.packing, self.planned.0) = Default::default();
            return None;
        }
        let (hosts, waited) = (hosts_of(&self.parties), now.seconds_since(self.planned.2));
        let planned_for = hosts_of(&self.planned.0);
        let has_lost_some = !planned_for.is_subset(&hosts);
        let is_linking = self.transfers.values().any(|transfer| transfer.coming.is_some());
        let rest = cx.tuning.push.replan_seconds_per_host * hosts.len() as f64;
        if self.is_planning || !has_lost_some && (is_linking || waited < rest) {
            return None;
        }
        let has_moved = |&host: &u32| self.planned.1.isp(host) != snapshot.host_table.isp(host);
        let is_misplaced = planned_for.intersection(&hosts).any(has_moved);
        self.is_broken |= is_misplaced;
        let has_gathered = self.changed.is_some_and(|(first, last)| {
            // A host that the portal has yet to place would be a way round every link between ISPs.
            let is_lull = now.seconds_since(last) > cx.tuning.push.lull_seconds
                && !hosts.iter().any(|&host| snapshot.host_table.is_unplaced(host));
            has_lost_some || is_lull || now.seconds_since(first) > cx.tuning.push.gathering_seconds
        });
        if !has_gathered && !is_misplaced && waited < cx.tuning.push.replan_seconds + rest {
            return None;
        }
        let network = self.network(cx, snapshot);
        self.planned.2 = now;
        if !has_gathered && !self.is_broken && !self.has_drifted(&network, &cx.tuning.push) {
            return None;
        }
        let why = match (has_gathered, self.is_broken) {
            (true, _) => "the hosts have changed",
            (_, true) => "a host in it is cut off, faulty or misplaced",
            _ => "capacities have moved",
        };
        trace!(hosts = hosts.len(), "planning: {why}");
        (self.planned, self.changed, self.is_planning) =
            ((self.parties.clone(), network.clone(), now), None, true);
        let (parties, previous) = (self.parties.clone(), self.packing.clone());
        Some(PlanJob { premiere: snapshot.premiere, network, parties, previous, seed: rng.u64(..) })
    }

    /// Proposes what a search has found, if it is for other hosts or is faster.
    pub(super) fn handle_plan_result(
        &mut self,
        cx: &mut TreeContext,
        host_table: &HostTable,
        planned: PlanResult,
        rng: &mut Rng,
    ) {
        let PlanResult { network, parties, packing, .. } = planned;
        self.is_planning = false;
        let (loads, running) = (
            self.loads(),
            self.transfers.iter().filter_map(|it| Some((it.0, it.1.plan.as_ref()?))),
        );
        let is_same = running.clone().map(|(title, plan)| (title, &plan.party)).eq(&parties);
        let worth: Rate = running.map(|(_, plan)| plan.worth(&network, &loads)).sum();
        let promised: Rate = packing.pushes().values().map(|packed| packed.rate).sum();
        if !std::mem::take(&mut self.is_broken)
            && is_same
            && promised < worth * cx.tuning.push.worthwhile
        {
            return trace!(%promised, %worth, "the plan stays: the new one is hardly faster");
        }
        for ((title, party), packed) in parties.into_iter().zip(packing.pushes().values()) {
            if let Some(transfer) =
                self.transfers.get_mut(&title).filter(|transfer| transfer.front.is_some())
            {
                transfer.propose(cx, host_table, Plan::new(rng.u32(..), party, packed, &network));
            }
        }
        self.packing = Some(packing);
    }

    /// Sets every tree's rate from the capacities and the queues.
    pub(super) fn pace(&mut self, cx: &TreeContext, snapshot: NetworkSnapshot) {
        let (network, loads) = (self.network(cx, snapshot), self.loads());
        for transfer in self.transfers.values_mut() {
            let waits = |parent, child| {
                let uplink = snapshot.capacities.of(Resource::Uplink(parent), snapshot.host_table);
                let backlog = snapshot.host_table.get(parent).map_or(0.0, |host| host.backlog);
                let mut feeds =
                    transfer.receiver_set.get(child).into_iter().flat_map(|it| &it.feeds);
                let queue_ms = feeds.find(|feed| feed.parent == parent).map_or(0, |it| it.queue_ms);
                (
                    backlog / uplink.unwrap_or_default().bytes_in(1.0).max(1e4),
                    f64::from(queue_ms) / 1e3,
                )
            };
            transfer
                .plan
                .iter_mut()
                .for_each(|plan| plan.pace(&network, &loads, waits, &cx.tuning.push));
        }
    }

    /// Has the trees planned again around relays whose children get next to nothing from them.
    pub(super) fn watch_relays(&mut self, cx: &mut TreeContext, host_table: &HostTable) {
        for Transfer { plan, receiver_set, .. } in self.transfers.values_mut() {
            let found =
                plan.iter_mut().flat_map(|it| it.find_withholders(receiver_set, &cx.tuning.push));
            for host in found.filter_map(|host| host_table.get(host)) {
                cx.links.trust.record(cx.now, host.contact.peer, Offence::Withholding, 1);
                self.is_broken = true;
            }
        }
    }

    /// The hosts that wait for a plan with them in it.
    pub(super) fn joining(&self) -> impl Iterator<Item = (TitleId, u32)> {
        self.parties.iter().flat_map(|(&title, party)| {
            let plan = self.transfers.get(&title).and_then(|transfer| transfer.plan.as_ref());
            let is_new =
                move |host: &&u32| plan.is_none_or(|it| !it.party.receivers.contains(host));
            party.receivers.iter().filter(is_new).map(move |&host| (title, host))
        })
    }

    fn loads(&self) -> Loads {
        let mut loads = Loads::new();
        self.transfers
            .values()
            .flat_map(|transfer| &transfer.plan)
            .for_each(|plan| plan.add_loads(&mut loads));
        loads
    }

    fn has_drifted(&self, network: &Network<u32>, tuning: &PushTuning) -> bool {
        self.packing.iter().flat_map(|packing| packing.loads().keys()).any(|&resource| {
            let [old, new] = [&self.planned.1, network]
                .map(|it| it.capacity(resource).map_or(f64::MAX, |it| it.0));
            old.max(new) > old.min(new) * tuning.drift
        })
    }

    fn network(
        &self,
        cx: &TreeContext,
        NetworkSnapshot { host_table, capacities, premiere }: NetworkSnapshot,
    ) -> Network<u32> {
        let (mut network, hosts) = (Network::default(), hosts_of(&self.parties));
        let (mut isps, mut complaints) = (BTreeSet::new(), BTreeMap::<_, usize>::new());
        for (&number, host) in
            hosts.iter().filter_map(|number| Some((number, host_table.get(*number)?)))
        {
            network.place(number, host.isp);
            isps.insert(host.isp);
            for &other in host.apart.keys() {
                network.separate(number, other);
                *complaints.entry(other).or_default() += 1;
            }
        }
        let own = hosts.iter().flat_map(|&host| [Resource::Uplink(host), Resource::Downlink(host)]);
        let links =
            isps.iter().flat_map(|&from| isps.iter().map(move |&to| Resource::Link(from, to)));
        for resource in own.chain(links) {
            capacities
                .of(resource, host_table)
                .into_iter()
                .for_each(|rate| network.limit(resource, rate));
        }
        // One that only some cannot reach still has the others to feed.
        let is_unreachable =
            |&(host, count): &(u32, usize)| host != COORDINATOR && 2 * count >= hosts.len();
        for (host, _) in complaints.into_iter().filter(is_unreachable) {
            network.limit(Resource::Uplink(host), Rate::ZERO);
        }
        for &host in &hosts {
            if host_table
                .get(host)
                .is_some_and(|it| !cx.links.trust.trusts(cx.now, it.contact.peer))
            {
                network.limit(Resource::Uplink(host), Rate::ZERO);
            }
        }
        if let Some(media_rate) = premiere.and_then(|title| self.transfers.get(&title)?.head.rate())
        {
            spare_the_origin(&mut network, &hosts, media_rate, &cx.tuning.push);
        }
        network
    }
}

fn hosts_of(parties: &Parties) -> BTreeSet<u32> {
    parties
        .values()
        .flat_map(|party| party.sources.iter().chain(&party.receivers))
        .copied()
        .collect()
}

/// A premiere need not be fast. Its origin sends one copy at the rate that viewers can pass on,
/// and more only where they cannot keep up with the title.
fn spare_the_origin(
    network: &mut Network<u32>,
    hosts: &BTreeSet<u32>,
    media_rate: Rate,
    tuning: &PushTuning,
) {
    let uplink = |&host: &u32| network.capacity(Resource::Uplink(host)).unwrap_or_default();
    let viewers = (hosts.len() as f64 - 1.0).max(2.0);
    let relayed = hosts.iter().filter(|&&host| host != COORDINATOR).map(uplink).sum::<Rate>()
        * tuning.premiere_load;
    let copy = media_rate * (SYMBOL_WIRE_BYTES as f64 / SYMBOL_BYTES as f64);
    let one_copy = (relayed * (1.0 / (viewers - 1.0))).min(copy * tuning.most_premiere_pace);
    let needed = one_copy.max(copy * (viewers * tuning.least_premiere_pace) - relayed);
    network.limit(Resource::Uplink(COORDINATOR), needed.min(uplink(&COORDINATOR)));
}
