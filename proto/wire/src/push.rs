//! What is said about pushes and premieres: to the tracker, which introduces those who fetch a
//! title together to the origin that leads them, and between that origin and each of them. Rates
//! count whole IP packets. Hosts go by the numbers that their lead gave them.

use serde::{Deserialize, Serialize};

pub use crate::compat::push::*;
use crate::pricing::IspId;
use crate::tracker::Contact;
use crate::{Number, PeerId, Rate, TitleId, TitleInfo};

/// The most ranges in a [`Progress`].
pub const MAX_WANTED: usize = 16;
/// The most links in a [`LinkCapacities`].
pub const MAX_LINK_CAPACITIES: usize = 16_384;

/// The sender would take a title over trees, if others fetch it too.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct JoinPush {
    /// The title.
    pub title: TitleId,
    /// The origin that asked it to, which then stays its lead.
    pub lead: Option<PeerId>,
}

/// The tracker names the origin that plans a title's trees.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PushCoordinator {
    /// The title.
    pub title: TitleId,
    /// Whom to send [`Progress`] to.
    pub origin: Contact,
}

/// The tracker tells a lead how others can reach a host that will report to it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PushMember {
    /// The host.
    pub contact: Contact,
}

/// The links between ISPs whose capacity is declared. A portal tells the tracker, and the tracker
/// tells origins of all portals' together.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct LinkCapacities {
    /// From, to, and the capacity.
    pub links: Vec<(IspId, IspId, Rate)>,
}

/// An origin asks that helpers fetch a title ahead of demand, and the tracker passes that on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Preload {
    /// The title's head.
    pub head: TitleInfo,
}

/// Answers an origin's [`Preload`].
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct PreloadAck {
    /// The title.
    pub title: TitleId,
    /// The helpers that were asked.
    pub helpers: Vec<PeerId>,
}

/// A host's regular word to its lead.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Progress {
    /// The title.
    pub title: TitleId,
    /// Whether it plays the title by a clock, and does not download it.
    pub is_playing: bool,
    /// Its ISP.
    pub isp: Option<IspId>,
    /// The blocks that it lacks and will read, as first block and the block after the last.
    pub wanted: Vec<(u32, u32)>,
    /// The first block that it has no room for yet.
    pub limit: u32,
    /// The share of each block that it keeps: 1, or less on a helper.
    pub share: Number,
    /// Whether it holds all of the title, and so can be a source.
    pub holds_all: bool,
    /// What it can relay; `None` if it has no limit of its own.
    pub uplink: Option<Rate>,
    /// Bytes that wait to be relayed.
    pub backlog: u32,
    /// The newest [`Route`] for which it has every link.
    pub ready: Option<u32>,
    /// The hosts that it should be linked to and cannot reach.
    pub unreached: Vec<u32>,
    /// The parents that have lately sent it false symbols, their own or passed on.
    pub accused: Vec<u32>,
    /// What each parent has delivered since the last word.
    pub feeds: Vec<ParentStats>,
}

/// What came from one parent.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct ParentStats {
    /// The parent.
    pub parent: u32,
    /// Its symbols' rate.
    pub rate: Rate,
    /// The least time that any of them spent in queues on the way.
    pub queue_ms: u16,
}

/// A host's part in one plan. Symbols name their plan, so an old one holds while it drains.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Route {
    /// The title.
    pub title: TitleId,
    /// The plan's number, which its symbols carry as their flow.
    pub flow: u32,
    /// Its parents and children.
    pub hosts: Vec<(u32, Contact)>,
    /// Its place in each tree.
    pub branches: Vec<TreePosition>,
}

/// A host's place in one tree.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct TreePosition {
    /// The tree's number.
    pub tree: u8,
    /// Who feeds it; nobody if it is a source.
    pub parent: Option<u32>,
    /// Whom it feeds.
    pub children: Vec<u32>,
}

/// A lead's regular word to each host in its plan.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct SendProgress {
    /// The title.
    pub title: TitleId,
    /// The first block that has not all left the sources. It and those after it will come.
    pub next: u32,
    /// How long a symbol may take from a source to any receiver.
    pub lag_ms: u16,
    /// The time from one [`Progress`] to the next.
    pub period_ms: u16,
}

/// A lead has another source send symbols to its own children.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct SendOrder {
    /// The title.
    pub title: TitleId,
    /// What to send.
    pub stripes: Vec<Stripe>,
}

/// Consecutive source symbols that go down one tree.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    /// The plan.
    pub flow: u32,
    /// The tree.
    pub tree: u8,
    /// The block.
    pub block: u32,
    /// The first symbol's id.
    pub first_id: u16,
    /// How many symbols.
    pub count: u16,
}
