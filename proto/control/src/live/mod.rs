//! Live broadcasts over Mutualcast trees. The tracker seats an audience in groups. Each group's
//! head splits the symbols over its seats, and each seat forwards its part to the others.
//!
//! This file holds a peer's broadcasts, and their dealings with players.

mod budget;
mod channel;
mod errand;
mod group;
mod head;
mod law;
mod meter;
mod playout;
mod reel;
mod seat;
mod source;
mod status;

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
pub use tributary_coding::Marks;
use tributary_wire::{
    Identity, Kind, PeerId, Rate, Time, TreeHeader,
    live::{Airing, Lineup},
    peer::PeerMessage,
};

use self::{
    budget::Standing, channel::Channel, errand::Errand, playout::Playout, reel::Reel,
    source::Source,
};
pub use self::{
    source::Broadcast,
    status::{LiveStatus, TreeStatus},
};
use crate::{LinkId, trees::Reach, upload::Uploader};

/// The period of the primal step.
const TICK_SECONDS: f64 = 0.05;
/// Broadcasts that a peer can take part in.
const MAX_CHANNELS: usize = 256;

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
    Packets(Bytes, Marks),
    /// No more will come.
    Ended,
}

#[derive(Debug)]
pub(crate) struct Live {
    me: PeerId,
    kind: Kind,
    /// As a helper, the upload that costs one unit of utility (1/c).
    worth: Rate,
    channels: BTreeMap<String, Channel>,
    /// The broadcast of each group that this peer is in.
    names: BTreeMap<u32, String>,
    /// What the tracker knows, or should, of each broadcast that is sent or watched here.
    errands: BTreeMap<String, Errand>,
    standing: Standing,
    next_tick: Time,
    events: VecDeque<(String, LiveEvent)>,
}

impl Live {
    pub(crate) fn new(me: PeerId, kind: Kind, worth: Rate) -> Self {
        let (channels, names, errands, standing, next_tick, events) = Default::default();
        Self { me, kind, worth, channels, names, errands, standing, next_tick, events }
    }

    /// Goes on air. `run` must be new each time.
    pub(crate) fn broadcast(
        &mut self,
        now: Time,
        broadcast: Broadcast,
        identity: Identity,
        run: u64,
    ) {
        if let Some(source) = self.source().filter(|source| source.broadcast.name == broadcast.name)
        {
            source.broadcast.weight = broadcast.weight;
            return;
        }
        let mut channel =
            Channel::new(now, self.me, Reel::new(run, self.me), broadcast.room.clone());
        let name = broadcast.name.clone();
        channel.source = Some(Source::new(now, broadcast, identity, run));
        channel.playout = Some(Playout::new(None, 0));
        self.errands.entry(name.clone()).or_default().told = None;
        self.channels.insert(name, channel);
        self.next_tick = now;
    }

    pub(crate) fn write(&mut self, reach: &mut Reach, packets: &[u8], marks: Marks) {
        let own =
            self.channels.iter_mut().find(|(_, it)| it.source.is_some() && it.ended.is_none());
        let Some((name, channel)) = own else { return };
        let outputs = channel.source.as_mut().map(|source| source.write(reach.now, packets, marks));
        channel.emit(reach, outputs.unwrap_or_default());
        let name = name.clone();
        self.play(reach.now, &name);
    }

    pub(crate) fn set_ambition(&mut self, ambition: Option<Rate>) {
        self.source().into_iter().for_each(|source| source.ambition = ambition);
    }

    pub(crate) fn tune(&mut self, now: Time, name: &str) {
        self.channels.retain(|other, channel| other != name || channel.ended.is_none());
        let errand = self.errands.entry(name.into()).or_default();
        errand.watched = Some((now, false));
        match self.channels.get_mut(name) {
            Some(Channel { playout: Some(playout), reel, .. }) => playout.rewind(reel.key),
            _ => (errand.told, errand.is_doubted) = (None, false),
        }
        self.next_tick = now;
    }

    pub(crate) fn tune_out(&mut self, reach: &mut Reach, name: &str) {
        self.errands.entry(name.into()).and_modify(|errand| errand.watched = None);
        if !self.channels.get(name).is_some_and(|channel| self.is_ours(channel)) {
            self.forget(reach, name);
        }
    }

    /// The tracker knows nothing of this peer. Groups that still work are kept until it speaks.
    pub(crate) fn handle_joined(&mut self, now: Time) {
        self.errands.values_mut().for_each(|errand| errand.told = None);
        for channel in self.channels.values_mut() {
            channel.seats.retain(|_, seat| seat.watches() || seat.is_fed(now));
        }
    }

    pub(crate) fn handle_airing(&mut self, reach: &mut Reach, Airing { name, source }: Airing) {
        let channel = self.channels.get(&name);
        if channel.is_some_and(|channel| channel.source.is_some()) {
            let event =
                source.map(|it| if it == self.me { LiveEvent::OnAir } else { LiveEvent::Taken });
            self.events.extend(event.map(|event| (name, event)));
        } else if let Some(errand) = self.errands.get_mut(&name) {
            errand.is_doubted = source.is_none();
            if source.is_none() && channel.is_none_or(|channel| channel.playout.is_none()) {
                self.end(reach, &name, LiveEvent::NotOnAir);
            }
        }
    }

    pub(crate) fn handle_lineup(&mut self, reach: &mut Reach, lineup: Lineup) {
        let (name, now) = (lineup.name.clone(), reach.now);
        let is_in = lineup.seats.iter().any(|seat| seat.1.peer == self.me);
        let known = self.channels.get(&name);
        if known.is_some_and(|channel| channel.reel.run != lineup.run) {
            if !is_in || known.is_some_and(|channel| channel.source.is_some()) {
                return;
            }
            self.end(reach, &name, LiveEvent::Ended);
        }
        if !self.channels.contains_key(&name) {
            let channel = Channel::new(
                now,
                self.me,
                Reel::new(lineup.run, lineup.source),
                lineup.room.clone(),
            );
            let is_wanted = self.kind != Kind::Viewer
                || self.errands.contains_key(&name)
                || self.is_ours(&channel);
            if !is_in || !is_wanted || self.channels.len() >= MAX_CHANNELS {
                return;
            }
            self.channels.insert(name.clone(), channel);
        }
        if self.kind == Kind::Viewer {
            let told = Some((now, [0.0; 2]));
            self.errands
                .entry(name.clone())
                .or_insert(Errand { told, ..Errand::default() })
                .is_doubted = false;
        }
        self.names.insert(lineup.group, name.clone());
        self.channels.entry(name).and_modify(|channel| channel.handle_lineup(now, lineup));
        self.channels.retain(|_, channel| self.kind == Kind::Viewer || !channel.seats.is_empty());
        self.names.retain(|group, name| {
            self.channels
                .get(name)
                .is_some_and(|it| it.seats.contains_key(group) || it.heads.contains_key(group))
        });
        self.next_tick = now;
    }

    /// A link has been made, which a group may have been waiting for.
    pub(crate) fn handle_connected(&mut self, now: Time, peer: PeerId) {
        let heads = self.channels.values_mut().flat_map(|channel| channel.heads.values_mut());
        heads.filter(|head| head.group.includes(peer)).for_each(|head| head.next_pulse = now);
        self.next_tick = self.next_tick.min(now.plus_seconds(TICK_SECONDS / 5.0));
    }

    pub(crate) fn handle_message(&mut self, reach: &mut Reach, link: LinkId, message: PeerMessage) {
        let group = match &message {
            PeerMessage::Pulse(pulse) => pulse.group,
            PeerMessage::Share(share) => share.group,
            PeerMessage::Lack(lack) => lack.group,
            _ => return,
        };
        let channel = self.names.get(&group).and_then(|name| self.channels.get_mut(name));
        let (Some(channel), Some(from), now) = (channel, reach.links.peer(link), reach.now) else {
            return;
        };
        let is_news = match message {
            PeerMessage::Pulse(pulse) => channel.handle_pulse(now, from, pulse),
            PeerMessage::Share(share) => channel
                .heads
                .get_mut(&group)
                .is_some_and(|head| head.handle_share(now, from, share)),
            PeerMessage::Lack(lack) => return channel.handle_lack(reach, (link, from), lack),
            _ => false,
        };
        if is_news {
            self.next_tick = self.next_tick.min(now.plus_seconds(TICK_SECONDS / 10.0));
        }
    }

    /// Takes a symbol, or returns `false` if its flow is no group of this peer's.
    pub(crate) fn handle_symbol(
        &mut self,
        reach: &mut Reach,
        link: LinkId,
        header: TreeHeader,
        symbol: &Bytes,
    ) -> bool {
        let Some(name) = self.names.get(&header.flow) else { return false };
        if let (Some(channel), Some(from)) = (self.channels.get_mut(name), reach.links.peer(link)) {
            let before = channel.progress;
            channel.handle_symbol(reach, from, header, symbol);
            if channel.progress != before {
                self.play(reach.now, &name.clone());
            }
        }
        true
    }

    pub(crate) fn poll(&mut self, reach: &mut Reach) {
        let now = reach.now;
        for channel in self.channels.values_mut().filter(|channel| channel.ended.is_none()) {
            let outputs = channel.source.as_mut().map(|source| source.poll(now));
            channel.emit(reach, outputs.unwrap_or_default());
        }
        if now >= self.next_tick && !(self.channels.is_empty() && self.errands.is_empty()) {
            self.next_tick = now.plus_seconds(TICK_SECONDS);
            for name in self.errands.keys().cloned().collect::<Vec<_>>() {
                self.play(now, &name);
                self.tend(reach, &name);
            }
            self.steer(reach);
        }
    }

    /// Looks at the scheduler just after it has sent what it could.
    pub(crate) fn note_backlog(&mut self, uploader: &Uploader) {
        if !self.channels.is_empty() {
            self.standing.note(uploader);
        }
    }

    pub(crate) fn poll_event(&mut self) -> Option<(String, LiveEvent)> {
        self.events.pop_front()
    }

    /// A helper whose groups do not call on it sets no timer.
    pub(crate) fn deadline(&self) -> Option<Time> {
        let mut seats = self.channels.values().flat_map(|channel| channel.seats.values());
        let is_busy = !self.errands.is_empty() || seats.any(|seat| seat.is_fed(self.next_tick));
        let on_air = self.channels.values().filter(|channel| channel.ended.is_none());
        let seals = on_air.filter_map(|channel| Some(channel.source.as_ref()?.deadline));
        is_busy.then(|| seals.fold(self.next_tick, Time::min))
    }

    fn source(&mut self) -> Option<&mut Source> {
        self.channels.values_mut().find_map(|channel| channel.source.as_mut())
    }

    /// Whether this peer takes part whether or not a player watches: as source, or in its room.
    fn is_ours(&self, channel: &Channel) -> bool {
        let mut own = self.channels.values().filter(|own| own.source.is_some());
        channel.source.is_some() || own.any(|own| own.room.is_some() && own.room == channel.room)
    }

    /// Hands players whatever is next in line.
    fn play(&mut self, now: Time, name: &str) {
        let Some(channel) = self.channels.get_mut(name).filter(|it| it.ended.is_none()) else {
            return;
        };
        let (Some(playout), Some(errand)) = (&mut channel.playout, self.errands.get_mut(name))
        else {
            return;
        };
        if let Some((_, is_told @ false)) = &mut errand.watched {
            *is_told = true;
            self.events.push_back((name.into(), LiveEvent::Tuned));
        }
        while let Some((packets, marks)) = playout.poll(now, &channel.reel) {
            channel.counts.gaps += u64::from(marks.follows_gap);
            channel.ended = marks.is_last.then_some(now);
            if errand.watched.is_some() {
                self.events.push_back((name.into(), LiveEvent::Packets(packets, marks)));
            }
            if channel.ended.is_some() {
                self.events.extend(errand.watched.take().map(|_| (name.into(), LiveEvent::Ended)));
                return;
            }
        }
    }
}
