//! What a peer or an origin asks of the node around it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use tributary_transport::LinkId;
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::{Contact, ToTracker};
use tributary_wire::{Hash, ManifestPage, TitleId};

/// Names one reader of a title, such as an HTTP response.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReaderId(pub u64);

/// One block of one title.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockRef {
    /// The title.
    pub title: TitleId,
    /// The block's number in it.
    pub index: u32,
}

/// Why a neighbour is dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum DisconnectReason {
    /// Neither side has much use for the link.
    Unneeded,
    /// There is no room for it.
    Full,
    /// It sent symbols that do not match the manifest.
    Liar,
}

/// Something for the driver to do.
#[derive(Debug, Clone, PartialEq)]
pub enum Action {
    /// Send a control message to a neighbour. A `QueueEmpty` must not overtake queued symbols.
    Send(LinkId, PeerMessage),
    /// Send a control message to the tracker, if it is there.
    Tell(ToTracker),
    /// Connect to a daemon, and report how that went.
    Dial(Contact),
    /// Close a link. The machine has forgotten it already.
    Close(LinkId, DisconnectReason),
    /// Decode a block's symbols, check them against the hash, and report how that went.
    Finish(BlockRef, Hash),
    /// Forget the symbols gathered for a block.
    Abandon(BlockRef),
    /// Add the gathered symbols with these ids to the end of a helper's stored share.
    Deepen(BlockRef, Range<u32>),
    /// Keep only this many symbols of a stored block; with 0, delete it.
    Trim(BlockRef, u32),
    /// Store a page of a manifest.
    SavePage(Arc<ManifestPage>),
    /// Delete a stored page.
    DropPage(TitleId, u32),
    /// Look for a stored page, and send it to the neighbour, or else hand it to the machine.
    FindPage(TitleId, u32, Option<LinkId>),
    /// Delete whatever is left of a title.
    DropTitle(TitleId),
    /// Fail a reader, because nobody delivers what it waits for.
    Starve(ReaderId),
}

/// Actions that the driver has yet to take.
#[derive(Debug, Default)]
pub(crate) struct Outbox(VecDeque<Action>);

impl Outbox {
    pub(crate) fn push(&mut self, action: Action) {
        self.0.push_back(action);
    }

    pub(crate) fn send(&mut self, link: LinkId, message: impl Into<PeerMessage>) {
        self.push(Action::Send(link, message.into()));
    }

    pub(crate) fn tell(&mut self, message: impl Into<ToTracker>) {
        self.push(Action::Tell(message.into()));
    }

    pub(crate) fn pop(&mut self) -> Option<Action> {
        self.0.pop_front()
    }
}
