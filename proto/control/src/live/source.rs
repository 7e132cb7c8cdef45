//! A broadcaster's own stream: cutting it into generations, and the rate that it is allowed.

use bytes::Bytes;
use tributary_coding::{Generation, GenerationBuilder, GenerationFlags};
use tributary_tuning::LiveTuning;
use tributary_wire::live::StreamNotice;
use tributary_wire::{Identity, Rate, SYMBOL_BYTES, Time, TreeHeader, to_stored};

use super::generations::GenerationBuffer;
use super::law::{self, StreamDemand};
use super::meter::RateMeter;
use super::root::GroupCapacity;
use crate::TreePacket;

/// A stream's rate is known after this much input, and is a mean over up to the second.
const FIRST_SECONDS: f64 = 0.6;
const USUAL_SECONDS: f64 = 3.0;

/// What a peer broadcasts.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Broadcast {
    /// The name that viewers ask for.
    pub name: String,
    /// The room whose other broadcasts it shares uplinks with.
    pub room: Option<String>,
    /// Its weight in that room (β).
    pub weight: f64,
    /// Generations are cut only between packets of this size.
    packet_bytes: usize,
}

impl Broadcast {
    /// A broadcast that is in no room, and whose input comes in packets of this size.
    #[doc(hidden)]
    pub fn of_packets(name: String, packet_bytes: usize) -> Self {
        Self { name, room: None, weight: 1.0, packet_bytes: packet_bytes.clamp(1, SYMBOL_BYTES) }
    }
}

#[derive(Debug)]
pub(super) struct Source {
    tuning: &'static LiveTuning,
    pub(super) broadcast: Broadcast,
    identity: Identity,
    pub(super) run: u64,
    /// The number of the generation that is being written, or will be.
    number: u32,
    /// It, with its flags, the moment to end it, and how many of its symbols have left.
    draft: Option<(GenerationBuilder, GenerationFlags, usize)>,
    pub(super) deadline: Time,
    symbol_bytes: usize,
    /// The packets that came in, and one copy of their source symbols on the wire.
    input: RateMeter,
    wire: RateMeter,
    /// The same over seconds of input, and how many of those there have been.
    usual: (Rate, f64),
    /// On the wire (z).
    allowed: Option<Rate>,
    last_eager: Time,
    /// The rate of packets that it would like to be allowed.
    pub(super) probe_rate: Option<Rate>,
    began: Time,
    ticked: Time,
}

/// Something that is ready to leave the source.
pub(super) enum SourceOutput {
    Symbol(TreeHeader, Bytes),
    Whole(u32, Generation),
}

impl Source {
    pub(super) fn new(
        now: Time,
        broadcast: Broadcast,
        identity: Identity,
        run: u64,
        tuning: &'static LiveTuning,
    ) -> Self {
        let (input, wire, usual, allowed, probe_rate) = Default::default();
        let (deadline, last_eager, began) = (now, now, now);
        let (number, draft, symbol_bytes) = (0, None, usize::MAX);
        Self {
            tuning,
            broadcast,
            identity,
            run,
            number,
            draft,
            deadline,
            symbol_bytes,
            input,
            wire,
            usual,
            allowed,
            last_eager,
            probe_rate,
            began,
            ticked: now,
        }
    }

    /// Takes packets. With any mark, they start a generation.
    pub(super) fn write(
        &mut self,
        now: Time,
        mut packets: &[u8],
        mut flags: GenerationFlags,
    ) -> Vec<SourceOutput> {
        let mut outputs = Vec::new();
        let (is_last, packet_bytes) = (flags.is_last, self.broadcast.packet_bytes);
        self.input.add(packets.len());
        if flags != GenerationFlags::default() && self.draft.is_some() {
            self.seal(now, &mut outputs);
        }
        loop {
            let (draft, _, sent) = self.draft.get_or_insert_with(|| {
                self.deadline = now.plus_seconds(self.tuning.generation_seconds);
                (GenerationBuilder::new(self.symbol_bytes), std::mem::take(&mut flags), 0)
            });
            let fitting = packets.len().min(draft.room() / packet_bytes * packet_bytes);
            draft.push(&packets[..fitting]);
            for (id, symbol) in draft.symbols().iter().enumerate().skip(*sent) {
                outputs.push(output(self.number, id as u16, 0, symbol.clone(), &mut self.wire));
            }
            (*sent, packets) = (draft.symbols().len(), &packets[fitting..]);
            if packets.is_empty() {
                if is_last {
                    self.seal(now, &mut outputs);
                }
                return outputs;
            }
            self.seal(now, &mut outputs);
        }
    }

    /// Sends a notice, which is a generation of its own.
    pub(super) fn announce(
        &mut self,
        now: Time,
        mut notice: StreamNotice,
        buffer: &GenerationBuffer,
    ) -> Vec<SourceOutput> {
        let mut outputs = Vec::new();
        if self.draft.is_some() {
            self.seal(now, &mut outputs);
        }
        let window = u64::from(notice.dvr_seconds) * StreamNotice::TICKS_PER_SECOND;
        let oldest = buffer.archive.oldest_from(notice.time.saturating_sub(window));
        (notice.sent, notice.oldest) = (now.0, oldest.unwrap_or((notice.time, self.number)));
        let (place, text) = ((self.run, self.number), to_stored(StreamNotice::VERSION, &notice));
        let whole = GenerationBuilder::new(SYMBOL_BYTES).seal_notice(place, &text, &self.identity);
        self.finish(now, (whole, 0), &mut outputs);
        outputs
    }

    /// Ends the generation if its time is up.
    pub(super) fn poll(&mut self, now: Time) -> Vec<SourceOutput> {
        let mut outputs = Vec::new();
        if now >= self.deadline {
            self.seal(now, &mut outputs);
        }
        outputs
    }

    /// Chooses the allowed rate (z), given the source's own `pool` and that of each of its groups.
    pub(super) fn tick(&mut self, now: Time, pool: Rate, groups: Vec<GroupCapacity>) {
        self.input.tick(now);
        self.wire.tick(now);
        let passed = now.seconds_since(std::mem::replace(&mut self.ticked, now));
        if self.draft.is_some() {
            let passed = passed.min(self.tuning.tick_seconds);
            let (rate, seconds) = (&mut self.usual.0, self.usual.1 + passed);
            let memory = if seconds < FIRST_SECONDS { 0.0 } else { seconds.min(USUAL_SECONDS) };
            *rate += (self.wire.rate() - *rate) * (passed / memory).min(1.0);
            self.usual.1 = seconds;
        }
        let slowest = groups.iter().filter_map(|group| group.slowest).fold(pool, Rate::min);
        let empty = TreePacket { header: header(0, 0, 0), symbol: Bytes::new() };
        self.symbol_bytes = (slowest.bytes_in(self.tuning.packet_seconds) as usize)
            .saturating_sub(empty.wire_bytes());
        let own = StreamDemand {
            weight: self.broadcast.weight,
            most: pool.0 / groups.len().max(1) as f64,
        };
        let allowed_by = |mut group: GroupCapacity| {
            group.claims.push(own);
            let level = law::level(
                &group.claims,
                group.pool + own.most,
                group.receivers,
                &mut group.helpers,
            );
            own.most.min(own.weight * level)
        };
        let watched = groups.into_iter().filter(|group| group.receivers > 0);
        self.allowed = watched.map(allowed_by).reduce(f64::min).map(Rate);
        if self
            .allowed
            .is_none_or(|allowed| self.wire.rate() > allowed * self.tuning.least_following)
        {
            self.last_eager = now;
        }
    }

    /// The allowed rate on the wire, if the stream follows it.
    pub(super) fn expected(&self, now: Time) -> Option<Rate> {
        let follows = |allowed: &Rate| {
            (self.tuning.least_following..self.tuning.most_following)
                .contains(&(self.wire.rate() / *allowed))
        };
        let is_steered = self.broadcast.room.is_some() || self.is_probing(now);
        self.allowed.filter(|allowed| is_steered && follows(allowed))
    }

    /// One copy of the stream on the wire.
    pub(super) fn rate(&self, now: Time) -> Rate {
        self.expected(now).unwrap_or(self.wire.rate())
    }

    /// The rate for the tracker to plan by, or zero until that is known. It outlasts a pause in the
    /// input, and does not follow each key frame.
    pub(super) fn usual_rate(&self, now: Time) -> Rate {
        self.expected(now).unwrap_or(self.usual.0 * f64::from(self.usual.1 >= FIRST_SECONDS))
    }

    /// The most of `pool` that the others in the room should leave for this stream.
    pub(super) fn claim(&self, now: Time, pool: Rate) -> Rate {
        let is_modest = now.seconds_since(self.last_eager) > self.tuning.modest_seconds
            && !self.is_probing(now);
        if is_modest { pool.min(self.wire.rate() * self.tuning.modest_growth) } else { pool }
    }

    /// The rate of packets that comes to the allowed rate once `sent` is on the wire for them.
    pub(super) fn allowed_input(&self, now: Time, sent: Rate) -> Option<Rate> {
        let wire = if self.is_probing(now) { self.wire.rate() } else { sent.max(self.wire.rate()) };
        let efficiency = (self.input.rate().0 / wire.0.max(1.0)).clamp(0.4, 1.0);
        self.allowed.map(|allowed| allowed * efficiency)
    }

    pub(super) fn input_rate(&self) -> Rate {
        self.input.rate()
    }

    /// The repair symbols that bring a generation of `count` up to the allowed rate, in a probe.
    pub(super) fn padding(&self, now: Time, count: u8) -> u16 {
        let (Some(allowed), Some(probe_rate)) = (self.allowed, self.probe_rate) else { return 0 };
        let times = (allowed.0 / self.wire.rate().0.max(1.0))
            .min(probe_rate.0 / self.input.rate().0.max(1.0));
        if self.is_probing(now) { (f64::from(count) * (times - 1.0).min(4.0)) as u16 } else { 0 }
    }

    fn is_probing(&self, now: Time) -> bool {
        self.probe_rate.is_some()
            && now.seconds_since(self.began) % self.tuning.probe_every_seconds
                < self.tuning.probe_seconds
    }

    fn seal(&mut self, now: Time, outputs: &mut Vec<SourceOutput>) {
        let (draft, flags, sent) =
            self.draft.take().unwrap_or((GenerationBuilder::new(0), GenerationFlags::default(), 0));
        let whole = draft.seal((self.run, self.number), &flags, &self.identity);
        self.finish(now, (whole, sent), outputs);
    }

    /// Sends the symbols of a generation after the first `sent`.
    fn finish(
        &mut self,
        now: Time,
        (mut whole, sent): (Generation, usize),
        outputs: &mut Vec<SourceOutput>,
    ) {
        for id in sent as u16..whole.count().into() {
            outputs.push(output(self.number, id, whole.count(), whole.symbol(id), &mut self.wire));
        }
        outputs.push(SourceOutput::Whole(self.number, whole));
        (self.number, self.deadline) =
            (self.number + 1, now.plus_seconds(self.tuning.idle_seconds));
    }
}

/// A header that has yet to be given a group and a tree.
pub(super) fn header(block: u32, id: u16, symbols: u8) -> TreeHeader {
    TreeHeader { flow: 0, tree: 0, block, id, symbols }
}

fn output(
    generation: u32,
    id: u16,
    count: u8,
    symbol: Bytes,
    meter: &mut RateMeter,
) -> SourceOutput {
    let packet = TreePacket { header: header(generation, id, count), symbol };
    meter.add(packet.wire_bytes());
    SourceOutput::Symbol(packet.header, packet.symbol)
}
