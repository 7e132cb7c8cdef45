//! Carries the trackers' batches over Redis's channels. The network task never waits for it:
//! what cannot go now is dropped, and the state machines make up for it.

use std::time::Instant;

use redis::cmd;
use tokio::sync::{mpsc, watch};
use tracing::{info, warn};
use tributary_tracking::{BATCH_PERIOD, Tracker, TrackerId};
use tributary_wire::{PeerId, Time};

use super::server::Server;

/// Some seconds of batches.
const QUEUE: usize = 256;

pub(crate) struct RedisBus {
    outgoing: mpsc::Sender<(Option<TrackerId>, Vec<u8>)>,
    incoming: mpsc::Receiver<Vec<u8>>,
    /// Every tracker's addresses, as a ticket lists them.
    pub(crate) addresses: watch::Receiver<Vec<String>>,
    pub(crate) next: Instant,
    /// The trackers that the log last counted; none while Redis is away.
    logged: usize,
    has_met_unreadable: bool,
}

impl RedisBus {
    /// Channels span a Redis server's databases, so they are named for the deployment's key.
    pub(super) fn open(
        server: &Server,
        (key, me): (PeerId, TrackerId),
        addresses: watch::Receiver<Vec<String>>,
    ) -> anyhow::Result<Self> {
        let channel = move |to: Option<TrackerId>| match to {
            Some(TrackerId(id)) => format!("tributary:{key}:{id:x}"),
            None => format!("tributary:{key}:all"),
        };
        let (outgoing, mut to_send) = mpsc::channel::<(_, Vec<u8>)>(QUEUE);
        server.keep_at("redis-out", move |server| {
            let mut redis = server.connect()?;
            while to_send.try_recv().is_ok() {}
            while let Some((to, batch)) = to_send.blocking_recv() {
                cmd("PUBLISH").arg(channel(to)).arg(batch).exec(&mut redis)?;
            }
            Ok(())
        })?;
        let (received, incoming) = mpsc::channel(QUEUE);
        server.keep_at("redis-in", move |server| {
            let mut redis = server.connect()?;
            let mut batches = redis.as_pubsub();
            [None, Some(me)].into_iter().try_for_each(|to| batches.subscribe(channel(to)))?;
            while received.blocking_send(batches.get_message()?.get_payload_bytes().into()).is_ok()
            {
            }
            Ok(())
        })?;
        let (next, logged, has_met_unreadable) = (Instant::now(), 0, false);
        Ok(Self { outgoing, incoming, addresses, next, logged, has_met_unreadable })
    }

    /// Hands the machine the batches that have come, and sends its own if it is time.
    pub(crate) fn exchange(&mut self, now: Time, tracker: &mut Tracker) {
        if Instant::now() < self.next {
            return;
        }
        self.next = Instant::now() + BATCH_PERIOD;
        // A backlog gets half of the task's time, so that members are still answered.
        let until = Instant::now() + BATCH_PERIOD / 2;
        while Instant::now() < until
            && let Ok(batch) = self.incoming.try_recv()
        {
            if let Err(cause) = tracker.handle_batch(now, &batch)
                && !std::mem::replace(&mut self.has_met_unreadable, true)
            {
                warn!("cannot read what another tracker sends ({cause}): run one release on all");
            }
        }
        tracker.poll_batches(now).into_iter().for_each(|batch| drop(self.outgoing.try_send(batch)));
        let status = tracker.cluster_status(now).filter(|status| status.connected);
        let trackers = status.map_or(0, |status| status.trackers);
        if std::mem::replace(&mut self.logged, trackers) != trackers {
            match trackers {
                0 => warn!("cut off from Redis: serving on with what is known here"),
                _ => info!("trackers on Redis, this one included: {trackers}"),
            }
        }
    }
}
