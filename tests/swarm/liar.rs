//! A neighbour with a valid pass that sends wrong symbols. It is written against release 1's
//! libraries, and so also shows that such a program still works.

#![allow(deprecated)]

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tributary_coding::Block;
use tributary_control::{Action, Origin};
use tributary_daemon::clock::Clock;
use tributary_daemon::member::{Credentials, Event, Member};
use tributary_daemon::settings::Common;
use tributary_daemon::shelf::{Shelf, SymbolOutlet};
use tributary_transport::Endpoint;
use tributary_wire::tracker::{Announce, FromTracker, Lookup};
use tributary_wire::{Identity, Kind, Rate};

use crate::rig::{CLIP, Rig, body, wait_until};

/// Claims all of the clip, and serves it with one bit in each symbol flipped.
async fn lie(ticket: &str, rate: Rate, stop: &AtomicBool) {
    let (identity, clock) = (Identity::from_seed([6; 32]), Clock::start());
    let endpoint = Endpoint::bind(&identity, "127.0.0.1:0".parse().ok(), 0, 16).unwrap();
    let credentials =
        Credentials::read(Some(ticket), Kind::Viewer, &Common::default()).await.unwrap();
    let mut member = Member::new(endpoint, identity.id(), credentials);
    let (mut sender, mut shelf, mut head) =
        (Origin::new(clock.now(), Some(rate)), Shelf::new(1 << 22), None);
    while !stop.load(Relaxed) {
        member.wait(Some(Instant::now() + Duration::from_millis(5))).await;
        while let Some(event) = member.poll_event().unwrap() {
            match event {
                Event::Joined => member.tell(Lookup { request: 0, path: "film.mp4".into() }),
                Event::Tracker(FromTracker::Found(found)) => {
                    let head = *head.insert(found.entry.unwrap().listing.trusted().head);
                    sender.add_title(head);
                    member.tell(Announce {
                        title: head.id(),
                        playing: None,
                        holds: (0, head.blocks()),
                        serves: true,
                        has_room: true,
                        wanted: None,
                    });
                }
                Event::Message(link, message) => sender.handle_message(clock.now(), link, message),
                _ => {}
            }
        }
        sender.poll(clock.now(), 0, &mut SymbolOutlet { shelf: &mut shelf, member: &mut member });
        while let Some(block) = shelf.poll_load() {
            let span = head.unwrap().span(block.index);
            let mut content = CLIP[span.start as usize..span.end as usize].to_vec();
            content.iter_mut().step_by(1000).for_each(|byte| *byte ^= 1);
            shelf.loaded(block, Some(Block::whole(content.into())));
        }
        while let Some(action) = sender.poll_action() {
            if let Action::Send(link, message) = action {
                member.send(link, &message);
            }
        }
        member.flush();
    }
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// A fast liar spoils whole blocks. A slow one's symbols are mixed with the origin's, so it is
/// found only by comparing them with the true block.
#[test]
fn a_liar_is_found_and_dropped_and_the_player_sees_no_wrong_byte() {
    for rate in [Rate(5e7), Rate(1e5)] {
        let rig = Rig::new(&[("film.mp4", CLIP)]);
        let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
        let (ticket, stop) = (rig.path("tracker/tickets/viewer"), AtomicBool::new(false));
        std::thread::scope(|scope| {
            let (_stop, runtime) = (
                StopOnDrop(&stop),
                tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(),
            );
            let (ticket, stop) = (ticket.to_str().unwrap(), &stop);
            scope.spawn(move || runtime.block_on(lie(ticket, rate, stop)));
            wait_until("the liar has announced", || {
                rig.tracker.as_ref().unwrap().count("/swarms") == 1
            });
            assert!(body(peer.get("/watch/film.mp4?speed=4")) == CLIP);
        });
        let status = peer.json("/api/status");
        assert_eq!(status["liars_dropped"], 1);
        assert!(
            status["neighbours"].as_array().unwrap().iter().map(|it| &it["kind"]).eq(["origin"])
        );
    }
}
