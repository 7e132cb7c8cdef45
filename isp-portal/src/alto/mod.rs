//! ALTO (RFC 7285), both ways: the resources that the portal serves, and other servers' maps.

mod answers;
mod directory;
mod read;
mod request;
mod routes;
#[cfg(test)]
mod tests;

pub(crate) use self::read::{Document, read};
pub(crate) use self::routes::router;

pub(crate) const NETWORK_MAP: &str = "application/alto-networkmap+json";
pub(crate) const COST_MAP: &str = "application/alto-costmap+json";
pub(crate) const ERROR: &str = "application/alto-error+json";

/// The resource id of the one network map, and the endpoint property that looks into it.
const NETWORK_MAP_ID: &str = "network-map";
const PID_PROPERTY: &str = "network-map.pid";
/// The one cost metric.
const METRIC: &str = "routingcost";
