//! Writes each ALTO resource from the map.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;
use serde::{Serialize, Serializer};
use serde_json::{Number, Value, json};

use super::request::{CostQuery, Fault, Field, Mode, endpoint};
use super::{NETWORK_MAP_ID, PID_PROPERTY};
use crate::map::{ELSEWHERE, IspMap};

/// The most costs that are spelt out in one answer, a few megabytes' worth. A larger cost map
/// has only the costs that the map states, and those from the default PID.
const MAX_PAIRS: usize = 250_000;

type Zones = BTreeSet<usize>;

pub(super) fn network_map(map: &IspMap) -> Vec<u8> {
    write_network_map(map, &zones(map, &[]), &[])
}

pub(super) fn filtered_network_map(map: &IspMap, request: &Field) -> Result<Vec<u8>, Fault> {
    let pids = request.required("pids")?.list(Some)?;
    let mut families = request.optional("address-types")?.list(Some)?;
    families.retain(|family| ["ipv4", "ipv6"].contains(family));
    Ok(write_network_map(map, &zones(map, &pids), &families))
}

pub(super) fn cost_map(map: &IspMap, mode: Mode) -> Vec<u8> {
    let all = zones(map, &[]);
    write_cost_map(map, &CostQuery::all(mode), &all, &all)
}

pub(super) fn filtered_cost_map(map: &IspMap, request: &Field) -> Result<Vec<u8>, Fault> {
    let (query, pids) = (CostQuery::read(request)?, request.optional("pids")?);
    let side = |name| {
        let names = if pids.is_present() { pids.required(name)?.list(Some)? } else { Vec::new() };
        Ok(zones(map, &names))
    };
    Ok(write_cost_map(map, &query, &side("srcs")?, &side("dsts")?))
}

pub(super) fn endpoint_properties(map: &IspMap, request: &Field) -> Result<Vec<u8>, Fault> {
    let (properties, endpoints) = (request.required("properties")?, request.required("endpoints")?);
    if properties.list(|name| (name == PID_PROPERTY).then_some(()))?.is_empty() {
        return Err(properties.wrong_value("[]"));
    }
    let pid = |address| json!({ PID_PROPERTY: map.zones[map.zone_of(address)].pid });
    let found: BTreeMap<_, _> =
        endpoints.list(endpoint)?.into_iter().map(|(text, address)| (text, pid(address))).collect();
    if found.is_empty() {
        return Err(endpoints.wrong_value("[]"));
    }
    Ok(write(json!({ "dependent-vtags": [vtag(map)] }), "endpoint-properties", found))
}

pub(super) fn endpoint_costs(
    map: &IspMap,
    request: &Field,
    client: IpAddr,
) -> Result<Vec<u8>, Fault> {
    let (query, endpoints) = (CostQuery::read(request)?, request.required("endpoints")?);
    let side = |name| Ok(BTreeMap::from_iter(endpoints.optional(name)?.list(endpoint)?));
    let (mut sources, mut destinations) = (side("srcs")?, side("dsts")?);
    let own = format!("{}:{client}", if client.is_ipv4() { "ipv4" } else { "ipv6" });
    match (sources.len(), destinations.len()) {
        (0, 0) => return Err(endpoints.wrong_value("no srcs and no dsts")),
        (0, _) => drop(sources.insert(&own, client)),
        (_, 0) => drop(destinations.insert(&own, client)),
        (rows, columns) if rows.saturating_mul(columns) > MAX_PAIRS => {
            return Err(endpoints.wrong_value(&format!("over {MAX_PAIRS} pairs")));
        }
        _ => {}
    }
    let cost = |from, to| map.cost(map.zone_of(from), map.zone_of(to));
    let costs = sources.iter().flat_map(|(&source, &from)| {
        destinations.iter().map(move |(&destination, &to)| (source, destination, cost(from, to)))
    });
    let meta = json!({ "cost-type": query.mode.cost_type() });
    Ok(write(meta, "endpoint-cost-map", table(&query, costs.collect())))
}

/// The zones with these PIDs, or all of them if none is named. An unknown PID counts as not named.
fn zones(map: &IspMap, pids: &[&str]) -> Zones {
    let (all, wanted) = (0..map.zones.len(), BTreeSet::from_iter(pids.iter().copied()));
    let named: Zones = all.clone().filter(|&zone| wanted.contains(&*map.zones[zone].pid)).collect();
    if named.is_empty() { all.collect() } else { named }
}

fn vtag(map: &IspMap) -> Value {
    json!({ "resource-id": NETWORK_MAP_ID, "tag": map.tag })
}

/// Prefixes that are written straight out, since there may be a million.
struct Prefixes<'a>(&'a [IpNet]);

impl Serialize for Prefixes<'_> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.collect_seq(self.0.iter().map(IpNet::to_string))
    }
}

fn write_network_map(map: &IspMap, zones: &Zones, families: &[&str]) -> Vec<u8> {
    let (mut groups, mut names) = (BTreeMap::new(), BTreeMap::new());
    for (index, zone) in zones.iter().map(|&index| (index, &map.zones[index])) {
        let (v4, v6) =
            zone.prefixes.split_at(zone.prefixes.partition_point(|it| it.addr().is_ipv4()));
        let group: BTreeMap<_, _> = [("ipv4", Prefixes(v4)), ("ipv6", Prefixes(v6))]
            .into_iter()
            .filter(|(family, _)| families.is_empty() || families.contains(family))
            .filter(|(_, prefixes)| !prefixes.0.is_empty())
            .collect();
        groups.insert(&zone.pid, group);
        // Another portal could not tell these ISPs from their PIDs alone.
        let looks_default = zone.prefixes.iter().any(|prefix| prefix.prefix_len() == 0);
        if index != ELSEWHERE && (zone.name != zone.pid || looks_default) {
            names.insert(&zone.pid, &zone.name);
        }
    }
    write(json!({ "vtag": vtag(map), "priv:tributary-names": names }), "network-map", groups)
}

fn write_cost_map(
    map: &IspMap,
    query: &CostQuery,
    sources: &Zones,
    destinations: &Zones,
) -> Vec<u8> {
    let is_whole = sources.len().saturating_mul(destinations.len()) <= MAX_PAIRS;
    let mut costs = Vec::new();
    for &to in destinations {
        let stated = map.zones[to].inbound.keys().copied().chain([ELSEWHERE, to]);
        let stated = stated.filter(|from| sources.contains(from));
        let froms = if is_whole { sources.clone() } else { stated.collect() };
        let pid = |zone: usize| map.zones[zone].pid.as_str();
        costs.extend(froms.into_iter().map(|from| (pid(from), pid(to), map.cost(from, to))));
    }
    let meta = json!({ "dependent-vtags": [vtag(map)], "cost-type": query.mode.cost_type() });
    write(meta, "cost-map", table(query, costs))
}

/// Costs by source and destination, in the query's mode and within its constraints. Ranks count
/// from 1, among these costs.
fn table<'a>(
    query: &CostQuery,
    costs: Vec<(&'a str, &'a str, f64)>,
) -> BTreeMap<&'a str, BTreeMap<&'a str, Option<Number>>> {
    let mut levels: Vec<_> = costs.iter().map(|entry| entry.2).collect();
    levels.sort_by(f64::total_cmp);
    levels.dedup();
    let mut table: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for (from, to, cost) in costs {
        let rank = levels.partition_point(|&level| level <= cost);
        let (value, number) = match query.mode {
            Mode::Numerical => (cost, Number::from_f64(cost)),
            Mode::Ordinal => (rank as f64, Some(rank.into())),
        };
        if query.admits(value) {
            table.entry(from).or_default().insert(to, number);
        }
    }
    table
}

fn write(meta: Value, name: &str, data: impl Serialize) -> Vec<u8> {
    #[derive(Serialize)]
    struct Answer<'a, T> {
        meta: Value,
        #[serde(flatten)]
        data: BTreeMap<&'a str, T>,
    }
    // Only keys that are not strings could fail.
    serde_json::to_vec(&Answer { meta, data: [(name, data)].into() }).unwrap_or_default()
}
