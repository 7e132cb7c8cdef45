//! How long `get` stays after `done`, for the sake of others.

use std::time::Duration;

use tokio::time::sleep;
use tributary_wire::NodeKind;

use crate::handle::Handle;

/// Others are taken to be served once nothing has been sent for this long.
const QUIET: Duration = Duration::from_secs(1);

/// Returns once no other peer needs this one. `get` then exits, unless it is to keep serving.
pub(super) async fn while_needed(handle: &Handle) {
    let mut sent = None;
    while let Some(report) = handle.clone().status().await
        && report.peer.neighbours.iter().any(|neighbour| neighbour.kind == NodeKind::Viewer)
        && sent.replace(report.peer.sent) != Some(report.peer.sent)
    {
        sleep(QUIET).await;
    }
}
