//! Carries live packets between the state machine and the tasks that feed and play broadcasts.

use std::collections::HashMap;

use tokio::sync::{mpsc, oneshot, watch};
use tributary_control::{
    Peer,
    live::{Broadcast, GenerationFlags, LiveEvent},
};
use tributary_wire::{Identity, Rate, Time};

use crate::live::{Refusal, TsChunk};

/// Generations that may wait for the gateway: all since the last key frame, and more.
const QUEUED_TS_CHUNKS: usize = 256;

pub(crate) type Tuning = oneshot::Sender<Result<mpsc::Receiver<TsChunk>, Refusal>>;

/// What the network task is asked to do about broadcasts.
pub(crate) enum LiveRequest {
    Tune(String, Tuning),
    Broadcast(Broadcast, Feedback),
    Write(bytes::Bytes, GenerationFlags),
    /// The rate of a better rendition than the one on air.
    Ambition(Option<Rate>),
}

/// What a broadcaster hears back.
pub(crate) struct Feedback {
    /// Whether the tracker has accepted the name.
    pub(crate) accepted: mpsc::Sender<bool>,
    pub(crate) allowed: watch::Sender<Option<Rate>>,
}

pub(super) struct LiveBridge {
    identity: Identity,
    is_helper: bool,
    feedback: Option<Feedback>,
    listeners: HashMap<String, Listener>,
}

enum Listener {
    Tuning(Tuning),
    /// With whether the last chunk found no room.
    Playing(mpsc::Sender<TsChunk>, bool),
}

impl LiveBridge {
    pub(super) fn new(identity: Identity, is_helper: bool) -> Self {
        Self { identity, is_helper, feedback: None, listeners: HashMap::new() }
    }

    pub(super) fn handle(&mut self, now: Time, request: LiveRequest, peer: &mut Peer) {
        match request {
            LiveRequest::Tune(_, reply) if self.is_helper => {
                let cause = crate::handle::Unavailable::Helper.to_string();
                reply.send(Err(Refusal::Unavailable(cause))).ok();
            }
            LiveRequest::Tune(name, reply) => {
                peer.subscribe(now, &name);
                self.listeners.insert(name, Listener::Tuning(reply));
            }
            LiveRequest::Broadcast(broadcast, feedback) => {
                peer.broadcast(now, broadcast, self.identity.clone());
                self.feedback = Some(feedback);
            }
            LiveRequest::Write(packets, marks) => peer.write_live(now, &packets, marks),
            LiveRequest::Ambition(rate) => peer.set_probe_rate(rate),
        }
    }

    /// Hands on what the machine has for players and the broadcaster.
    pub(super) fn deliver(&mut self, now: Time, peer: &mut Peer) {
        while let Some((name, event)) = peer.poll_live() {
            if let (LiveEvent::OnAir | LiveEvent::Taken, Some(feedback)) = (&event, &self.feedback)
            {
                feedback.accepted.try_send(event == LiveEvent::OnAir).ok();
            } else if let Some(listener) = self.listeners.remove(&name) {
                self.listeners.extend(listener.hear(event).map(|listener| (name, listener)));
            }
        }
        let gone = self.listeners.extract_if(|_, listener| match listener {
            Listener::Tuning(reply) => reply.is_closed(),
            Listener::Playing(ts_chunks, _) => ts_chunks.is_closed(),
        });
        gone.for_each(|(name, _)| peer.unsubscribe(now, &name));
        if let Some(feedback) = &self.feedback {
            feedback.allowed.send_replace(peer.allowed_rate(now));
        }
    }
}

impl Listener {
    fn hear(self, event: LiveEvent) -> Option<Self> {
        let refusal = match (self, event) {
            (Self::Tuning(reply), LiveEvent::Tuned) => {
                let (ts_chunks, receiver) = mpsc::channel(QUEUED_TS_CHUNKS);
                reply.send(Ok(receiver)).ok();
                return Some(Self::Playing(ts_chunks, false));
            }
            (Self::Playing(ts_chunks, was_full), LiveEvent::Packets(packets, marks)) => {
                let follows_gap = was_full || marks.follows_gap;
                let ts_chunk = TsChunk { packets, tables: marks.tables, follows_gap };
                let is_unsent = match ts_chunk.packets.is_empty() {
                    true => follows_gap,
                    false => ts_chunks.try_send(ts_chunk).is_err(),
                };
                return Some(Self::Playing(ts_chunks, is_unsent));
            }
            (Self::Playing(..), LiveEvent::Ended | LiveEvent::NotOnAir) => return None,
            (Self::Tuning(reply), LiveEvent::NotOnAir) => (reply, Refusal::Unknown),
            (Self::Tuning(reply), LiveEvent::Ended) => {
                let cause = "the broadcast cannot be reached: check that the tracker and the \
                             source are running, and that UDP gets through";
                (reply, Refusal::Unavailable(cause.into()))
            }
            (listener, _) => return Some(listener),
        };
        refusal.0.send(Err(refusal.1)).ok();
        None
    }
}
