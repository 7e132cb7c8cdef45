//! Long, lossy paths, and trackers with names.

use std::collections::BTreeMap;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use tributary_wire::Ticket;

use crate::rig::{CLIP, Rig, body};

/// Carries one client's packets to `server` and back: 100 to 120 ms each way, which reorders
/// them, losing 2% and doubling 1%. It ends when `is_over` says so, with the bytes that came.
fn carry(socket: &UdpSocket, server: SocketAddr, is_over: impl Fn() -> bool) -> usize {
    let (mut rng, mut client) = (fastrand::Rng::with_seed(1), server);
    let (mut under_way, mut buffer) = (BTreeMap::new(), [0; 2048]);
    socket.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
    let mut bytes = 0;
    while !is_over() {
        if let Ok((length, from)) = socket.recv_from(&mut buffer) {
            bytes += length;
            client = if from == server { client } else { from };
            let to = if from == server { client } else { server };
            let copies = [0, 0, 2].get(rng.usize(..100)).copied().unwrap_or(1);
            for _ in 0..copies {
                let due = Instant::now() + Duration::from_micros(rng.u64(100_000..120_000));
                under_way.insert(due, (to, buffer[..length].to_vec()));
            }
        }
        for (_, (to, packet)) in under_way.extract_if(..Instant::now(), |_, _| true) {
            socket.send_to(&packet, to).ok();
        }
    }
    bytes
}

#[test]
fn a_far_path_that_loses_doubles_and_reorders_packets_costs_no_byte() {
    let film = &CLIP[..300_000];
    let (rig, socket) = (Rig::new(&[("film.mp4", film)]), UdpSocket::bind("127.0.0.1:0").unwrap());
    let origin = rig.origin(&["--advertise", &socket.local_addr().unwrap().to_string()]);
    let peer = rig.peer("viewer", &[]);
    std::thread::scope(|scope| {
        let player = scope.spawn(|| body(peer.get("/watch/film.mp4?download")));
        let carried = carry(&socket, origin.udp.parse().unwrap(), || player.is_finished());
        assert!(player.join().unwrap() == film && carried > film.len());
    });
}

#[test]
fn a_ticket_may_name_its_tracker_and_arrive_pasted() {
    let rig = Rig::new(&[]);
    let mut ticket: Ticket = rig.ticket("viewer").parse().unwrap();
    ticket.addresses = vec![ticket.addresses[0].replace("127.0.0.1", "localhost")];
    let text = ticket.to_text();
    let pasted = format!(" \"{}\r\n  {}\"\n", &text[..60], &text[60..]);
    let peer = rig.spawn("viewer", &["peerd", "--ticket", &pasted]).ready();
    assert_eq!(peer.get("/api/titles").status(), 200);
}
