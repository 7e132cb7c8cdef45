//! A viewer, a helper, an origin and a tracker, each told whatever decodes. None may panic, and
//! no price may stop being a number.

#![no_main]
// These calls reach the roles behind a node's session, whose signatures no fuzzer could forge.
#![allow(deprecated)]

use std::sync::LazyLock;
use std::time::Duration;

use bytes::BytesMut;
use tributary_control::{
    Burst, DatagramSink, LinkId, Origin, Peer, PeerConfig, Read, ReadMode, ReaderId,
};
use tributary_tracking::Tracker;
use tributary_wire::peer::{HaveRange, PeerMessage};
use tributary_wire::tracker::{Contact, FromTracker, ToTracker};
use tributary_wire::*;

struct Sink;

impl DatagramSink for Sink {
    fn send(&mut self, _: Time, burst: &Burst) -> u32 {
        burst.ids.len() as u32
    }

    fn traffic(&self, _: LinkId) -> (u64, u64) {
        (0, 0)
    }
}

fn manifest(bytes: u64, duration_ms: u32) -> Manifest {
    let entry = |block| BlockEntry { hash: Hash::of(b"block"), due_ms: block as u32 * 1000 };
    let entries = (0..bytes.div_ceil(16 * SYMBOL_BYTES as u64)).map(entry).collect();
    Manifest::new(bytes, 16, duration_ms, entries).unwrap()
}

/// The title of the example messages, and a longer one that takes its place in the input.
static TITLES: LazyLock<[Manifest; 2]> =
    LazyLock::new(|| [manifest(1000, 500), manifest(3_000_000, 168_000)]);

static PASSES: LazyLock<[Signed<PeerCertificate>; 3]> = LazyLock::new(|| {
    [
        (Role::Publisher, NodeKind::Viewer),
        (Role::Publisher, NodeKind::Origin),
        (Role::Portal, NodeKind::Portal),
    ]
    .map(|(role, kind)| {
        let peer = PeerId([kind as u8; 32]);
        Identity::from_seed([1; 32]).sign(PeerCertificate { peer, role, kind, expires: 0 })
    })
});

fn peer(helper: bool) -> Peer {
    let (mut config, head) = (PeerConfig::default(), *TITLES[1].head());
    (config.helper, config.upload) = (helper, helper.then_some(Rate(1e6)));
    let mut peer = Peer::new(Time::ZERO, PeerId([9; 32]), config, 1);
    let depth = if helper { 4 } else { HaveRange::WHOLE };
    peer.restore(Time::ZERO, head, &[HaveRange { start: 0, end: 3, depth }]);
    if !helper {
        let read =
            Read { head, bytes: 0..head.bytes, segment: false, pace: ReadMode::Playback(1.0) };
        peer.open_reader(Time::ZERO, ReaderId(0), &read);
        peer.handle_page(Time::ZERO, TITLES[1].page(0).unwrap().into());
    }
    for (link, kind) in (0..).zip([NodeKind::Viewer, NodeKind::Helper, NodeKind::Origin]) {
        let id = PeerId([link as u8; 32]);
        peer.handle_connected(Time::ZERO, LinkId(link), id, kind, Duration::ZERO);
    }
    peer
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (mut stream, [short, long]) =
        (BytesMut::from(input), TITLES.each_ref().map(|title| title.head().id().0));
    for (at, _) in input.windows(16).enumerate().filter(|(_, bytes)| *bytes == short) {
        stream[at..at + 16].copy_from_slice(&long);
    }
    let (mut now, mut peers) = (Time::ZERO, [peer(false), peer(true)]);
    let (mut origin, mut tracker) = (Origin::new(now, Some(Rate(1e7))), Tracker::new(1));
    origin.add_title(*TITLES[1].head());
    (0..3).for_each(|link| origin.handle_connected(LinkId(link)));
    for pass in PASSES.iter() {
        let PeerCertificate { peer, kind, .. } = *pass.trusted();
        let addresses = vec![([192, 0, 2, 1], 1).into()];
        tracker.handle_joined(now, Contact { peer, kind, addresses }, pass.clone());
    }
    // A few idle turns follow the last message, for the timers that act on it.
    for turn in 0..64 {
        let frame = Frame::take(&mut stream).ok().flatten();
        if let Some(Ok(Some(message))) = frame.as_ref().map(PeerMessage::read) {
            for link in (0..3).map(LinkId) {
                peers.iter_mut().for_each(|peer| peer.handle_message(now, link, message.clone()));
                origin.handle_message(now, link, message.clone());
            }
        } else if let Some(Ok(Some(message))) = frame.as_ref().map(FromTracker::read) {
            peers.iter_mut().for_each(|peer| peer.handle_tracker(now, message.clone()));
            origin.handle_tracker(now, message);
        } else if let Some(Ok(Some(message))) = frame.as_ref().map(ToTracker::read) {
            for pass in PASSES.iter() {
                tracker.handle_message(now, pass.trusted().peer, message.clone()).ok();
            }
        } else if frame.is_none() && turn % 16 == 15 {
            break;
        }
        now = now.plus_seconds(0.11);
        for peer in &mut peers {
            peer.poll(now, 0, &mut Sink);
            while peer.poll_action().is_some() {}
        }
        origin.poll(now, 0, &mut Sink);
        while origin.poll_action().is_some() {}
        if now >= tracker.deadline() {
            tracker.poll(now);
        }
        while tracker.poll_message().is_some() {}
    }
    let shown = format!("{:?}", (peers.map(|peer| peer.status().prices), tracker.goals_status()));
    assert!(!shown.contains("NaN") && !shown.contains("(inf"), "{shown}");
});
