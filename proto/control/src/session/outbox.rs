//! What a session has decided, until the node passes it on.

use std::collections::VecDeque;

use tributary_transport::{Address, CloseCode, LinkCommand};
use tributary_wire::{Message, PeerId};

use super::SessionEvent;
use crate::{LinkId, Output};

#[derive(Debug, Default)]
pub(crate) struct SessionOutbox {
    /// All of the node's outputs, in the order in which they must be carried out.
    pub(crate) outputs: VecDeque<Output>,
    /// What the node has yet to act on.
    pub(crate) events: VecDeque<SessionEvent>,
    dials: u64,
}

impl SessionOutbox {
    pub(crate) fn command(&mut self, command: LinkCommand) {
        self.outputs.push_back(Output::Link(command));
    }

    pub(super) fn event(&mut self, event: SessionEvent) {
        self.events.push_back(event);
    }

    pub(super) fn dial(&mut self, address: Address, peer: PeerId) -> LinkId {
        let link = LinkId(LinkId::FIRST_DIALLED.0 + self.dials);
        self.dials += 1;
        self.command(LinkCommand::Dial { link, address, peer });
        link
    }

    pub(super) fn send(&mut self, link: LinkId, message: &impl Message) {
        self.command(LinkCommand::send(link, message, false));
    }

    pub(super) fn close(&mut self, link: LinkId, code: CloseCode, words: &'static str) {
        self.command(LinkCommand::Close { link, code, words });
    }
}
