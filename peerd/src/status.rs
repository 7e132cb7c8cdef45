//! The peer's status: as it is served, and as `peerd status` prints it.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::Context;
use serde::Serialize;
use serde_json::Value;
use tributary_control::status::{PeerStatus, Received};
use tributary_daemon::http::{PEERD_PORT, Sample, Status};
use tributary_daemon::process::say;
use tributary_wire::{Rate, Size};

const PATIENCE: Duration = Duration::from_secs(5);

#[derive(Debug, Serialize)]
pub(crate) struct Report {
    #[serde(flatten)]
    pub(crate) peer: PeerStatus,
    pub(crate) tracker_connected: bool,
    pub(crate) sent_on_wire: u64,
    pub(crate) readers: usize,
}

impl Status for Report {
    fn metrics(&self) -> Vec<Sample> {
        let (peer, Received { from_origin, from_viewers, from_helpers }) =
            (&self.peer, self.peer.received);
        let received = |source, bytes| {
            Sample::counter("received_bytes", "Payload received", bytes).label("source", source)
        };
        let price = |of, value| {
            Sample::gauge("price", "What a scarce thing is worth", value).label("of", of)
        };
        vec![
            received("origin", from_origin),
            received("viewers", from_viewers),
            received("helpers", from_helpers),
            Sample::counter("sent_bytes", "Payload sent", peer.sent),
            Sample::counter("wire_sent_bytes", "Whole IP packets sent", self.sent_on_wire),
            Sample::counter(
                "liars_dropped",
                "Neighbours dropped for wrong symbols",
                peer.liars_dropped,
            ),
            Sample::counter("stalls", "Times that a player ran out", peer.stalls.count),
            Sample::seconds("stalled_seconds", "Time that players stood", peer.stalls.seconds),
            Sample::gauge("broadcasts", "Broadcasts that it takes part in", peer.live.len() as f64),
            Sample::gauge(
                "cache_limit_bytes",
                "Bytes that the cache may take",
                peer.storage as f64,
            ),
            Sample::gauge(
                "tracker_connected",
                "Whether the tracker is there",
                f64::from(self.tracker_connected),
            ),
            Sample::gauge("neighbours", "Daemons that are connected", peer.neighbours.len() as f64),
            Sample::gauge("readers", "Responses and downloads under way", self.readers as f64),
            Sample::gauge("cache_bytes", "Bytes in the cache", peer.stored as f64),
            Sample::gauge(
                "uplink_bytes_per_second",
                "The cap, or the uplink that was found",
                peer.uplink.bytes_in(1.0),
            ),
            price("uplink", peer.prices.uplink.0),
            price("storage", peer.prices.storage.0),
            price("origin", peer.prices.origin.0),
            price("isp", peer.prices.isp.0),
            price("viewer", peer.prices.viewer.0),
            Sample::gauge(
                "waiting_for_goal",
                "Whether a hard goal is holding playback up",
                f64::from(peer.waiting_for.is_some()),
            ),
        ]
    }
}

/// Asks the peer at `http` for its status, and prints it.
pub(crate) fn print(http: Option<SocketAddr>, json: bool) -> anyhow::Result<()> {
    let address = http.unwrap_or((Ipv4Addr::LOCALHOST, PEERD_PORT).into());
    let agent: ureq::Agent =
        ureq::Agent::config_builder().proxy(None).timeout_global(Some(PATIENCE)).build().into();
    let text = agent
        .get(format!("http://{address}/api/status"))
        .call()
        .and_then(|mut response| response.body_mut().read_to_string());
    let text = text.with_context(|| {
        format!("no peer answers at {address} (start peerd, or name its address with --http)")
    })?;
    let status =
        serde_json::from_str(&text).ok().filter(|status: &Value| status["received"].is_object());
    let status = status.with_context(|| {
        format!("what answers at {address} is not a peer: name peerd's address with --http")
    })?;
    say(if json { text } else { describe(&status) });
    Ok(())
}

fn describe(status: &Value) -> String {
    let text = |value: &Value| value.as_str().unwrap_or("?").escape_debug().to_string();
    let size = |value: &Value| Size(value.as_u64().unwrap_or(0));
    let number = |value: &Value| value.as_f64().unwrap_or(0.0);
    let list = |key| status[key].as_array().into_iter().flatten();
    let (received, prices) = (&status["received"], &status["prices"]);
    let tracker = if status["tracker_connected"] == true {
        "connected to its tracker"
    } else {
        "waiting for its tracker"
    };
    // A source joins its tracker as a viewer.
    let is_source = list("live").any(|live| live["is_source"] == true);
    let kind = if is_source { "source".into() } else { text(&status["kind"]) };
    let mut lines = vec![
        format!("{kind} {}, {tracker}", text(&status["id"])),
        format!(
            "received  {} from the origin, {} from viewers, {} from helpers",
            size(&received["from_origin"]),
            size(&received["from_viewers"]),
            size(&received["from_helpers"])
        ),
        format!(
            "sent      {}, over an uplink of {}",
            size(&status["sent"]),
            Rate(number(&status["uplink"]))
        ),
        format!("cache     {} of {}", size(&status["stored"]), size(&status["storage"])),
        format!(
            "prices    uplink {:.2}, storage {:.2}, origin {:.2}, ISP {:.2}",
            number(&prices["uplink"]),
            number(&prices["storage"]),
            number(&prices["origin"]),
            number(&prices["isp"])
        ),
    ];
    lines.extend(status["isp"].is_string().then(|| format!("ISP       {}", text(&status["isp"]))));
    lines.extend(
        status["waiting_for"]
            .as_str()
            .map(|goal| format!("waiting   for {goal}").replace(char::is_control, " ")),
    );
    lines.extend(list("titles").map(|title| {
        let state = match (title["fraction"].as_f64(), title["buffer_seconds"].as_f64()) {
            (Some(fraction), _) => format!(", would keep {:.0}%", 100.0 * fraction),
            (_, Some(seconds)) => format!(", {seconds:.1} s ahead"),
            _ => String::new(),
        };
        format!("title     {:.8}  {} stored{state}", text(&title["id"]), size(&title["stored"]))
    }));
    lines.extend(list("live").map(|live| {
        let allowed = live["allowed_rate"].as_f64().map(|rate| format!(", allowed {}", Rate(rate)));
        let (name, rate) = (text(&live["name"]), Rate(number(&live["rate"])));
        format!("live      {name}  {rate} on the wire{}", allowed.unwrap_or_default())
    }));
    lines.extend(list("neighbours").map(|neighbour| {
        let (rate_in, rate_out) =
            (Rate(number(&neighbour["rate_in"])), Rate(number(&neighbour["rate_out"])));
        let (kind, id, received) =
            (text(&neighbour["kind"]), text(&neighbour["id"]), size(&neighbour["received"]));
        format!("{kind:9} {id}  {received:>9} received, offers {rate_in}, is offered {rate_out}")
    }));
    lines.join("\n")
}
