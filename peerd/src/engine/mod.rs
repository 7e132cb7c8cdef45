//! The peer's network task: it drives the state machine with sockets, real symbols and a disk.

mod batch;
mod blocks;
mod feeds;
mod gathering;
mod live_bridge;
mod vitals;

use std::{
    collections::{HashMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use tokio::sync::oneshot;
use tributary_control::{Action, BlockRef, Peer, PeerConfig};
use tributary_daemon::{
    clock::Clock,
    data_dir::{DataDir, random_bytes},
    member::{Event, Member, Refused},
    shelf::{Shelf, SymbolOutlet},
};
use tributary_wire::{Hash, Time, TitleId, peer::HaveRange, tracker::FromTracker};

pub(crate) use self::live_bridge::{Feedback, LiveRequest};
use self::{
    batch::Batch, feeds::Feeds, gathering::Gathering, live_bridge::LiveBridge, vitals::Logbook,
};
use crate::{
    cache::{Cache, Done, Job, Output},
    handle::{Request, Requests, Session},
    status::Report,
};

/// Enough for the blocks that readers and neighbours are taking at one moment.
const SHELF_BYTES: usize = 5 << 20;
/// The files of a folder that `get` goes on serving.
const MAX_ADOPTED: usize = 1024;

pub(crate) struct Engine {
    member: Member,
    clock: Clock,
    peer: Peer,
    batch: Batch,
    gathering: Gathering,
    shelf: Shelf,
    cache: Cache,
    /// Titles that are kept in files of their own, oldest first.
    adopted: VecDeque<TitleId>,
    feeds: Feeds,
    live_bridge: LiveBridge,
    logbook: Logbook,
    requests: Requests,
    /// Questions to the tracker, by their number.
    questions: HashMap<u32, oneshot::Sender<FromTracker>>,
    has_lost_tracker: bool,
    next_explanation: Time,
}

impl Engine {
    pub(crate) fn new(
        member: Member,
        data: &DataDir,
        mut config: PeerConfig,
        requests: Requests,
    ) -> Self {
        let clock = Clock::start();
        let (cache, found) = Cache::open(data.path(), config.helper, config.storage);
        config.storage = cache.capacity();
        let feeds = Feeds::new(&config);
        let live_bridge = LiveBridge::new(data.identity(), config.helper);
        let mut peer = Peer::new(
            clock.now(),
            data.identity().id(),
            config,
            u64::from_le_bytes(random_bytes()),
        );
        // They come oldest first, and the machine keeps longest what it heard of last.
        for ((head, runs), order) in found.into_iter().zip(0..) {
            peer.restore(Time(order), head, &runs);
        }
        let (gathering, shelf) = (Gathering::default(), Shelf::new(SHELF_BYTES));
        Self {
            member,
            clock,
            peer,
            batch: Batch::default(),
            gathering,
            shelf,
            cache,
            adopted: VecDeque::new(),
            feeds,
            live_bridge,
            logbook: Logbook::default(),
            requests,
            questions: HashMap::new(),
            has_lost_tracker: false,
            next_explanation: Time::ZERO,
        }
    }

    /// Runs until the tracker refuses the ticket, or the future is dropped.
    pub(crate) async fn run(&mut self) -> Refused {
        loop {
            self.act();
            tokio::select! {
                () = self.member.wait(self.clock.instant(self.peer.deadline())) => {}
                Some(request) = self.requests.queue.recv() => self.handle_request(request),
                Some(done) = self.cache.next() => self.handle_disk(done),
            }
            let now = self.clock.now();
            loop {
                match self.member.poll_event() {
                    Ok(Some(event)) => self.handle_event(now, event),
                    Ok(None) => break self.gather_batch(now),
                    Err(refusal) => return refusal,
                }
            }
        }
    }

    /// Tells the neighbours, and gives the disk a moment to catch up.
    pub(crate) async fn stop(mut self) {
        self.member.leave();
        self.cache.close().await;
    }

    fn handle_event(&mut self, now: Time, event: Event) {
        // A message such as `Drained` speaks of the symbols before it.
        if !matches!(event, Event::Datagram(..)) {
            self.gather_batch(now);
        }
        match event {
            Event::Joined => {
                let session = if self.has_lost_tracker {
                    Session::Rejoined(Instant::now())
                } else {
                    Session::First
                };
                self.requests.joined.send_replace(session);
                self.peer.handle_joined(now);
            }
            Event::TrackerLost => {
                self.has_lost_tracker = true;
                self.requests.joined.send_replace(Session::Away);
                self.questions.clear();
            }

            Event::Tracker(FromTracker::Found(found)) => self.answer(found.request, found.into()),
            Event::Tracker(FromTracker::Listed(listed)) => {
                self.answer(listed.request, listed.into())
            }
            Event::Tracker(FromTracker::Guide(guide)) => self.answer(guide.request, guide.into()),
            Event::Tracker(FromTracker::RollCall(_)) => {
                self.member.tell(self.logbook.turn(now, &self.peer.status(), self.feeds.len()))
            }
            Event::Tracker(message) => {
                self.peer.handle_tracker(now, message);
                self.explain_waiting();
            }
            Event::Connected { link, peer, kind, round_trip } => {
                self.peer.handle_connected(now, link, peer, kind, round_trip)
            }
            Event::Disconnected(link) => self.peer.handle_disconnected(now, link),
            Event::DialFailed(peer, kind) => self.peer.handle_dial_failed(now, peer, kind),
            Event::Message(link, message) => self.peer.handle_message(now, link, message),
            Event::Datagram(link, datagram) => self.handle_datagram(now, link, datagram),
        }
    }

    fn handle_request(&mut self, request: Request) {
        let now = self.clock.now();
        match request {
            Request::Tracker(number, question, reply) => {
                self.questions.retain(|_, reply| !reply.is_closed());
                self.questions.insert(number, reply);
                self.member.tell(question);
            }
            Request::Open(reader, read) => {
                if self.feeds.open(reader, &read) {
                    self.peer.open_reader(now, reader, &read);
                }
            }
            Request::Survey(reader, read) => {
                if self.feeds.open(reader, &read) {
                    self.peer.open_manifest_reader(now, reader, &read);
                }
            }
            Request::Adopt(runs, output) => self.adopt(now, &runs, output),
            Request::Next(reader, reply) => self.feeds.ask(reader, reply),
            Request::Close(reader) => self.feeds.close(now, reader, &mut self.peer),
            Request::Assign(reader, player) => self.feeds.assign(reader, player),
            Request::Playhead(player, playhead, reply) => {
                reply.send(self.feeds.follow(now, &player, playhead, &mut self.peer)).ok();
            }
            Request::Live(request) => self.live_bridge.handle(now, request, &mut self.peer),
            Request::Status(reply) => {
                let (tracker_connected, sent_on_wire) =
                    (self.member.is_joined(), self.member.wire_total());
                reply
                    .send(Report {
                        peer: self.peer.status(),
                        tracker_connected,
                        sent_on_wire,
                        readers: self.feeds.len(),
                    })
                    .ok();
            }
        }
    }

    /// A second file of the same title is filled from the first.
    fn adopt(&mut self, now: Time, runs: &[HaveRange], output: Arc<Output>) {
        if self.adopted.contains(&output.head.id()) {
            return;
        }
        if self.adopted.len() == MAX_ADOPTED
            && let Some(oldest) = self.adopted.pop_front()
        {
            self.peer.release_file(now, oldest);
            self.cache.start(Job::Release(oldest));
        }
        self.adopted.push_back(output.head.id());
        self.peer.adopt_file(now, output.head, runs);
        self.cache.start(Job::Adopt(output));
    }

    fn handle_disk(&mut self, done: Done) {
        match done {
            Done::Loaded(name, block) => self.shelf.loaded(name, block),
            Done::Written { on_disk, .. } => self.peer.handle_disk(self.clock.now(), on_disk),
            Done::Lost(name) => {
                self.shelf.invalidate(name);
                self.peer.handle_lost(self.clock.now(), name);
            }
            Done::Page(Some(page), Some(link)) => self.member.send(link, &page.into()),
            Done::Page(Some(page), None) => self.peer.handle_page(self.clock.now(), Arc::new(page)),
            Done::Page(None, _) => {}
        }
    }

    /// Tells whoever reads the log why playback is slow, at most once a minute.
    fn explain_waiting(&mut self) {
        let now = self.clock.now();
        if let Some(goal) = self.peer.waiting_for().filter(|_| now >= self.next_explanation) {
            tracing::warn!("playback is waiting for {goal}");
            self.next_explanation = now.plus_seconds(60.0);
        }
    }

    fn answer(&mut self, number: u32, answer: FromTracker) {
        if let Some(reply) = self.questions.remove(&number) {
            reply.send(answer).ok();
        }
    }

    fn act(&mut self) {
        while let Some(block) = self.shelf.poll_lost() {
            self.peer.handle_lost(self.clock.now(), block);
        }
        self.take_actions();
        // A reader that outran the disk would pile its blocks up in memory.
        if self.cache.keeps_up() {
            self.feeds.deliver(self.clock.now(), &mut self.shelf, &mut self.cache, &mut self.peer);
        }
        // Sending first what acknowledgements have made room for shows which links can take more.
        self.member.flush();
        let wire_total = self.member.wire_total();
        self.peer.poll(
            self.clock.now(),
            wire_total,
            &mut SymbolOutlet { shelf: &mut self.shelf, member: &mut self.member },
        );
        self.live_bridge.deliver(self.clock.now(), &mut self.peer);
        self.take_actions();
        while let Some(block) = self.shelf.poll_load() {
            self.cache.start(Job::Load(block));
        }
        self.member.flush();
    }

    fn take_actions(&mut self) {
        // What one block pushes out of the cache must go before the next one is written.
        let mut finishing = VecDeque::new();
        loop {
            while let Some(action) = self.peer.poll_action() {
                self.take(action, &mut finishing);
            }
            let Some((block, hash)) = finishing.pop_front() else { return };
            self.finish(block, hash);
        }
    }

    fn take(&mut self, action: Action, finishing: &mut VecDeque<(BlockRef, Hash)>) {
        match action {
            Action::Send(link, message) => self.member.send(link, &message),
            Action::Tell(message) => self.member.tell(message),
            Action::Dial(contact) => self.member.dial(contact),
            Action::Close(link, why) => self.member.dismiss(link, why),
            Action::Finish(block, hash) => finishing.push_back((block, hash)),
            Action::Abandon(block) => self.gathering.abandon(block),
            Action::Deepen(block, ids) => self.deepen(block, ids.start),
            Action::Trim(block, depth) => {
                self.shelf.invalidate(block);
                self.cache.start(Job::Trim(block, depth));
            }
            Action::SavePage(page) => self.cache.start(Job::SavePage(page)),
            Action::DropPage(title, index) => self.cache.start(Job::DropPage(title, index)),
            Action::FindPage(title, index, link) => {
                self.cache.start(Job::FindPage(title, index, link))
            }
            Action::DropTitle(title) => self.cache.start(Job::DropTitle(title)),
            Action::Starve(reader) => self.feeds.starve(reader),
        }
    }
}
