//! The tracker's part in Goal Attainment: it adds up peers' reports for the goals' owners, moves
//! the slack, and passes the prices on.

use std::collections::BTreeMap;

use tributary_tuning::PricingTuning;
use tributary_wire::pricing::{
    GoalState, IspId, MAX_PRICE, NO_GOALS, PriceRequest, PriceUpdate, Prices, UsageReport,
    ViewerGoal, viewer_target,
};
use tributary_wire::{Number, PeerId, Price, Rate, Time};

use super::{DemandSums, Slack};
use crate::cluster::{Aggregate, RemoteAggregates};

/// A report stands for its peer until the next, but no longer than this.
const REPORT_SECONDS: f64 = 7.0;
/// An owner that has stopped answering keeps its price this long.
const PRICING_SECONDS: f64 = 10.0;
/// A peer is believed to play at up to this many times the catalogue's highest rate...
const MAX_SPEED: f64 = 2.0;
/// ...and to incur, and to answer prices by, up to these many times that.
const MAX_COST: f64 = 8.0;
const MAX_REACH: f64 = 48.0;
const MAX_INFLOWS: usize = 32;
/// Bounds a round's size: pairs of ISPs, and peers.
pub(crate) const MAX_FLOWS: usize = 4096;
pub(crate) const MAX_USAGES: usize = 150_000;

#[derive(Debug)]
pub(crate) struct PriceAggregator {
    tuning: &'static PricingTuning,
    pub(crate) viewer_goal: Option<ViewerGoal>,
    pub(crate) slack: Slack,
    /// The sums of the reports that other trackers take.
    pub(crate) elsewhere: RemoteAggregates,
    reports: BTreeMap<PeerId, StoredReport>,
    origins: BTreeMap<PeerId, (Time, PriceUpdate)>,
    portals: BTreeMap<PeerId, (Time, PriceUpdate)>,
}

#[derive(Debug)]
struct StoredReport {
    at: Time,
    /// The peer's ISP, and the portal that placed it.
    home: (Option<IspId>, Option<PeerId>),
    report: UsageReport,
}

impl PriceAggregator {
    pub(crate) fn new(tuning: &'static PricingTuning) -> Self {
        let (viewer_goal, slack, elsewhere, reports, origins, portals) = Default::default();
        Self { tuning, viewer_goal, slack, elsewhere, reports, origins, portals }
    }

    /// Takes a report, cut down to what one peer can be, so that a false one weighs no more.
    pub(crate) fn handle_report(
        &mut self,
        now: Time,
        peer: PeerId,
        home: (Option<IspId>, Option<PeerId>),
        mut report: UsageReport,
        highest_rate: Rate,
    ) {
        let within = |rate: Rate, most: Rate| rate.min(most).max(Rate::ZERO);
        let (most, media_rate) =
            (highest_rate * MAX_SPEED, within(report.media_rate, highest_rate * MAX_SPEED));
        let target = self
            .viewer_goal
            .map_or(Rate::ZERO, |goal| viewer_target(goal, self.slack.value, media_rate));
        report.inflows.truncate(MAX_INFLOWS);
        report.inflows.iter_mut().for_each(|inflow| inflow.1 = within(inflow.1, Rate(1e11)));
        let report = UsageReport {
            media_rate,
            target: within(report.target, target * 2.0),
            fed: within(report.fed, media_rate * MAX_COST),
            goal_price: Price(report.goal_price.0.min(MAX_PRICE)),
            cost: within(report.cost, media_rate.max(target) * 2.0),
            origin_reach: within(report.origin_reach, media_rate * MAX_REACH),
            cost_reach: within(report.cost_reach, media_rate * MAX_REACH),
            // A library without media rates gives no measure of a peer, and has no rate law to upset.
            measured_cost: within(
                report.measured_cost,
                if most.0 > 0.0 { most * MAX_COST } else { Rate(1e11) },
            ),
            ..report
        };
        self.reports.insert(peer, StoredReport { at: now, home, report });
    }

    pub(crate) fn handle_pricing(
        &mut self,
        now: Time,
        owner: PeerId,
        is_portal: bool,
        pricing: PriceUpdate,
    ) {
        let pricing = PriceUpdate {
            surcharge: Price(pricing.surcharge.0.min(MAX_PRICE)),
            weight: pricing.weight.max(Rate::ZERO),
            ..pricing
        };
        if is_portal { &mut self.portals } else { &mut self.origins }.insert(owner, (now, pricing));
    }

    pub(crate) fn forget(&mut self, peer: PeerId) {
        self.reports.remove(&peer);
    }

    pub(crate) fn expire(&mut self, now: Time) {
        self.reports.retain(|_, heard| now.seconds_since(heard.at) < REPORT_SECONDS);
        self.elsewhere.expire(now);
        for owners in [&mut self.origins, &mut self.portals] {
            owners.retain(|_, (at, _)| now.seconds_since(*at) < PRICING_SECONDS);
        }
    }

    /// The round for each of `origins` media servers, which share the load.
    pub(crate) fn origin_round(&self, origins: usize) -> PriceRequest {
        let round = self.elsewhere.add_to_origins(self.own_origin_round());
        PriceRequest { planned: round.planned * (1.0 / origins.max(1) as f64), ..round }
    }

    /// The sums of this tracker's own reports, for the others.
    pub(crate) fn aggregate(&self) -> Aggregate {
        let PriceRequest { planned, reach, .. } = self.own_origin_round();
        let (demand, viewer_state) = (self.own_demand(), self.own_viewer_state());
        Aggregate { planned, reach, demand, viewer_state, slack: self.slack }
    }

    fn own_origin_round(&self) -> PriceRequest {
        let unfed = |report: &UsageReport| (report.media_rate - report.fed).max(Rate::ZERO);
        self.round(self.reports.values(), unfed, |report| report.origin_reach)
    }

    fn own_demand(&self) -> DemandSums {
        let each =
            self.reports.values().map(|heard| DemandSums::of(&heard.report, self.viewer_goal));
        each.fold(DemandSums::default(), DemandSums::plus)
    }

    /// This tracker's own part of a portal's round.
    pub(crate) fn portal_round(&self, portal: PeerId) -> PriceRequest {
        let own = || self.reports.values().filter(|heard| heard.home.1 == Some(portal));
        let mut flows = BTreeMap::new();
        for heard in own() {
            heard
                .report
                .inflows
                .iter()
                .for_each(|&(from, rate)| *flows.entry((from, heard.home.0)).or_default() += rate);
        }
        PriceRequest {
            usages: own()
                .take(MAX_USAGES)
                .map(|heard| (heard.report.measured_cost, heard.report.was_held))
                .collect(),
            flows: flows
                .into_iter()
                .take(MAX_FLOWS)
                .map(|((from, to), rate)| (from, to, rate))
                .collect(),
            ..self.round(own(), |report| report.cost, |report| report.cost_reach)
        }
    }

    pub(crate) fn inflows(&self) -> impl Iterator<Item = (Option<IspId>, Option<IspId>, Rate)> {
        self.reports.values().flat_map(|heard| {
            heard.report.inflows.iter().map(|&(from, rate)| (from, heard.home.0, rate))
        })
    }

    pub(crate) fn move_slack(&mut self) {
        if let Some(slack) = self.elsewhere.leading_slack() {
            self.slack = slack;
            return;
        }
        let pricings: Vec<_> = self.goals().collect();
        let demands = self.elsewhere.aggregates().map(|aggregate| aggregate.demand);
        self.slack.step(
            self.viewer_goal,
            demands.fold(self.own_demand(), DemandSums::plus),
            &pricings,
            self.tuning,
        );
    }

    /// The prices for a peer that this portal placed.
    pub(crate) fn prices(&self, portal: Option<PeerId>) -> Prices {
        let is_soft = self.viewer_goal.is_some_and(|goal| goal.softness > Number(0.0))
            || self.goals().any(|goal| goal.weight.0 > 0.0);
        let has_goals = self.viewer_goal.is_some() || self.goals().next().is_some();
        let base = match (has_goals, is_soft) {
            (false, _) => 1.0,
            (true, false) => self.tuning.base_under_hard_goals,
            (true, true) => self.tuning.base_under_soft_goals,
        };
        let origin_surcharge =
            self.origins.values().map(|(_, pricing)| pricing.surcharge.0).fold(0.0, f64::max);
        let isp = portal
            .and_then(|portal| self.portals.get(&portal))
            .map(|owner| owner.1)
            .unwrap_or_default();
        Prices {
            origin: Price(NO_GOALS.origin.0 * base + origin_surcharge),
            isp: Price(NO_GOALS.isp.0 * base + isp.surcharge.0),
            slack: self.slack.value,
            viewer_goal: self.viewer_goal,
            allowance: isp.allowance,
            has_goals,
            origin_is_rationed: self
                .origins
                .values()
                .any(|owner| owner.1.state == GoalState::Rationed),
            cost_is_rationed: isp.state == GoalState::Rationed,
        }
    }

    /// How the goals on origin load, ISP cost and viewers' rates are doing.
    pub(crate) fn states(&self) -> [GoalState; 3] {
        let worst = |owners: &BTreeMap<_, (Time, PriceUpdate)>| {
            owners.values().map(|owner| owner.1.state).max().unwrap_or_default()
        };
        let viewers = self.elsewhere.aggregates().map(|aggregate| aggregate.viewer_state);
        let viewers = viewers.fold(self.own_viewer_state(), GoalState::max);
        [worst(&self.origins), worst(&self.portals), viewers]
    }

    /// Whether the portal has answered lately.
    pub(crate) fn hears(&self, portal: PeerId) -> bool {
        self.portals.contains_key(&portal)
    }

    fn own_viewer_state(&self) -> GoalState {
        let state = |heard: &StoredReport| match &heard.report {
            report if report.is_hopeless => GoalState::Rationed,
            report if report.goal_price.0 > 0.0 => GoalState::Binding,
            _ => GoalState::Met,
        };
        self.viewer_goal.map_or(GoalState::Unset, |_| {
            self.reports.values().map(state).fold(GoalState::Met, GoalState::max)
        })
    }

    fn goals(&self) -> impl Iterator<Item = PriceUpdate> {
        let pricings = self.origins.values().chain(self.portals.values()).map(|owner| owner.1);
        pricings.filter(|pricing| pricing.state != GoalState::Unset)
    }

    fn round<'a>(
        &self,
        heard: impl Iterator<Item = &'a StoredReport>,
        load: impl Fn(&UsageReport) -> Rate,
        reach: impl Fn(&UsageReport) -> Rate,
    ) -> PriceRequest {
        let (mut round, mut least_rate) = (
            PriceRequest {
                slack: self.slack.value,
                lift: self.slack.lift,
                ..PriceRequest::default()
            },
            None,
        );
        for report in heard.map(|heard| &heard.report).filter(|report| report.media_rate.0 > 0.0) {
            (round.planned, round.reach) =
                (round.planned + load(report), round.reach + reach(report));
            least_rate = Some(report.media_rate.min(least_rate.unwrap_or(report.media_rate)));
        }
        PriceRequest { reach: round.reach.max(least_rate.unwrap_or_default()), ..round }
    }
}
