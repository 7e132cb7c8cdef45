//! The names and calls of release 1, so that programs written against it keep compiling.
//!
//! Enums, traits, constants and unit structs are re-exported, since a type alias cannot stand in
//! for them in a `use` or as a value.

#![allow(deprecated)]

use std::time::Duration;

use tributary_wire::{NodeKind, PeerId, Time};

use crate::{LinkId, links::neighbour::Neighbour};

/// The old name of [`TreePacket`](crate::TreePacket).
#[deprecated = "renamed to `TreePacket`"]
pub type Parcel = crate::TreePacket;
/// The old name of [`DatagramSink`](crate::DatagramSink).
#[deprecated = "renamed to `DatagramSink`"]
pub use crate::DatagramSink as Outlet;
/// The old name of [`DisconnectReason`](crate::DisconnectReason).
#[deprecated = "renamed to `DisconnectReason`"]
pub use crate::DisconnectReason as Dismissal;
/// The old name of [`PlayerState`](crate::PlayerState).
#[deprecated = "renamed to `PlayerState`"]
pub use crate::PlayerState as Motion;
/// The old name of [`ReadMode`](crate::ReadMode).
#[deprecated = "renamed to `ReadMode`"]
pub use crate::ReadMode as Pace;
/// The old name of [`VerifyResult`](crate::VerifyResult).
#[deprecated = "renamed to `VerifyResult`"]
pub use crate::VerifyResult as Finished;
/// The old name of [`PreloadStatus`](crate::PreloadStatus).
#[deprecated = "renamed to `PreloadStatus`"]
pub type Placing = crate::PreloadStatus;
/// The old name of [`HelperProgress`](crate::HelperProgress).
#[deprecated = "renamed to `HelperProgress`"]
pub type Placed = crate::HelperProgress;
/// The old name of [`PlanJob`](crate::PlanJob).
#[deprecated = "renamed to `PlanJob`"]
pub type Planning = crate::PlanJob;
/// The old name of [`PlanResult`](crate::PlanResult).
#[deprecated = "renamed to `PlanResult`"]
pub type Planned = crate::PlanResult;
/// The old name of [`DISK_UTILISATION`](crate::DISK_UTILISATION).
#[deprecated = "renamed to `DISK_UTILISATION`"]
pub use crate::DISK_UTILISATION as PACKING;

/// The old name of [`pricing`](crate::pricing).
#[deprecated = "renamed to `pricing`"]
pub mod goals {
    pub use crate::pricing::*;
}

/// The tracker's state machine, which now has a crate of its own.
#[deprecated = "moved to the crate `tributary-tracking`"]
pub mod tracker {
    pub use tributary_tracking::{Catalogue, ClusterStatus, Tracker, TrackerId, Violation};

    /// The old name of [`GoalsStatus`](tributary_tracking::GoalsStatus).
    #[deprecated = "renamed to `GoalsStatus`"]
    pub type Attainment = tributary_tracking::GoalsStatus;
    /// The old name of [`ClusterEvent`](tributary_tracking::ClusterEvent).
    #[deprecated = "renamed to `ClusterEvent`"]
    pub use tributary_tracking::ClusterEvent as News;
    /// The old name of [`PunchRequester`](tributary_tracking::PunchRequester).
    #[deprecated = "renamed to `PunchRequester`"]
    pub type Caller = tributary_tracking::PunchRequester;
    /// The old name of [`BATCH_PERIOD`](tributary_tracking::BATCH_PERIOD).
    #[deprecated = "renamed to `BATCH_PERIOD`"]
    pub use tributary_tracking::BATCH_PERIOD as POST_PERIOD;
}

impl crate::origin::Origin {
    /// A peer has connected.
    #[deprecated = "drive a `Node`"]
    pub fn handle_connected(&mut self, link: LinkId) {
        self.handle_identified(link, PeerId([0; 32]), Duration::ZERO);
    }

    /// Says who is on a link that has just connected, so that trees can run over it.
    #[deprecated = "drive a `Node`"]
    pub fn handle_identified(&mut self, link: LinkId, peer: PeerId, round_trip: Duration) {
        self.add_link(link, Neighbour::new(Time::ZERO, peer, NodeKind::Viewer, round_trip));
    }
}
