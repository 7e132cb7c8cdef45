//! Following a lead: enlisting, reporting, relaying, and knowing which blocks will come unasked.

use std::collections::{BTreeMap, VecDeque};

use tributary_wire::{
    Head, Kind, Number, PeerId, Rate, SYMBOL_BYTES, Time, TitleId, TreeHeader,
    peer::PeerMessage,
    pricing::IspId,
    push::{self, Enlist, Progress, Tide},
    tracker::Contact,
};

use super::{blame::Blame, claim::Claim, feeds::Feeds, lane, relay::Relay};
use crate::{BlockRef, LinkId, Outlet, Parcel, SYMBOL_WIRE_BYTES, trees::Reach};

const MAX_TITLES: usize = 64;
/// Links and news are looked after this often on trees, and reports sent this often off them.
const TICK_SECONDS: f64 = 0.1;
const IDLE_SECONDS: f64 = 1.0;
/// A lead that has said nothing for this many periods has no more to send.
const SILENT_PERIODS: f64 = 5.0;
/// Nor is it believed after this long in which nothing came, though there was room.
const DRY_SECONDS: f64 = 3.0;
/// A block is not given up within this many ticks of a symbol of it or of an older one.
const ARRIVING_TICKS: usize = 3;
/// A viewer that no premiere has taken up in this time plays alone, and a host that wants nothing
/// stays this long for others' sake.
const PATIENCE_SECONDS: f64 = 4.0;
/// Off the trees the tracker is asked again this often, since the lead may have restarted or gone.
const ENLIST_SECONDS: f64 = 5.0;
/// A viewer starts a premiere by taking its uplink to carry this many copies of the title.
const PREMIERE_COPIES: f64 = 1.3;

/// What a host still needs of a title.
#[derive(Debug, Default)]
pub(crate) struct Craving {
    pub(crate) wanted: Vec<(u32, u32)>,
    /// The first block that it has no room for yet.
    pub(crate) limit: u32,
    pub(crate) holds_all: bool,
}

/// What trees are bringing of a title.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Promise {
    /// Whatever is missing before this block will not come.
    pub(crate) from: u32,
    /// Where the sources are.
    pub(crate) front: u32,
}

#[derive(Debug)]
pub(crate) struct Follower {
    me: (PeerId, Kind),
    rides: BTreeMap<TitleId, Ride>,
    claim: Claim,
    next_tick: Time,
}

#[derive(Debug)]
struct Ride {
    head: Head,
    is_playing: bool,
    share: f64,
    lead: Option<Contact>,
    /// When the tracker may next be asked for one.
    next_enlist: Time,
    relay: Relay,
    feeds: Feeds,
    blame: Blame,
    tide: Option<(Tide, Time)>,
    /// When what lies before each of these blocks will have come, if it ever does.
    ebbs: VecDeque<(Time, u32)>,
    promised_from: u32,
    /// The first block that it was promised in this lap.
    boarded: u32,
    /// The oldest block of which a symbol has come in each of the last few ticks.
    arriving: [u32; ARRIVING_TICKS],
    next_shift: Time,
    /// When a symbol last came, or there was no room for one.
    fed: Time,
    /// When it last had a reason to stay.
    needed: Time,
    told: Option<Told>,
}

/// When a host last reported, and what the lead should hear of at once if it changes.
#[derive(Debug, Clone, Copy)]
struct Told {
    at: Time,
    isp: Option<IspId>,
    ready: Option<u32>,
    limit: u32,
    wants_any: bool,
}

impl Follower {
    pub(crate) fn new(me: PeerId, kind: Kind) -> Self {
        let (rides, claim, next_tick) = Default::default();
        Self { me: (me, kind), rides, claim, next_tick }
    }

    /// Offers to take a title over trees, and to keep this share of it.
    pub(crate) fn enlist(&mut self, now: Time, head: Head, is_playing: bool, share: f64) {
        let title = head.id();
        if let Some(ride) = self.rides.get_mut(&title) {
            (ride.needed, ride.share) = (now, share);
        } else if self.rides.len() < MAX_TITLES {
            let (lead, feeds, blame, tide, ebbs, promised_from, told) = Default::default();
            let relay = Relay::new(self.me, title, lane(is_playing));
            // A helper is told of its lead together with the title.
            let is_led = self.me.1 != Kind::Viewer;
            let (next_enlist, fed, needed) =
                (now.plus_seconds(ENLIST_SECONDS * f64::from(is_led)), now, now);
            let ride = Ride {
                head,
                is_playing,
                share,
                lead,
                next_enlist,
                relay,
                feeds,
                blame,
                tide,
                ebbs,
                promised_from,
                boarded: 0,
                arriving: [u32::MAX; _],
                next_shift: now,
                fed,
                needed,
                told,
            };
            self.rides.insert(title, ride);
        }
        self.next_tick = now;
    }

    pub(crate) fn handle_lead(&mut self, now: Time, push::Lead { title, origin }: push::Lead) {
        if let Some(ride) = self.rides.get_mut(&title) {
            (ride.lead, ride.told) = (Some(origin), None);
            (ride.next_enlist, self.next_tick) = (now.plus_seconds(ENLIST_SECONDS), now);
        }
    }

    /// A link has been made or this host has been placed, which a plan may have been waiting for.
    pub(crate) fn look_soon(&mut self, now: Time) {
        self.next_tick = self.next_tick.min(now.plus_seconds(TICK_SECONDS / 20.0));
    }

    pub(crate) fn handle_message(&mut self, reach: &mut Reach, link: LinkId, message: PeerMessage) {
        let title = match &message {
            PeerMessage::Route(route) => route.title,
            PeerMessage::Tide(tide) => tide.title,
            PeerMessage::Pour(pour) => pour.title,
            _ => return,
        };
        let (now, from) = (reach.now, reach.links.peer(link));
        let is_led = |ride: &&mut Ride| ride.lead.as_ref().is_some_and(|it| Some(it.peer) == from);
        let Some(ride) = self.rides.get_mut(&title).filter(is_led) else { return };
        match message {
            PeerMessage::Route(route) => {
                reach.uploader.expect(now, ride.expected().unwrap_or_default());
                ride.relay.add_route(now, route);
                self.next_tick = now;
            }
            PeerMessage::Tide(tide) => ride.handle_tide(now, tide),
            PeerMessage::Pour(pour) => ride.relay.queue(now, &pour.stripes),
            _ => {}
        }
    }

    /// Forwards a symbol, and returns its block if it has come the way that its plan says.
    pub(crate) fn handle_symbol(
        &mut self,
        reach: &mut Reach,
        link: LinkId,
        stamp: u32,
        parcel: &Parcel,
    ) -> Option<BlockRef> {
        let Parcel { header: header @ TreeHeader { flow, block, .. }, symbol } = parcel;
        let (&title, ride) = self.rides.iter_mut().find(|(_, ride)| ride.relay.carries(*flow))?;
        let from = reach.links.peer(link)?;
        let parent = ride.relay.forward(reach, from, *header, symbol)?;
        ride.blame.note_symbol(reach.now, from, parent);
        ride.feeds.note(reach.now, parent, stamp, parcel.wire_bytes());
        (ride.fed, ride.arriving[0]) = (reach.now, ride.arriving[0].min(*block));
        Some(BlockRef { title, index: *block })
    }

    /// Tells the lead of a neighbour's false symbols, if it is a parent in a title's trees.
    pub(crate) fn accuse(&mut self, now: Time, title: TitleId, peer: PeerId) -> bool {
        self.rides.get_mut(&title).is_some_and(|ride| ride.blame.accuse(now, peer))
    }

    pub(crate) fn promises(&self, now: Time) -> impl Iterator<Item = (TitleId, Promise)> {
        self.rides.iter().filter_map(move |(&title, ride)| Some((title, ride.promise(now)?)))
    }

    pub(crate) fn poll(
        &mut self,
        reach: &mut Reach,
        isp: Option<IspId>,
        craving: impl Fn(&Head, bool) -> Craving,
        outlet: &mut impl Outlet,
    ) {
        let now = reach.now;
        for ride in self.rides.values_mut() {
            ride.relay.pour(reach, ride.head.blocks(), outlet);
        }
        if now < self.next_tick || self.rides.is_empty() {
            return;
        }
        let is_busy = self.rides.values().any(|it| it.told.is_none() || it.tide(now).is_some());
        self.next_tick = now.plus_seconds(if is_busy { TICK_SECONDS } else { IDLE_SECONDS / 2.0 });
        let expected = self.rides.values().filter_map(Ride::expected).reduce(Rate::max);
        let uplink = self.claim.update(now, reach.uploader, expected);
        self.rides.retain(|_, ride| {
            let craving = craving(&ride.head, ride.is_playing);
            ride.tend(now, &craving);
            ride.report(reach, (isp, uplink), craving, self.me.1);
            now.seconds_since(ride.needed) < PATIENCE_SECONDS
        });
    }

    pub(crate) fn deadline(&self) -> Option<Time> {
        (!self.rides.is_empty()).then_some(self.next_tick)
    }
}

impl Ride {
    /// In a premiere, what the uplink is taken to carry until it shows otherwise.
    fn expected(&self) -> Option<Rate> {
        let copies = PREMIERE_COPIES * SYMBOL_WIRE_BYTES as f64 / SYMBOL_BYTES as f64;
        self.head.rate().filter(|_| self.is_playing).map(|rate| rate * copies)
    }

    fn tide(&self, now: Time) -> Option<Tide> {
        let (tide, heard) = self.tide?;
        let patience = SILENT_PERIODS * period(tide) + f64::from(tide.lag_ms) / 1e3;
        (now.seconds_since(heard) < patience).then_some(tide)
    }

    fn promise(&self, now: Time) -> Option<Promise> {
        let tide = self.tide(now).filter(|_| now.seconds_since(self.fed) < DRY_SECONDS)?;
        let ebbed = self.ebbs.iter().take_while(|ebb| ebb.0 <= now).last();
        let ebbed = ebbed.map_or(self.promised_from, |ebb| ebb.1);
        let arriving = self.arriving.into_iter().fold(ebbed, u32::min);
        Some(Promise { from: arriving.max(self.boarded), front: tide.next })
    }

    fn handle_tide(&mut self, now: Time, tide: Tide) {
        if self.tide(now).is_none_or(|before| tide.next < before.next) {
            (self.ebbs, self.fed) = (VecDeque::new(), now);
            (self.promised_from, self.boarded) = (tide.next, tide.next);
        }
        while let Some((_, from)) = self.ebbs.pop_front_if(|ebb| ebb.0 <= now) {
            self.promised_from = from;
        }
        let lag = (f64::from(tide.lag_ms) / 1e3).min(DRY_SECONDS);
        if self.ebbs.back().is_none_or(|last| last.1 < tide.next) && self.ebbs.len() < 256 {
            self.ebbs.push_back((now.plus_seconds(lag), tide.next));
        }
        self.tide = Some((tide, now));
    }

    fn tend(&mut self, now: Time, craving: &Craving) {
        if now >= self.next_shift {
            self.arriving.rotate_right(1);
            (self.arriving[0], self.next_shift) = (u32::MAX, now.plus_seconds(0.9 * TICK_SECONDS));
        }
        let tide = self.tide(now);
        if tide.is_some() || !self.is_playing && !craving.wanted.is_empty() {
            self.needed = now;
        }
        if tide.is_some_and(|tide| tide.next >= craving.limit) {
            self.fed = now;
        }
    }

    /// Keeps the links, and tells the lead what is due or new.
    fn report(
        &mut self,
        reach: &mut Reach,
        (isp, uplink): (Option<IspId>, Option<Rate>),
        Craving { wanted, limit, holds_all }: Craving,
        kind: Kind,
    ) {
        let (now, title, tide) = (reach.now, self.head.id(), self.tide(reach.now));
        if tide.is_none() && !wanted.is_empty() && now >= self.next_enlist {
            self.next_enlist = now.plus_seconds(ENLIST_SECONDS);
            let lead = self.lead.as_ref().filter(|_| kind == Kind::Helper).map(|lead| lead.peer);
            reach.out.tell(Enlist { title, lead });
        }
        let Some(link) = self.lead.as_ref().and_then(|lead| reach.pin(lead, true)) else {
            self.told = None;
            return;
        };
        let ready = tide.and_then(|_| self.relay.connect(reach));
        let news = Told { at: now, isp, ready, limit, wants_any: !wanted.is_empty() };
        let is_due = self.told.is_none_or(|told| {
            // On a fast network the room that it last told of is soon used up.
            let is_cramped = tide.is_some_and(|tide| {
                limit > told.limit
                    && 2 * told.limit.saturating_sub(tide.next) < limit - tide.next.min(limit)
            });
            now.seconds_since(told.at) > tide.map_or(IDLE_SECONDS, period) - TICK_SECONDS / 2.0
                || ready.is_some() && ready != told.ready
                || (isp, news.wants_any) != (told.isp, told.wants_any)
                || is_cramped
        });
        if is_due {
            self.told = Some(news);
            let backlog = reach.uploader.backlog_bytes(lane(self.is_playing));
            let progress = Progress {
                title,
                is_playing: self.is_playing,
                isp,
                wanted,
                limit,
                share: Number(self.share),
                holds_all,
                uplink,
                backlog: backlog as u32,
                ready,
                unreached: tide.map_or(Vec::new(), |_| self.relay.unreached(now)),
                accused: self.blame.accused(now),
                feeds: self.feeds.take(now),
            };
            reach.out.send(link, progress);
        }
    }
}

fn period(tide: Tide) -> f64 {
    f64::from(tide.period_ms.clamp(100, 2000)) / 1e3
}
