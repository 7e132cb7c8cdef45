//! How long a run's downloads took, beside a time that no schedule can beat.

use serde::Serialize;
use tributary_wire::Rate;

use crate::record::Viewing;
use crate::scenario::Plan;

/// One title that was downloaded. Its hosts are taken to have the network to themselves.
#[derive(Debug, Serialize)]
pub(crate) struct Downloads {
    title: String,
    /// Those that were neither stopped nor killed before they had all of it.
    hosts: usize,
    pub(crate) unfinished: usize,
    /// From the first request to the last byte of the last host.
    seconds: Option<f64>,
    /// The payload's time through the narrowest cut: the origin's uplink, all uplinks, or what
    /// can reach one ISP's hosts.
    bound_seconds: f64,
    pub(crate) time_over_bound: Option<f64>,
    /// Payload between ISPs, over one copy into each that has hosts and no origin.
    pub(crate) cross_isp_over_ideal: Option<f64>,
}

impl Downloads {
    pub(super) fn of(plan: &Plan, viewings: &[Viewing], traffic: &[Vec<u64>]) -> Vec<Self> {
        let crossed =
            traffic.iter().enumerate().map(|(from, row)| row.iter().sum::<u64>() - row[from]);
        let crossed = Some(crossed.sum::<u64>() as f64).filter(|_| plan.titles.len() == 1);
        let of_title = |(number, title): (usize, &crate::scenario::Title)| {
            let all = viewings.iter().filter(|it| it.title == number && title.is_download);
            let hosts: Vec<_> = all.filter(|it| it.is_open || it.finished.is_some()).collect();
            let began = hosts.iter().map(|it| it.opened).reduce(f64::min)?;
            let seconds =
                hosts.iter().try_fold(0.0, |last: f64, it| Some(last.max(it.finished? - began)));
            let peers: Vec<_> = hosts.iter().map(|it| it.peer).collect();
            let bound_seconds = title.bytes() as f64 / best_rate(plan, &peers).bytes_in(1.0);
            let importers = (0..plan.isps.len()).filter(|&isp| {
                isp != plan.origin_isp && peers.iter().any(|&it| plan.peers[it].isp == isp)
            });
            let ideal = importers.count() as f64 * title.bytes() as f64;
            Some(Self {
                title: title.name.clone(),
                hosts: hosts.len(),
                unfinished: hosts.iter().filter(|it| it.finished.is_none()).count(),
                seconds,
                bound_seconds,
                time_over_bound: seconds
                    .filter(|_| bound_seconds > 0.0)
                    .map(|it| it / bound_seconds),
                cross_isp_over_ideal: crossed.filter(|_| ideal > 0.0).map(|bytes| bytes / ideal),
            })
        };
        plan.titles.iter().enumerate().filter_map(of_title).collect()
    }

    pub(super) fn line(&self) -> (String, String) {
        let Self { title, hosts, unfinished, bound_seconds: bound, .. } = self;
        let time = match (self.seconds, self.time_over_bound) {
            (Some(seconds), Some(ratio)) => {
                format!("in {seconds:.1} s, {ratio:.3} times the bound of {bound:.1} s")
            }
            (Some(seconds), None) => format!("in {seconds:.1} s"),
            (None, _) => format!("with {unfinished} unfinished"),
        };
        let crossed =
            self.cross_isp_over_ideal.map(|copies| format!("; {copies:.2} copies into each ISP"));
        (
            "Download".into(),
            format!("{title} to {hosts} hosts {time}{}", crossed.unwrap_or_default()),
        )
    }
}

fn best_rate(plan: &Plan, peers: &[usize]) -> Rate {
    let origin = plan.origin_uplink.map_or(f64::INFINITY, |rate| rate.0);
    let members = || peers.iter().map(|&peer| &plan.peers[peer]);
    let mut best =
        origin.min((origin + members().map(|it| it.uplink.0).sum::<f64>()) / peers.len() as f64);
    for isp in 0..plan.isps.len() {
        let inside: Vec<_> = members().filter(|it| it.isp == isp).map(|it| it.uplink.0).collect();
        let ways = (0..plan.isps.len())
            .filter(|&from| from != isp)
            .map(|from| plan.routes[from][isp].capacity);
        let width = ways.map(|rate| rate.map_or(f64::INFINITY, |it| it.0)).sum::<f64>()
            + if isp == plan.origin_isp { origin } else { 0.0 };
        if !inside.is_empty() {
            best = best.min(width).min((width + inside.iter().sum::<f64>()) / inside.len() as f64);
        }
    }
    Rate(best)
}
