//! Reads the network and cost maps that another ALTO server publishes. Each PID becomes an ISP,
//! except one that holds only default routes, which stands for the rest of the Internet.

mod document;

use std::collections::BTreeMap;

use serde::Deserialize;
use serde::de::IgnoredAny;
use tributary_control::pricing::Goal;
use tributary_daemon::text::FileError;

pub(crate) use self::document::Document;
use self::document::{Members, Word};
use super::METRIC;
use super::request::Mode;
use crate::map::{Draft, ELSEWHERE, IspMap, Link, check_cost};

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct NetworkMap<'a> {
    #[serde(default)]
    meta: Meta,
    #[serde(borrow)]
    network_map: Members<'a, Addresses<'a>>,
}

/// Address types that are not these are ignored, as the RFC requires.
#[derive(Deserialize)]
struct Addresses<'a> {
    #[serde(default, borrow)]
    ipv4: Vec<Word<'a>>,
    #[serde(default, borrow)]
    ipv6: Vec<Word<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct CostMap<'a> {
    #[serde(default)]
    meta: Meta,
    #[serde(borrow)]
    cost_map: Members<'a, Members<'a, Cost>>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "kebab-case")]
struct Meta {
    vtag: Option<VersionTag>,
    dependent_vtags: Vec<VersionTag>,
    cost_type: Option<CostType>,
    /// From a portal: the ISPs' own names, by PID.
    #[serde(rename = "priv:tributary-names")]
    names: BTreeMap<String, String>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
struct VersionTag {
    resource_id: String,
    tag: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "kebab-case")]
struct CostType {
    cost_mode: Mode,
    cost_metric: String,
}

#[derive(Deserialize)]
#[serde(untagged)]
enum Cost {
    Number(Option<f64>),
    Other(IgnoredAny),
}

/// Zones by PID.
type Pids<'a> = BTreeMap<&'a str, usize>;
/// Costs by source and destination zone.
type Costs = BTreeMap<(usize, usize), f64>;

pub(crate) fn read(
    network: &Document,
    costs: Option<&Document>,
    goal: Option<Goal>,
) -> Result<IspMap, FileError> {
    let (parsed, mut draft) = (network.parse::<NetworkMap>("network map")?, Draft::new());
    let pids = add_pids(network, &parsed, &mut draft)?;
    let costs = costs.map(|costs| read_costs(costs, parsed.meta.vtag.as_ref(), &pids));
    let costs = costs.transpose()?.unwrap_or_default();
    // A path that has no cost must not look better than one that has.
    let highest = costs.values().copied().filter(|&cost| cost > 0.0).reduce(f64::max);
    for ((from, to), cost) in costs {
        draft.set_link(from, to, Link { cost, capacity: None });
    }
    Ok(draft.finish(highest.unwrap_or(1.0), goal))
}

fn add_pids<'a>(
    document: &Document,
    map: &'a NetworkMap,
    draft: &mut Draft,
) -> Result<Pids<'a>, FileError> {
    let mut pids = Pids::new();
    for (pid, Addresses { ipv4, ipv6 }) in &map.network_map.0 {
        let at_pid = |cause| document.error(Some(pid), cause);
        if pids.contains_key(&*pid.0) {
            return Err(at_pid(format!("the PID {:.80?} is listed twice: merge the two", pid.0)));
        }
        let (prefixes, name) = (|| ipv4.iter().chain(ipv6), map.meta.names.get(&*pid.0));
        let is_default = prefixes().next().is_some() && prefixes().all(is_default_route);
        let zone = match name {
            Some(name) => draft.add_isp(name),
            None if is_default => Ok(ELSEWHERE),
            // PIDs that differ only in letter case are distinct, and ISPs' names are not.
            None if draft.named(&pid.0).is_some() => {
                draft.add_isp(&format!("{:.55} ({})", pid.0, pids.len() + 1))
            }
            None => draft.add_isp(&pid.0),
        };
        let zone = zone.map_err(at_pid)?;
        pids.insert(&pid.0, zone);
        for prefix in prefixes() {
            // Every address must be in some PID, so a server may put the rest in any.
            let zone = if name.is_none() && is_default_route(prefix) { ELSEWHERE } else { zone };
            draft
                .add_prefix(zone, &prefix.0)
                .map_err(|cause| document.error(Some(prefix), cause))?;
        }
    }
    if pids.is_empty() {
        return Err(document.error(None, "the network map has no PID: check its source"));
    }
    Ok(pids)
}

fn is_default_route(prefix: &Word) -> bool {
    prefix.0.trim().ends_with("/0")
}

fn read_costs(
    document: &Document,
    vtag: Option<&VersionTag>,
    pids: &Pids,
) -> Result<Costs, FileError> {
    let CostMap { meta, cost_map } = document.parse("cost map")?;
    if let Some((ours, theirs)) = vtag.zip(meta.dependent_vtags.first())
        && !meta.dependent_vtags.contains(ours)
    {
        let [ours, theirs] =
            [ours, theirs].map(|it| format!("{:.64?} {:.64?}", it.resource_id, it.tag));
        let cause = format!("it is for the network map {theirs}, not {ours}: get the two together");
        return Err(document.error(None, cause));
    }
    if let Some(other) = meta.cost_type.as_ref().filter(|it| it.cost_metric != METRIC) {
        let cause = format!("its metric is {:.80?}: use the {METRIC} map", other.cost_metric);
        return Err(document.error(None, cause));
    }
    let zone = |pid: &Word| {
        let unknown = || format!("the network map has no PID {:.80?}: get the two together", pid.0);
        pids.get(&*pid.0).copied().ok_or_else(unknown)
    };
    let (mut costs, mut least_inside) = (Costs::new(), None);
    let (mut sound, mut odd, mut first_fault) = (0, 0, None);
    for (source, row) in &cost_map.0 {
        for (destination, cost) in &row.0 {
            let cost = match *cost {
                Cost::Number(None) => continue,
                Cost::Number(Some(cost)) => check_cost(cost),
                Cost::Other(_) => Err("a cost is not a number: check its source".into()),
            };
            let (from, to, cost) =
                match cost.and_then(|cost| Ok((zone(source)?, zone(destination)?, cost))) {
                    Ok(entry) => entry,
                    Err(cause) => {
                        first_fault.get_or_insert_with(|| document.error(Some(destination), cause));
                        odd += 1;
                        continue;
                    }
                };
            sound += 1;
            if from == to && to != ELSEWHERE {
                least_inside = Some(cost.min(least_inside.unwrap_or(cost)));
            } else {
                // IPv4 and IPv6 may each have a default PID.
                let entry = costs.entry((from, to)).or_default();
                *entry = entry.max(cost);
            }
        }
    }
    match first_fault {
        Some(fault) if sound == 0 => return Err(fault),
        Some(fault) => {
            tracing::warn!("taking {odd} odd costs to be the highest. The first is at {fault}")
        }
        None => {}
    }
    if meta.cost_type.is_some_and(|it| it.cost_mode == Mode::Ordinal) {
        space_evenly(&mut costs, least_inside);
    }
    Ok(costs)
}

/// Ranks say only which path is better, so they become even steps up to 1. A path that ranks
/// with the inside of an ISP is free.
fn space_evenly(ranks: &mut Costs, inside: Option<f64>) {
    let mut levels: Vec<_> = ranks.values().copied().filter(|&rank| Some(rank) > inside).collect();
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    for rank in ranks.values_mut() {
        *rank = levels.partition_point(|level| level <= rank) as f64 / levels.len().max(1) as f64;
    }
}
