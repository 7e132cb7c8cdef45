//! The resources' answers, and maps from other servers.

use serde_json::{Value, json};
use tributary_daemon::text::TomlFile;
use tributary_wire::pricing::IspId;

use super::directory::RESOURCES;
use super::request::{self, Field};
use super::*;
use crate::IspMap;

const MAP: &str = "[[isp]]\nname = 'east'\nprefixes = ['10.1.0.0/16', '2001:db8::/32']\n\
                   [[isp]]\nname = 'west'\nprefixes = ['10.2.0.0/16']\n\
                   [[link]]\nbetween = ['east', 'west']\ncost = 0.5\n";

fn toml(text: &str) -> IspMap {
    IspMap::from_toml(&TomlFile::from_text("isps.toml", text)).unwrap()
}

/// The answer, or the error's `meta`, for a client in the east.
fn ask(map: &IspMap, path: &str, body: impl ToString) -> Value {
    let resource = RESOURCES.iter().find(|resource| resource.path == path).unwrap();
    request::parse(body.to_string().as_bytes())
        .and_then(|body| (resource.answer)(map, &Field::root(&body), [10, 1, 0, 9].into()))
        .map_or_else(|fault| fault.0, |answer| serde_json::from_slice(&answer).unwrap())
}

fn cost_type(mode: &str) -> Value {
    json!({ "cost-mode": mode, "cost-metric": "routingcost" })
}

fn read_both(network: &Value, costs: &Value) -> Result<IspMap, String> {
    let document = |name: &str, json| Document { name: name.into(), text: format!("{json:#}") };
    read(&document("network", network), Some(&document("costs", costs)), None)
        .map_err(|error| error.to_string())
}

#[test]
fn the_network_map_is_complete_and_filters_ignore_what_they_do_not_know() {
    let map = toml(MAP);
    let whole = ask(&map, "/networkmap", "{}");
    assert_eq!(whole["network-map"]["default"], json!({ "ipv4": ["0.0.0.0/0"], "ipv6": ["::/0"] }));
    let filter = json!({ "pids": ["east", "east", "nobody"], "address-types": ["ipv6", "ipx"] });
    let part = ask(&map, "/networkmap/filtered", filter);
    assert_eq!(part["network-map"], json!({ "east": { "ipv6": ["2001:db8::/32"] } }));
    assert_eq!(part["meta"]["vtag"], whole["meta"]["vtag"]);
    assert_eq!(ask(&map, "/networkmap/filtered", json!({ "pids": [] })), whole);
    assert_eq!(ask(&map, "/networkmap/filtered", json!({ "pids": ["nobody"] })), whole);
}

#[test]
fn the_version_tag_follows_the_prefixes_and_not_the_costs() {
    assert_eq!(toml(MAP).tag, toml(&MAP.replace("0.5", "3")).tag);
    assert_ne!(toml(MAP).tag, toml(&MAP.replace("10.2.", "10.3.")).tag);
}

#[test]
fn costs_are_ranked_and_constrained() {
    let map = toml(MAP);
    let ranks = ask(&map, "/costmap/ordinal", "{}");
    assert_eq!(ranks["cost-map"]["east"], json!({ "east": 1, "west": 2, "default": 3 }));
    let filter = json!({
        "cost-type": cost_type("numerical"),
        "constraints": ["gt 0", "lt 1"],
        "pids": { "srcs": ["east"], "dsts": [] },
    });
    assert_eq!(
        ask(&map, "/costmap/filtered", filter)["cost-map"],
        json!({ "east": { "west": 0.5 } })
    );
}

#[test]
fn endpoints_are_looked_up_and_an_empty_side_means_the_client() {
    let (map, endpoints) = (toml(MAP), ["ipv6:::ffff:10.2.0.1", "ipv4:192.0.2.1"]);
    let request = json!({ "properties": [PID_PROPERTY], "endpoints": endpoints });
    let found = &ask(&map, "/endpointprop/lookup", request)["endpoint-properties"];
    assert_eq!(endpoints.map(|at| found[at][PID_PROPERTY].clone()), ["west", "default"]);
    let request =
        json!({ "cost-type": cost_type("numerical"), "endpoints": { "dsts": endpoints } });
    assert_eq!(
        ask(&map, "/endpointcost/lookup", request)["endpoint-cost-map"],
        json!({ "ipv4:10.1.0.9": { endpoints[0]: 0.5, endpoints[1]: 1.0 } })
    );
}

#[test]
fn each_wrong_request_gets_its_error_code_and_field() {
    let (map, numerical) = (toml(MAP), cost_type("numerical"));
    let (missing, kind, value) =
        ("E_MISSING_FIELD", "E_INVALID_FIELD_TYPE", "E_INVALID_FIELD_VALUE");
    let many: Vec<_> = (0..600).map(|n| format!("ipv6:::{n}")).collect();
    let between = |endpoints| json!({ "cost-type": numerical, "endpoints": endpoints });
    let faults = [
        (json!({}), missing, "cost-type"),
        (json!({ "cost-type": 3 }), kind, "cost-type"),
        (json!({ "cost-type": { "cost-mode": "ordinal" } }), missing, "cost-type/cost-metric"),
        (json!({ "cost-type": cost_type("fuzzy") }), value, "cost-type/cost-mode"),
        (json!({ "cost-type": numerical, "constraints": ["ne 1"] }), value, "constraints"),
        (between(json!({})), value, "endpoints"),
        (between(json!({ "srcs": "ipv4:10.0.0.1" })), kind, "endpoints/srcs"),
        (between(json!({ "srcs": ["ipv4:::1"] })), value, "endpoints/srcs"),
        (between(json!({ "srcs": many, "dsts": many })), value, "endpoints"),
    ];
    for (request, code, field) in faults {
        let meta = ask(&map, "/endpointcost/lookup", request);
        assert_eq!([&meta["code"], &meta["field"]], [code, field]);
    }
    assert_eq!(ask(&map, "/costmap/filtered", "{")["code"], "E_SYNTAX");
}

#[test]
fn a_portal_reads_back_what_another_publishes_whatever_the_names_and_however_many() {
    let odd = "[[isp]]\nname = 'Télé <b>.net'\nprefixes = ['10.3.0.0/16']\n\
               [[isp]]\nname = 'default'\nprefixes = ['0.0.0.0/0']\n\
               [[link]]\nbetween = ['east', 'default']\ncost = 7\n";
    for extra in [0, 600] {
        let more: String = (0..extra).map(|n| format!("[[isp]]\nname = 'n{n}'\n")).collect();
        let map = toml(&format!("{MAP}{odd}{more}"));
        let network = ask(&map, "/networkmap", "{}");
        let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-:@_".contains(c);
        let mut pids = network["network-map"].as_object().unwrap().keys();
        assert!(pids.len() == 5 + extra && pids.all(|pid| pid.chars().all(is_allowed)));
        let copy = read_both(&network, &ask(&map, "/costmap", "{}")).unwrap();
        for address in ["10.1.0.1", "10.2.0.1", "10.3.0.1", "192.0.2.1", "::1"] {
            let address = address.parse().unwrap();
            assert_eq!(copy.place(address), map.place(address));
        }
    }
}

#[test]
fn another_servers_default_pids_gaps_and_ranks_are_understood() {
    let network = json!({ "network-map": {
        "a": { "ipv4": ["10.1.0.0/16"], "mac": [7] }, "A": { "ipv4": ["10.9.0.0/16"] },
        "b": {}, "c": {}, "rest4": { "ipv4": ["0.0.0.0/0"] }, "rest6": { "ipv6": ["::/0"] },
    }});
    let rows = json!({ "a": { "a": 1, "b": 80 }, "b": { "a": 20 }, "c": { "a": null } });
    for (mode, from_b) in [("numerical", 0.25), ("ordinal", 0.5)] {
        let costs = json!({ "meta": { "cost-type": cost_type(mode) }, "cost-map": rows });
        let map = read_both(&network, &costs).unwrap();
        let into_a = |name| map.place([10, 1, 0, 1].into()).1.cost_from(Some(IspId::of(name)));
        assert_eq!([into_a("b"), into_a("c")], [from_b, 1.0]);
        assert_eq!((map.isp_count(), map.place([192, 0, 2, 1].into()).1.isp), (4, None));
    }
}

#[test]
fn maps_that_do_not_fit_together_are_refused() {
    let (map, other) = (toml(MAP), toml(&MAP.replace("10.2.", "10.3.")));
    let network = ask(&map, "/networkmap", "{}");
    let refusal = |costs| read_both(&network, &costs).err().unwrap();
    assert!(refusal(ask(&other, "/costmap", "{}")).contains("it is for the network map"));
    assert!(refusal(network.clone()).contains("not an ALTO cost map"));
    let row = |row| refusal(json!({ "cost-map": { "east": row } }));
    assert!(row(json!({ "west": -1 })).starts_with("costs, line 4: the cost -1 is negative"));
    assert!(row(json!({ "north": 1 })).starts_with("costs, line 4: the network map has no PID"));
}

#[test]
fn a_pid_with_a_default_route_keeps_its_own_prefixes_and_odd_costs_spoil_no_others() {
    let network = json!({ "network-map": {
        "a": { "ipv4": ["10.0.0.0/8"], "ipv6": ["::/0"] }, "b": {}, "c": {}, "d": {}, "e": {},
    }});
    let rows = json!({
        "a": { "b": 8, "z": 1 }, "b": { "a": 2 }, "c": { "a": -1 }, "d": { "a": "1" }, "e": { "a": [1] }, "z": { "a": 1 },
    });
    let map = read_both(&network, &json!({ "cost-map": rows })).unwrap();
    let inside = map.place([10, 1, 0, 1].into()).1;
    assert_eq!(
        (inside.isp, map.place("2001:db8::1".parse().unwrap()).1.isp),
        (Some(IspId::of("a")), None)
    );
    assert_eq!(
        ["b", "c", "d", "e"].map(|it| inside.cost_from(Some(IspId::of(it)))),
        [0.25, 1.0, 1.0, 1.0]
    );
}
