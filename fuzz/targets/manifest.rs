//! Heads and pages. A valid head's blocks cover its title, and only a true page is believed.

#![no_main]

use bytes::BytesMut;
use tributary_wire::peer::PeerMessage;
use tributary_wire::{BlockEntry, Frame, Hash, Manifest, Message, TitleInfo};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let entries = vec![BlockEntry { hash: Hash::of(b"block"), due_ms: 0 }];
    let truth = Manifest::new(1000, 16, 500, entries).unwrap();
    let (mut stream, mut head): (_, TitleInfo) = (BytesMut::from(input), *truth.head());
    while let Ok(Some(frame)) = Frame::take(&mut stream) {
        match PeerMessage::read(&frame) {
            Ok(Some(PeerMessage::Describe(describe))) if describe.head.is_valid() => {
                head = describe.head;
                let last = head.block_at(head.bytes.saturating_sub(1));
                assert_eq!(head.span(last).end, head.bytes);
                assert!(head.symbols(last) <= head.block_symbols && head.span(u32::MAX).is_empty());
            }
            Ok(Some(PeerMessage::Page(page))) if page.belongs_to(&head) => {
                assert!(head != *truth.head() || page.entries == truth.entries());
            }
            _ => {}
        }
    }
});
