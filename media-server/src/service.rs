//! The media server's network task: it drives an origin's node, and reads the library for it.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::{mpsc, oneshot};
use tracing::{info, warn};
use tributary_coding::Block;
use tributary_control::pricing::Goal;
use tributary_control::{
    BlockRef, Input, OriginCommand, Output, PreloadStatus, SessionEvent, StorageEvent, StorageJob,
};
use tributary_daemon::driver::Driver;
use tributary_daemon::goal_log::GoalLog;
use tributary_daemon::http::{ListedTitle, TITLES_PER_PAGE};
use tributary_daemon::process::Shutdown;
use tributary_wire::catalogue::OriginFound;
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::Lookup;
use tributary_wire::{Identity, Rate};

use crate::catalogue::Catalogue;
use crate::library::{Change, Title};
use crate::routes::{ServerStatus, Unplaced};

/// What other threads and tasks hand to the network task.
pub(crate) enum Request {
    Library(Change),
    Node(Input),
    Goal(Option<Goal>, oneshot::Sender<()>),
    /// Asks how a path's preload on helpers stands; with `true`, begins it first.
    Push(String, bool, oneshot::Sender<Result<PreloadStatus, Unplaced>>),
    Status(oneshot::Sender<ServerStatus>),
    Titles(String, oneshot::Sender<Vec<ListedTitle>>),
}

pub(crate) struct Service {
    driver: Driver,
    identity: Identity,
    upload: Option<Rate>,
    catalogue: Catalogue,
    goal_log: GoalLog,
    requests: mpsc::Sender<Request>,
}

impl Service {
    pub(crate) fn new(
        driver: Driver,
        identity: Identity,
        upload: Option<Rate>,
        requests: mpsc::Sender<Request>,
    ) -> Self {
        let (catalogue, goal_log) = (Catalogue::default(), GoalLog::new("origin load"));
        Self { driver, identity, upload, catalogue, goal_log, requests }
    }

    pub(crate) async fn run(
        mut self,
        mut requests: mpsc::Receiver<Request>,
        shutdown: Shutdown,
    ) -> anyhow::Result<()> {
        let mut stopped = std::pin::pin!(shutdown.wait());
        loop {
            let deadline = self.has_news().then(Instant::now).or(self.catalogue.deadline());
            tokio::select! {
                () = self.driver.wait(deadline) => {}
                Some(request) = requests.recv() => self.handle_request(request),
                () = &mut stopped => break,
            }
            while let Ok(request) = requests.try_recv() {
                self.handle_request(request);
            }
            for title in self.catalogue.take_dropped(Instant::now()) {
                self.command(OriginCommand::RemoveTitle(title));
            }
            if self.has_news() {
                let news = self.catalogue.news(&self.identity);
                news.into_iter().for_each(|news| self.driver.handle_input(Input::Tell(news)));
            }
            self.driver.drive(|output| carry_out(output, &mut self.catalogue, &self.requests))?;
            self.driver
                .node()
                .as_origin()
                .into_iter()
                .for_each(|it| self.goal_log.note(it.goal().state));
        }
        self.driver.leave();
        Ok(())
    }

    fn has_news(&self) -> bool {
        self.catalogue.has_news() && self.driver.tracker_keeps_up()
    }

    fn command(&mut self, command: OriginCommand) {
        self.driver.handle_input(Input::Origin(command));
    }

    fn handle_request(&mut self, request: Request) {
        match request {
            Request::Library(Change::Added(title)) => {
                self.command(OriginCommand::AddTitle(*title.manifest().head()));
                self.catalogue.add(Instant::now(), title);
            }
            Request::Library(Change::Withdrawn(paths)) => self.catalogue.withdraw(paths),
            Request::Library(Change::Gaps(gaps)) => self.catalogue.set_gaps(gaps),
            Request::Library(Change::Scanned) => {
                info!("the library is indexed: {} paths", self.catalogue.paths());
                self.catalogue.scanned = true;
            }
            Request::Node(input) => self.driver.handle_input(input),
            Request::Goal(goal, reply) => {
                self.command(OriginCommand::SetGoal(goal));
                reply.send(()).ok();
            }
            Request::Push(path, begins, reply) => drop(reply.send(self.push(&path, begins))),
            Request::Status(reply) => _ = self.status().map(|status| reply.send(status).ok()),
            Request::Titles(after, reply) => {
                let listings = self.catalogue.after(&after).take(TITLES_PER_PAGE);
                reply.send(listings.cloned().map(Into::into).collect()).ok();
            }
        }
    }

    fn push(&mut self, path: &str, begins: bool) -> Result<PreloadStatus, Unplaced> {
        let missing =
            if self.catalogue.may_have(path) { Unplaced::Indexing } else { Unplaced::Unknown };
        let title = self.catalogue.listing(path).ok_or(missing)?.head.id();
        if begins {
            if !self.driver.is_joined() {
                return Err(Unplaced::NoTracker);
            }
            // Helpers can find the title only once the tracker has heard of it.
            if self.catalogue.has_news() {
                return Err(Unplaced::Indexing);
            }
            self.command(OriginCommand::Preload(title));
        }
        let origin = self.driver.node().as_origin();
        origin.and_then(|it| it.preload_status(self.driver.now(), title)).ok_or(Unplaced::NotBegun)
    }

    fn status(&self) -> Option<ServerStatus> {
        let origin = self.driver.node().as_origin()?;
        Some(ServerStatus {
            id: self.identity.id().short(),
            tracker_connected: self.driver.is_joined(),
            indexed: self.catalogue.scanned,
            paths: self.catalogue.paths(),
            peers: origin.peers(),
            goal: origin.goal(),
            pool_servers: origin.pool_servers(),
            sent: origin.sent(),
            sent_on_wire: self.driver.wire_total(),
            upload: self.upload,
            pushes: origin.pushes(),
        })
    }
}

fn carry_out(
    output: Output,
    catalogue: &mut Catalogue,
    requests: &mpsc::Sender<Request>,
) -> Option<Input> {
    match output {
        Output::Session(SessionEvent::Joined { .. }) => catalogue.retell(),
        Output::Session(SessionEvent::Message(
            link,
            PeerMessage::Lookup(Lookup { request, path }),
        )) => {
            let listing = catalogue.listing(&path).cloned();
            return Some(Input::Send(link, OriginFound { request, listing }.into()));
        }
        Output::Storage(StorageJob::FindPage(title, index, link)) => {
            let page = catalogue.title(title).and_then(|title| title.manifest().page(index));
            return Some(Input::Storage(StorageEvent::Page(page, link)));
        }
        Output::Storage(StorageJob::Load(block)) => {
            let title = catalogue.title(block.title).cloned();
            in_background(requests, move || {
                Input::Storage(StorageEvent::Loaded(block, load(title, block)))
            });
        }
        Output::Plan(job) => in_background(requests, || Input::Planned(job.run().into())),
        _ => {}
    }
    None
}

fn in_background(requests: &mpsc::Sender<Request>, work: impl FnOnce() -> Input + Send + 'static) {
    let requests = requests.clone();
    tokio::task::spawn_blocking(move || requests.blocking_send(Request::Node(work())).is_ok());
}

fn load(title: Option<Arc<Title>>, BlockRef { title: id, index }: BlockRef) -> Option<Block> {
    let complain = |error| warn!("cannot read block {index} of title {}: {error}", id.short());
    Some(Block::whole(title?.read_block(index).map_err(complain).ok()?.into()))
}
