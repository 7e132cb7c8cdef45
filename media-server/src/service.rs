//! The media server's network task: it drives the origin's state machine with real blocks.

use std::time::Instant;

use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};
use tributary_coding::Block;
use tributary_control::{Action, BlockRef, Origin, PlanResult, PreloadStatus, pricing::Goal};
use tributary_daemon::{
    clock::Clock,
    goal_log::GoalLog,
    http::{ListedTitle, TITLES_PER_PAGE},
    member::{Event, Member},
    process::Shutdown,
    shelf::{Shelf, SymbolOutlet},
};
use tributary_wire::{Identity, Rate, TreeHeader, stats::LoadStats, tracker::FromTracker};

use crate::{
    catalogue::Catalogue,
    library::Change,
    pool::LoadGoal,
    routes::{ServerStatus, Unplaced},
};

/// Room for the blocks that a couple of hundred viewers are being sent at one moment.
const SHELF_BYTES: usize = 64 << 20;

/// What other threads and tasks hand to the network task.
pub(crate) enum Input {
    Library(Change),
    Loaded(BlockRef, Option<Block>),
    Planned(PlanResult),
    Goal(Option<Goal>, oneshot::Sender<()>),
    /// Asks how a path's placing on helpers stands; with `true`, begins it first.
    Push(String, bool, oneshot::Sender<Result<PreloadStatus, Unplaced>>),
    Status(oneshot::Sender<ServerStatus>),
    Titles(String, oneshot::Sender<Vec<ListedTitle>>),
}

pub(crate) struct Service {
    member: Member,
    identity: Identity,
    clock: Clock,
    origin: Origin,
    upload: Option<Rate>,
    goal: LoadGoal,
    catalogue: Catalogue,
    shelf: Shelf,
    goal_log: GoalLog,
    inputs: mpsc::Sender<Input>,
}

impl Service {
    /// `reads` is how many blocks to read at once, if that is more than suits a disk.
    pub(crate) fn new(
        member: Member,
        identity: Identity,
        upload: Option<Rate>,
        goal: LoadGoal,
        reads: usize,
        inputs: mpsc::Sender<Input>,
    ) -> Self {
        let clock = Clock::start();
        let (mut origin, shelf) =
            (Origin::new(clock.now(), upload), Shelf::new(SHELF_BYTES).with_loads(reads));
        origin.set_goal(clock.now(), goal.share());
        origin.join_trees(identity.id());
        Self {
            member,
            identity,
            clock,
            origin,
            upload,
            goal,
            catalogue: Catalogue::default(),
            shelf,
            goal_log: GoalLog::new("origin load"),
            inputs,
        }
    }

    pub(crate) async fn run(
        mut self,
        mut inputs: mpsc::Receiver<Input>,
        shutdown: Shutdown,
    ) -> anyhow::Result<()> {
        let mut stopped = std::pin::pin!(shutdown.wait());
        loop {
            let deadline = if self.has_news() {
                Some(Instant::now())
            } else {
                self.origin.deadline().and_then(|time| self.clock.instant(time))
            };
            tokio::select! {
                () = self.member.wait(deadline) => {}
                Some(input) = inputs.recv() => self.handle_input(input),
                () = &mut stopped => break,
            }
            while let Ok(input) = inputs.try_recv() {
                self.handle_input(input);
            }
            while let Some(event) = self.member.poll_event()? {
                self.handle_event(event);
            }
            self.act();
        }
        self.member.leave();
        Ok(())
    }

    fn has_news(&self) -> bool {
        self.catalogue.has_news() && self.member.tracker_keeps_up()
    }

    fn handle_input(&mut self, input: Input) {
        match input {
            Input::Library(Change::Added(title)) => {
                self.origin.add_title(*title.manifest().head());
                self.catalogue.add(title);
            }
            Input::Library(Change::Removed(title)) => {
                if self.catalogue.remove(&title) {
                    self.origin.remove_title(title.manifest().head().id());
                }
            }
            Input::Library(Change::Scanned) => {
                info!("the library is indexed: {} paths", self.catalogue.paths());
                self.catalogue.scanned = true;
            }
            Input::Loaded(name, block) => self.shelf.loaded(name, block),
            Input::Goal(goal, reply) => {
                self.goal.whole = goal;
                self.origin.set_goal(self.clock.now(), self.goal.share());
                reply.send(()).ok();
            }
            Input::Planned(planned) => self.origin.handle_plan_result(self.clock.now(), planned),
            Input::Push(path, begins, reply) => drop(reply.send(self.push(&path, begins))),
            Input::Status(reply) => drop(reply.send(self.status())),
            Input::Titles(after, reply) => {
                drop(
                    reply.send(
                        self.catalogue
                            .after(&after)
                            .take(TITLES_PER_PAGE)
                            .cloned()
                            .map(Into::into)
                            .collect(),
                    ),
                );
            }
        }
    }

    fn push(&mut self, path: &str, begins: bool) -> Result<PreloadStatus, Unplaced> {
        let missing = if self.catalogue.scanned { Unplaced::Unknown } else { Unplaced::Indexing };
        let title = self.catalogue.listing(path).ok_or(missing)?.head.id();
        if begins {
            if !self.member.is_joined() {
                return Err(Unplaced::NoTracker);
            }
            // Helpers can find the title only once the tracker has heard of it.
            if self.catalogue.has_news() {
                return Err(Unplaced::Indexing);
            }
            self.origin.preload(title);
        }
        self.origin.preload_status(self.clock.now(), title).ok_or(Unplaced::NotBegun)
    }

    fn handle_event(&mut self, event: Event) {
        match event {
            Event::Joined => {
                self.goal.pool().into_iter().for_each(|pool| self.member.tell(pool));
                self.catalogue.retell();
                self.origin.handle_joined(self.clock.now());
            }
            Event::Connected { link, peer, round_trip, .. } => {
                self.origin.handle_connected(link);
                self.origin.handle_identified(link, peer, round_trip);
            }
            Event::Datagram(link, datagram) => {
                if let Some((header, stamp, symbol)) = TreeHeader::read(&datagram) {
                    self.origin.handle_tree_packet(self.clock.now(), link, header, stamp, &symbol);
                }
            }
            Event::Disconnected(link) => self.origin.handle_disconnected(link),
            Event::DialFailed(peer, _) => self.origin.handle_dial_failed(self.clock.now(), peer),
            Event::Tracker(FromTracker::Pooled(pooled)) => {
                self.goal.servers = pooled.servers.max(1);
                self.origin.set_goal(self.clock.now(), self.goal.share());
            }
            Event::Tracker(FromTracker::RollCall(_)) => {
                self.member.tell(LoadStats::from(self.origin.goal()))
            }
            Event::Tracker(message) => {
                self.origin.handle_tracker(self.clock.now(), message);
                self.goal_log.note(self.origin.goal().state);
            }
            Event::Message(link, message) => {
                self.origin.handle_message(self.clock.now(), link, message)
            }
            _ => {}
        }
    }

    fn act(&mut self) {
        while let Some(block) = self.shelf.poll_lost() {
            self.origin.handle_lost(block);
        }
        // Sending first what acknowledgements have made room for shows which links can take more.
        self.member.flush();
        let wire_total = self.member.wire_total();
        self.origin.poll(
            self.clock.now(),
            wire_total,
            &mut SymbolOutlet { shelf: &mut self.shelf, member: &mut self.member },
        );
        while let Some(action) = self.origin.poll_action() {
            match action {
                Action::Send(link, message) => self.member.send(link, &message),
                Action::Tell(message) => self.member.tell(message),
                Action::Dial(contact) => self.member.dial(contact),
                Action::FindPage(title, index, Some(link)) => {
                    if let Some(page) =
                        self.catalogue.title(title).and_then(|title| title.manifest().page(index))
                    {
                        self.member.send(link, &page.into());
                    }
                }
                _ => {}
            }
        }
        while let Some(planning) = self.origin.poll_plan_job() {
            let inputs = self.inputs.clone();
            tokio::task::spawn_blocking(move || {
                inputs.blocking_send(Input::Planned(planning.run())).ok()
            });
        }
        while let Some(block) = self.shelf.poll_load() {
            self.load(block);
        }
        if self.has_news() {
            self.catalogue.news(&self.identity).into_iter().for_each(|news| self.member.tell(news));
        }
        self.member.flush();
    }

    fn load(&self, name: BlockRef) {
        let (title, inputs) = (self.catalogue.title(name.title).cloned(), self.inputs.clone());
        tokio::task::spawn_blocking(move || {
            let complain = |error| {
                warn!("cannot read block {} of title {}: {error}", name.index, name.title.short())
            };
            let content =
                title.and_then(|title| title.read_block(name.index).map_err(complain).ok());
            inputs
                .blocking_send(Input::Loaded(
                    name,
                    content.map(|content| Block::whole(content.into())),
                ))
                .ok();
        });
    }

    fn status(&self) -> ServerStatus {
        ServerStatus {
            id: self.identity.id().short(),
            tracker_connected: self.member.is_joined(),
            indexed: self.catalogue.scanned,
            paths: self.catalogue.paths(),
            peers: self.origin.peers(),
            goal: self.origin.goal(),
            pool_servers: self.goal.servers,
            sent: self.origin.sent(),
            sent_on_wire: self.member.wire_total(),
            upload: self.upload,
            pushes: self.origin.pushes(),
        }
    }
}
