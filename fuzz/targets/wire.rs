//! Frames and datagrams. What decodes must encode to something that decodes the same.

#![no_main]

use bytes::{Bytes, BytesMut};
use tributary_wire::nat::Punch;
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::{FromTracker, ToTracker};
use tributary_wire::{Frame, Message, SymbolHeader, TreeHeader};

fn round_trip<M: Message + PartialEq + std::fmt::Debug>(frame: &Frame) {
    let Ok(Some(message)) = M::read(frame) else { return };
    let mut bytes = Vec::new();
    message.write(&mut bytes);
    let again = Frame::take(&mut BytesMut::from(&bytes[..])).unwrap().unwrap();
    assert_eq!(M::read(&again), Ok(Some(message)));
}

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let mut stream = BytesMut::from(input);
    while let Ok(Some(frame)) = Frame::take(&mut stream) {
        round_trip::<PeerMessage>(&frame);
        round_trip::<ToTracker>(&frame);
        round_trip::<FromTracker>(&frame);
    }
    let kinds = [
        SymbolHeader::read(input).is_some(),
        TreeHeader::read(&Bytes::copy_from_slice(input)).is_some(),
        Punch::read(input).is_some(),
    ];
    assert!(kinds.into_iter().filter(|&fits| fits).count() <= 1);
});
