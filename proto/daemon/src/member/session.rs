//! The session with the tracker: finding it, joining, and rejoining when it goes away.

use std::{
    collections::VecDeque,
    net::SocketAddr,
    path::PathBuf,
    time::{Duration, Instant},
};

use tokio::task::JoinHandle;
use tracing::{info, warn};
use tributary_transport::{self as transport, CloseCode, CloseReason, ConnectionId, Endpoint};
use tributary_wire::{
    Message, PeerCertificate, PeerId, Signed, Ticket,
    tracker::{FromTracker, Join, Revoked, ToTracker},
};

use super::{
    Credentials, Event,
    trackers::{Candidate, Trackers},
};
use crate::{settings::read_ticket, tcp_probe};

/// The head start of each of the tracker's addresses on the next (RFC 8305).
const STAGGER: Duration = Duration::from_millis(250);
/// The pause between rounds of dials doubles from the first to the last. A random part of it is
/// taken, so that a restarted tracker is not met by everybody at once.
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LAST_PAUSE: Duration = Duration::from_secs(4);
/// A session that ends sooner than this does not start the pauses afresh.
const SETTLED: Duration = Duration::from_secs(10);
/// Where there is another tracker, one that sends nothing for this long after a question is left.
const QUESTION_PATIENCE: Duration = Duration::from_secs(3);
/// How often the log repeats that the tracker is away.
const COMPLAINT_PERIOD: Duration = Duration::from_secs(60);

/// The tracker will not have this daemon.
#[derive(Debug, thiserror::Error)]
pub enum Refused {
    /// It answered, and said no.
    #[error("the tracker at {0} refuses this ticket: {1}")]
    Ticket(String, String),
    /// Another tracker answered.
    #[error(
        "the tracker at {0} has another key than the ticket names: take a new ticket from its tickets folder"
    )]
    OtherTracker(String),
}

/// What it takes to meet neighbours. It outlives the connection that it came over.
#[derive(Debug)]
pub(super) struct Standing {
    pub(super) tracker: PeerId,
    pub(super) pass: Signed<PeerCertificate>,
    /// The tracker's clock, and when it read so.
    clock: (u64, Instant),
    /// At most one for each role.
    revoked: Vec<Revoked>,
}

impl Standing {
    /// Whether a pass is current by the tracker's clock. This machine's may be hours wrong.
    pub(super) fn honours(&self, pass: &PeerCertificate) -> bool {
        pass.expires > self.clock.0.saturating_add(self.clock.1.elapsed().as_secs())
            && !self.revoked.iter().any(|revoked| revoked.voids(pass))
    }
}

pub(super) struct Session {
    ticket: Ticket,
    file: Option<PathBuf>,
    join: Join,
    trackers: Trackers,
    /// The name of the tracker that was joined last, or else tried first.
    name: String,
    /// When to give up on an answer, and the bytes that had been received before its question.
    awaited: Option<(Instant, u64)>,
    state: State,
    standing: Option<Standing>,
    pause: Duration,
    complained: Option<Instant>,
    joined_at: Option<Instant>,
    /// The best address of the last round.
    best: Option<SocketAddr>,
}

enum State {
    Pausing(Instant),
    Resolving(JoinHandle<(Ticket, Vec<Candidate>)>),
    Dialling(Round),
    Joining(ConnectionId),
    Joined(ConnectionId),
}

struct Round {
    untried: VecDeque<Candidate>,
    next_dial: Instant,
    /// Each with the name of its tracker.
    dials: Vec<(ConnectionId, String)>,
    /// The dial of the best address, and how it ended.
    first: (Option<ConnectionId>, CloseReason),
}

impl Session {
    pub(super) fn new(Credentials { ticket, file, join }: Credentials) -> Self {
        Self {
            trackers: Trackers::default(),
            name: ticket.addresses.first().cloned().unwrap_or_default(),
            awaited: None,
            ticket,
            file,
            join,
            state: State::Pausing(Instant::now()),
            standing: None,
            pause: FIRST_PAUSE,
            complained: None,
            joined_at: None,
            best: None,
        }
    }

    pub(super) fn connection(&self) -> Option<ConnectionId> {
        if let State::Joined(connection) = self.state { Some(connection) } else { None }
    }

    pub(super) fn standing(&self) -> Option<&Standing> {
        self.standing.as_ref()
    }

    pub(super) fn owns(&self, connection: ConnectionId) -> bool {
        match &self.state {
            State::Dialling(round) => round.dials.iter().any(|dial| dial.0 == connection),
            State::Joining(own) | State::Joined(own) => *own == connection,
            _ => false,
        }
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        match &self.state {
            State::Pausing(until) => Some(*until),
            State::Dialling(round) if !round.untried.is_empty() => Some(round.next_dial),
            State::Joined(_) => self.awaited.map(|awaited| awaited.0),
            _ => None,
        }
    }

    /// Somebody waits for the tracker's answer, so its death should be noticed soon.
    pub(super) fn await_answer(&mut self, endpoint: &Endpoint) {
        let Some(connection) = self.connection() else { return };
        let received = endpoint.traffic(connection).received;
        if self.trackers.are_several(&self.ticket)
            && self.awaited.is_none_or(|awaited| awaited.1 != received)
        {
            self.awaited = Some((Instant::now() + QUESTION_PATIENCE, received));
        }
    }

    /// Returns when the ticket's names have been looked up, and never otherwise.
    pub(super) async fn resolve(&mut self) {
        let State::Resolving(lookup) = &mut self.state else { return std::future::pending().await };
        let mut untried = VecDeque::new();
        if let Ok((ticket, candidates)) = lookup.await {
            (self.join.secret, self.best) =
                (ticket.secret, candidates.first().map(|it| it.address));
            candidates.iter().take(1).for_each(|first| self.name.clone_from(&first.tracker));
            (self.ticket, untried) = (ticket, candidates.into());
        }
        let unreachable = CloseReason::Failed(
            "its name is unknown, or its address is not reachable from --listen".into(),
        );
        self.state = State::Dialling(Round {
            untried,
            next_dial: Instant::now(),
            dials: Vec::new(),
            first: (None, unreachable),
        });
    }

    pub(super) fn handle_timeout(
        &mut self,
        now: Instant,
        endpoint: &mut Endpoint,
    ) -> Option<Event> {
        match &mut self.state {
            State::Pausing(until) if *until <= now => {
                let (ticket, file) = (self.ticket.clone(), self.file.clone());
                let trackers = self.trackers.clone();
                let lookup = move || {
                    let ticket = reread(ticket, file);
                    let candidates = trackers.candidates(&ticket, &mut fastrand::Rng::new());
                    (ticket, candidates)
                };
                self.state = State::Resolving(tokio::task::spawn_blocking(lookup));
            }
            State::Dialling(round) if round.next_dial <= now => {
                let mut untried = std::iter::from_fn(|| round.untried.pop_front());
                let dial = |it: Candidate| {
                    Some((endpoint.dial(it.address, self.ticket.tracker)?, it.tracker))
                };
                if let Some((dial, name)) = untried.find_map(dial) {
                    round.dials.push((dial, name));
                    (round.first.0, round.next_dial) =
                        (round.first.0.or(Some(dial)), now + STAGGER);
                } else if round.dials.is_empty() {
                    let reason = round.first.1.clone();
                    self.give_up(&reason);
                }
            }
            &mut State::Joined(connection) => {
                let (_, before) = self.awaited.take_if(|awaited| awaited.0 <= now)?;
                if endpoint.traffic(connection).received == before {
                    endpoint.close(connection, CloseCode::Done, "it does not answer");
                    return self.end(CloseReason::Silent).ok().flatten();
                }
            }
            _ => {}
        }
        None
    }

    pub(super) fn handle(
        &mut self,
        event: transport::Event,
        endpoint: &mut Endpoint,
    ) -> Result<Option<Event>, Refused> {
        match (event, &mut self.state) {
            (transport::Event::Connected { connection, .. }, State::Dialling(round)) => {
                for (dial, name) in round.dials.drain(..) {
                    if dial == connection {
                        self.name = name;
                    } else {
                        endpoint.close(
                            dial,
                            CloseCode::Duplicate,
                            "another address answered first",
                        );
                    }
                }
                endpoint.send(connection, &ToTracker::from(self.join.clone()));
                self.state = State::Joining(connection);
            }
            (transport::Event::Frame { connection, frame }, _) => {
                return Ok(FromTracker::read(&frame)
                    .ok()
                    .flatten()
                    .and_then(|message| self.hear(connection, message)));
            }
            (transport::Event::Closed { connection, reason }, State::Dialling(round)) => {
                round.dials.retain(|dial| dial.0 != connection);
                if round.first.0 == Some(connection) {
                    round.first.1 = reason;
                }
                if round.dials.is_empty() && round.untried.is_empty() {
                    let reason = round.first.1.clone();
                    self.fail(reason)?;
                }
            }
            (transport::Event::Closed { reason, .. }, _) => return self.end(reason),
            _ => {}
        }
        Ok(None)
    }

    /// The connection to the tracker has ended.
    fn end(&mut self, reason: CloseReason) -> Result<Option<Event>, Refused> {
        let was_joined = self.connection().is_some();
        // A session that falls silent, as over a sleep, says nothing of the network now.
        (self.best, self.awaited) = (None, None);
        self.trackers.avoid(&self.name);
        self.fail(reason)?;
        if was_joined {
            self.complained = None;
        }
        Ok(was_joined.then_some(Event::TrackerLost))
    }

    fn hear(&mut self, connection: ConnectionId, message: FromTracker) -> Option<Event> {
        if let FromTracker::Trackers(named) = message {
            self.trackers.learn(named.addresses);
            return None;
        }
        if let (FromTracker::Revoked(revoked), Some(standing)) = (&message, &mut self.standing) {
            standing.revoked.retain(|older| older.role != revoked.role);
            standing.revoked.push(*revoked);
        }
        let FromTracker::Welcome(welcome) = message else { return Some(Event::Tracker(message)) };
        // A tracker says again what is revoked when a session starts, by its present clock.
        let revoked = self.standing.take().filter(|_| self.connection().is_some());
        self.standing = Some(Standing {
            revoked: revoked.map(|standing| standing.revoked).unwrap_or_default(),
            tracker: self.ticket.tracker,
            pass: welcome.pass,
            clock: (welcome.now, Instant::now()),
        });
        let is_renewal = matches!(
            std::mem::replace(&mut self.state, State::Joined(connection)),
            State::Joined(_)
        );
        (!is_renewal).then(|| {
            info!(
                "joined the tracker at {}, which sees this daemon at {}",
                self.address(),
                welcome.seen_at
            );
            (self.joined_at, self.complained) = (Some(Instant::now()), None);
            Event::Joined
        })
    }

    /// A refusal ends a daemon that is just starting. One that is serving carries on without.
    fn fail(&mut self, reason: CloseReason) -> Result<(), Refused> {
        match reason {
            CloseReason::Told(CloseCode::NotAdmitted, words) if self.standing.is_none() => {
                Err(Refused::Ticket(self.address(), words))
            }
            CloseReason::WrongKey if self.standing.is_none() => {
                Err(Refused::OtherTracker(self.address()))
            }
            reason => {
                self.give_up(&reason);
                Ok(())
            }
        }
    }

    fn give_up(&mut self, reason: &CloseReason) {
        let now = Instant::now();
        if self.complained.is_none_or(|then| now - then > COMPLAINT_PERIOD) {
            match self.best.filter(|_| *reason == CloseReason::Silent) {
                Some(best) => {
                    drop(tokio::spawn(explain(self.address(), best, self.ticket.tracker)))
                }
                None => warn!("waiting for the tracker at {}: {reason}", self.address()),
            }
            self.complained = Some(now);
        }
        if self.joined_at.take().is_some_and(|then| now - then > SETTLED) {
            self.pause = FIRST_PAUSE;
        }
        self.state = State::Pausing(now + self.pause.mul_f64(fastrand::f64()));
        self.pause = (self.pause * 2).min(LAST_PAUSE);
    }

    pub(super) fn address(&self) -> String {
        self.name.escape_debug().to_string()
    }
}

/// The ticket, as its file has it now if it was reissued.
fn reread(old: Ticket, file: Option<PathBuf>) -> Ticket {
    let new = file.and_then(|file| read_ticket(file.to_str()).ok());
    new.filter(|new| (new.tracker, new.role) == (old.tracker, old.role)).unwrap_or(old)
}

/// Logs why a tracker is silent.
async fn explain(name: String, address: SocketAddr, key: PeerId) {
    if tcp_probe::answers(address, key).await {
        warn!(
            "waiting for the tracker at {name}: it answers over TCP, so UDP is blocked on the way; \
             let UDP through to port {}, in packets of up to 1,280 bytes",
            address.port()
        );
    } else {
        warn!(
            "waiting for the tracker at {name}: it does not answer; check that it is running and \
             that UDP gets through"
        );
    }
}
