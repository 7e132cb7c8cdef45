//! Live broadcasts over Mutualcast trees. The tracker puts an audience into groups. Each group's
//! root splits the symbols over its members, and each forwards its part to the others.
//!
//! This file holds a peer's broadcasts, and hands each what is for it.

mod archive;
mod assignment;
mod audience;
mod budget;
mod channel;
mod experience;
mod generations;
mod group;
mod ladder;
mod lag;
mod law;
mod membership;
mod meter;
mod players;
mod playout;
mod recall;
mod repair;
mod root;
mod source;
mod status;
mod subscription;

use std::collections::{BTreeMap, VecDeque};

pub use crate::compat::live::*;
use bytes::Bytes;
pub use tributary_coding::GenerationFlags;
use tributary_tuning::LiveTuning;
use tributary_wire::live::{StreamNotice, split_name};
use tributary_wire::peer::PeerMessage;
use tributary_wire::{Identity, NodeKind, PeerId, Rate, Time, TreeHeader};

pub use self::audience::Audience;
use self::channel::Channel;
use self::generations::GenerationBuffer;
use self::ladder::Ladder;
use self::playout::Playout;
pub use self::recall::{Place, Recalled};
pub use self::source::Broadcast;
use self::source::{Source, SourceOutput};
pub use self::status::{LiveStatus, TreeStatus};
use self::subscription::Subscription;
use crate::trees::TreeContext;
use crate::{LinkId, LiveCommand};

/// Something that has happened to a broadcast, by its name.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum LiveEvent {
    /// The tracker has accepted this peer's broadcast.
    OnAir,
    /// Another source has its name.
    Taken,
    /// Packets will follow.
    Tuned,
    /// Nobody broadcasts under the name.
    NotOnAir,
    /// The next packets, with a true signature.
    Packets(Bytes, GenerationFlags),
    /// No more will come.
    Ended,
    /// What the source says of the next packets, which start with a key frame.
    #[doc(hidden)]
    Notice(StreamNotice),
    /// Answers the request for the past that has this number, if that can be had.
    #[doc(hidden)]
    Recalled(u32, Option<Recalled>),
}

/// Where in a broadcast a new viewer starts.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[doc(hidden)]
pub enum Start {
    /// As near to the present as a player can.
    #[default]
    LastKeyFrame,
    /// Some seconds before that, for a player that needs them in hand.
    Earlier,
}

#[derive(Debug)]
pub(crate) struct Live {
    tuning: &'static LiveTuning,
    me: PeerId,
    kind: NodeKind,
    /// As a helper, the upload that costs one unit of utility (1/c).
    worth: Rate,
    channels: BTreeMap<String, Channel>,
    /// The broadcast of each group that this peer is in.
    names: BTreeMap<u32, String>,
    /// What the tracker knows, or should, of each broadcast that is sent or watched here.
    subscriptions: BTreeMap<String, Subscription>,
    /// The choice of rendition for each broadcast that a viewer's players watch.
    ladders: BTreeMap<String, Ladder>,
    next_tick: Time,
    events: VecDeque<(String, LiveEvent)>,
    /// Links for the peer to close.
    pub(crate) stale_links: Vec<LinkId>,
}

impl Live {
    pub(crate) fn new(
        me: PeerId,
        kind: NodeKind,
        worth: Rate,
        tuning: &'static LiveTuning,
    ) -> Self {
        let (channels, names, subscriptions, ladders) = Default::default();
        let (next_tick, events, stale_links) = Default::default();
        Self {
            tuning,
            me,
            kind,
            worth,
            channels,
            names,
            subscriptions,
            ladders,
            next_tick,
            events,
            stale_links,
        }
    }

    /// Goes on air. `run` must be new each time.
    pub(crate) fn broadcast(
        &mut self,
        now: Time,
        broadcast: Broadcast,
        identity: Identity,
        run: u64,
    ) {
        if let Some(source) =
            self.channels.get_mut(&broadcast.name).and_then(|it| it.source.as_mut())
        {
            source.broadcast.weight = broadcast.weight;
            return;
        }
        let mut channel = Channel::new(
            now,
            self.me,
            GenerationBuffer::new(run, self.me),
            broadcast.room.clone(),
            self.tuning,
        );
        let name = broadcast.name.clone();
        channel.source = Some(Source::new(now, broadcast, identity, run, self.tuning));
        channel.playout = Some(Playout::new(now, None, 0, self.tuning));
        self.subscriptions.entry(name.clone()).or_default().told = None;
        self.channels.insert(name, channel);
        self.next_tick = now;
    }

    pub(crate) fn handle_command(&mut self, cx: &mut TreeContext, command: LiveCommand) {
        let now = cx.now;
        match command {
            // Only a peer can go on air, and it calls `broadcast` for that.
            LiveCommand::Broadcast(..) => {}
            LiveCommand::Write(rendition, packets, flags) => {
                self.send(cx, rendition, |source, _| source.write(now, &packets, flags))
            }
            LiveCommand::Announce(rendition, notice) => {
                self.send(cx, rendition, |source, buffer| source.announce(now, notice, buffer))
            }
            LiveCommand::ProbeFor(rate) => self.set_probe_rate(rate),
            LiveCommand::Subscribe(name, start) => self.subscribe(now, &name, start),
            LiveCommand::Unsubscribe(name) => self.unsubscribe(cx, &name),
            LiveCommand::Choose(name, rendition) => {
                self.ladders.entry(name).and_modify(|ladder| ladder.pinned = rendition);
            }
            LiveCommand::Recall(name, request, place) => self.recall(now, &name, request, place),
        }
    }

    pub(crate) fn set_probe_rate(&mut self, probe_rate: Option<Rate>) {
        let sources = self.channels.values_mut().filter_map(|channel| channel.source.as_mut());
        sources.for_each(|source| source.probe_rate = probe_rate);
    }

    /// The source of the broadcast whose group has this number.
    pub(crate) fn source_of(&self, group: u32) -> Option<PeerId> {
        Some(self.channels.get(self.names.get(&group)?)?.buffer.source)
    }

    /// The name of the broadcast that a group carries a rendition of.
    pub(crate) fn broadcast_of(&self, group: u32) -> Option<&str> {
        Some(split_name(self.names.get(&group)?).0)
    }

    /// A link has been made, which a group may have been waiting for.
    pub(crate) fn handle_connected(&mut self, now: Time, peer: PeerId) {
        let roots = self.channels.values_mut().flat_map(|channel| channel.roots.values_mut());
        roots.filter(|root| root.group.includes(peer)).for_each(|root| root.next_heartbeat = now);
        self.next_tick = self.next_tick.min(now.plus_seconds(self.tuning.tick_seconds / 5.0));
    }

    pub(crate) fn handle_message(
        &mut self,
        cx: &mut TreeContext,
        link: LinkId,
        message: PeerMessage,
    ) {
        let group = match &message {
            PeerMessage::Pulse(it) => it.group,
            PeerMessage::Share(it) => it.group,
            PeerMessage::Lack(it) => it.group,
            PeerMessage::Skip(it) => it.group,
            PeerMessage::Holding(it) => it.group,
            PeerMessage::Audience(it) => it.group,
            _ => return,
        };
        let (Some(name), Some(from), now) = (self.names.get(&group), cx.links.peer(link), cx.now)
        else {
            return;
        };
        let Some(channel) = self.channels.get_mut(name) else { return };
        let mut is_news = false;
        match message {
            PeerMessage::Pulse(heartbeat) => {
                is_news = channel.handle_heartbeat(now, from, heartbeat)
            }
            PeerMessage::Share(report) => {
                let root = channel.roots.get_mut(&group);
                is_news = root.is_some_and(|root| root.handle_report(now, from, report));
            }
            PeerMessage::Lack(nack) => {
                let is_member = channel.handle_nack(cx, (link, from), nack);
                // An origin tunes in when a viewer has had to turn to it.
                if is_member && self.kind == NodeKind::Origin {
                    let subscription = self.subscriptions.entry(name.clone()).or_default();
                    subscription.needed_until = now.plus_seconds(self.tuning.origin_seconds);
                    is_news = subscription.told.is_none();
                    channel.progress = if is_news { now } else { channel.progress };
                }
            }
            PeerMessage::Skip(skip) => channel.handle_skip(cx, from, skip),
            PeerMessage::Holding(holding) => channel.memberships.handle_holding(from, holding),
            PeerMessage::Audience(report) => channel.handle_audience(cx, (link, from), report),
            _ => {}
        }
        if is_news {
            self.next_tick = self.next_tick.min(now.plus_seconds(self.tuning.tick_seconds / 10.0));
        }
    }

    /// Takes a symbol, or returns `false` if its flow is no group of this peer's.
    pub(crate) fn handle_symbol(
        &mut self,
        cx: &mut TreeContext,
        link: LinkId,
        header: TreeHeader,
        symbol: &Bytes,
    ) -> bool {
        let Some(name) = self.names.get(&header.flow) else { return false };
        if let (Some(channel), Some(from)) = (self.channels.get_mut(name), cx.links.peer(link)) {
            let before = channel.progress;
            channel.handle_symbol(cx, from, header, symbol);
            if channel.progress != before {
                self.play(cx.now, &name.clone());
            }
        }
        true
    }

    pub(crate) fn poll(&mut self, cx: &mut TreeContext) {
        let now = cx.now;
        for channel in self.channels.values_mut().filter(|channel| channel.ended.is_none()) {
            let outputs = channel.source.as_mut().map(|source| source.poll(now));
            channel.emit(cx, outputs.unwrap_or_default());
        }
        if now >= self.next_tick && !(self.channels.is_empty() && self.subscriptions.is_empty()) {
            self.next_tick = now.plus_seconds(self.tuning.tick_seconds);
            self.review_ladders(cx);
            for name in self.subscriptions.keys().cloned().collect::<Vec<_>>() {
                self.play(now, &name);
                self.tend(cx, &name);
            }
            self.steer(cx);
        }
    }

    pub(crate) fn poll_event(&mut self) -> Option<(String, LiveEvent)> {
        self.events.pop_front()
    }

    /// A helper whose groups do not call on it sets no timer.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let mut memberships = self.channels.values().flat_map(|channel| channel.memberships.iter());
        let is_busy = !self.subscriptions.is_empty()
            || memberships.any(|membership| membership.is_fed(self.next_tick));
        let on_air = self.channels.values().filter(|channel| channel.ended.is_none());
        let seals = on_air.filter_map(|channel| Some(channel.source.as_ref()?.deadline));
        is_busy.then(|| seals.fold(self.next_tick, Time::min))
    }

    /// Sends what `make` has the source of one of this peer's own renditions make.
    fn send(
        &mut self,
        cx: &mut TreeContext,
        rendition: u8,
        make: impl FnOnce(&mut Source, &GenerationBuffer) -> Vec<SourceOutput>,
    ) {
        let own = self.channels.iter_mut().find(|(name, it)| {
            it.source.is_some() && it.ended.is_none() && split_name(name).1 == rendition
        });
        let Some((name, channel)) = own else { return };
        let outputs = channel.source.as_mut().map(|source| make(source, &channel.buffer));
        channel.emit(cx, outputs.unwrap_or_default());
        let name = name.clone();
        self.play(cx.now, &name);
    }

    /// Whether this peer takes part whether or not a player watches: as source, or in its room.
    fn is_ours(&self, channel: &Channel) -> bool {
        let mut own = self.channels.values().filter(|own| own.source.is_some());
        channel.source.is_some() || own.any(|own| own.room.is_some() && own.room == channel.room)
    }
}
