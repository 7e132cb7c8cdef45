//! The resources that the portal serves, and the directory that lists them.

use std::collections::BTreeMap;
use std::net::IpAddr;

use serde_json::{Value, json};

use super::request::{Fault, Field, Mode};
use super::{COST_MAP, NETWORK_MAP, NETWORK_MAP_ID, PID_PROPERTY, answers};
use crate::map::IspMap;

pub(super) const DIRECTORY: &str = "application/alto-directory+json";

pub(super) struct Resource {
    id: &'static str,
    pub(super) path: &'static str,
    pub(super) media_type: &'static str,
    /// The media type of its parameters, if it is asked for by POST.
    pub(super) accepts: Option<&'static str>,
    modes: &'static [Mode],
    /// Takes the parameters and the client's address.
    pub(super) answer: fn(&IspMap, &Field, IpAddr) -> Result<Vec<u8>, Fault>,
}

pub(super) static RESOURCES: [Resource; 7] = [
    Resource {
        id: NETWORK_MAP_ID,
        path: "/networkmap",
        media_type: NETWORK_MAP,
        accepts: None,
        modes: &[],
        answer: |map, _, _| Ok(answers::network_map(map)),
    },
    Resource {
        id: "cost-map",
        path: "/costmap",
        media_type: COST_MAP,
        accepts: None,
        modes: &[Mode::Numerical],
        answer: |map, _, _| Ok(answers::cost_map(map, Mode::Numerical)),
    },
    Resource {
        id: "ordinal-cost-map",
        path: "/costmap/ordinal",
        media_type: COST_MAP,
        accepts: None,
        modes: &[Mode::Ordinal],
        answer: |map, _, _| Ok(answers::cost_map(map, Mode::Ordinal)),
    },
    Resource {
        id: "filtered-network-map",
        path: "/networkmap/filtered",
        media_type: NETWORK_MAP,
        accepts: Some("application/alto-networkmapfilter+json"),
        modes: &[],
        answer: |map, request, _| answers::filtered_network_map(map, request),
    },
    Resource {
        id: "filtered-cost-map",
        path: "/costmap/filtered",
        media_type: COST_MAP,
        accepts: Some("application/alto-costmapfilter+json"),
        modes: &Mode::ALL,
        answer: |map, request, _| answers::filtered_cost_map(map, request),
    },
    Resource {
        id: "endpoint-property",
        path: "/endpointprop/lookup",
        media_type: "application/alto-endpointprop+json",
        accepts: Some("application/alto-endpointpropparams+json"),
        modes: &[],
        answer: |map, request, _| answers::endpoint_properties(map, request),
    },
    Resource {
        id: "endpoint-cost",
        path: "/endpointcost/lookup",
        media_type: "application/alto-endpointcost+json",
        accepts: Some("application/alto-endpointcostparams+json"),
        modes: &Mode::ALL,
        answer: answers::endpoint_costs,
    },
];

/// The directory, with `base` before each path.
pub(super) fn directory(base: &str) -> Value {
    let cost_types = BTreeMap::from(Mode::ALL.map(|mode| (mode.type_name(), mode.cost_type())));
    let resources: BTreeMap<_, _> = RESOURCES.iter().map(|it| (it.id, it.entry(base))).collect();
    json!({
        "meta": { "cost-types": cost_types, "default-alto-network-map": NETWORK_MAP_ID },
        "resources": resources,
    })
}

impl Resource {
    fn entry(&self, base: &str) -> Value {
        let mut entry =
            json!({ "uri": format!("{base}{}", self.path), "media-type": self.media_type });
        let is_map = [NETWORK_MAP, COST_MAP].contains(&self.media_type);
        if is_map && self.id != NETWORK_MAP_ID {
            entry["uses"] = json!([NETWORK_MAP_ID]);
        }
        if let Some(accepts) = self.accepts {
            entry["accepts"] = accepts.into();
        }
        if !self.modes.is_empty() {
            entry["capabilities"]["cost-type-names"] =
                self.modes.iter().map(|mode| mode.type_name()).collect();
            if self.accepts.is_some() {
                entry["capabilities"]["cost-constraints"] = true.into();
            }
        } else if !is_map {
            entry["capabilities"]["prop-types"] = json!([PID_PROPERTY]);
        }
        entry
    }
}
