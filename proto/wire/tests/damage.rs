//! Damaged messages, datagrams, manifests and tickets are refused or understood, and never panic.

#![allow(clippy::unwrap_used)]

use bytes::{Bytes, BytesMut};
use data_encoding::HEXLOWER_PERMISSIVE;
use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::RngSeed;
use tributary_wire::peer::PeerMessage;
use tributary_wire::tracker::{FromTracker, ToTracker};
use tributary_wire::*;

type Edits = Vec<(Index, u8)>;

/// bincode's longer integers start with the bytes from 251 on.
fn edits() -> impl Strategy<Value = Edits> {
    prop::collection::vec((any::<Index>(), prop_oneof![any::<u8>(), 250..=255u8]), 1..4)
}

/// A frame with a sound header and an edited body.
fn damaged(mut frame: Vec<u8>, edits: &Edits) -> Frame {
    let body = &mut frame[4..];
    for (place, byte) in edits.iter().take(body.len()) {
        *place.get_mut(body) = *byte;
    }
    Frame::take(&mut BytesMut::from(&frame[..])).unwrap().unwrap()
}

fn written(message: &impl Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.write(&mut bytes);
    bytes
}

fn assert_round_trip<M: Message + PartialEq + std::fmt::Debug>(frame: &Frame) {
    if let Ok(Some(message)) = M::read(frame) {
        assert_eq!(M::read(&damaged(written(&message), &Vec::new())), Ok(Some(message)));
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 1000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn whatever_message_decodes_is_written_back_the_same(edits in edits()) {
        for line in include_str!("messages.hex").lines() {
            let frame = damaged(HEXLOWER_PERMISSIVE.decode(line.as_bytes()).unwrap(), &edits);
            assert_round_trip::<PeerMessage>(&frame);
            assert_round_trip::<ToTracker>(&frame);
            assert_round_trip::<FromTracker>(&frame);
        }
    }

    #[test]
    fn a_datagrams_header_is_written_back_the_same(
        kind in 0..4u8,
        start: [u8; 20],
        length in prop_oneof![0..24usize, 1125..1140usize],
    ) {
        let mut datagram = [&[kind][..], &start].concat();
        datagram.resize(length, 7);
        let mut again = Vec::new();
        if let Some((header, symbol)) = SymbolHeader::read(&datagram) {
            header.write(&mut again);
            again.extend(symbol);
        }
        if let Some((header, stamp, symbol)) = TreeHeader::read(&Bytes::from(datagram.clone())) {
            header.write(stamp, &mut again);
            again.extend(symbol);
        }
        let is_valid = matches!((kind, length), (1, SYMBOL_DATAGRAM_BYTES) | (2, 17..=1137));
        prop_assert_eq!(again, if is_valid { datagram } else { Vec::new() });
    }

    #[test]
    fn a_valid_heads_blocks_cover_its_title(bytes: u64, shift in 0..64u32, symbols in 0..300u32) {
        let (bytes, root) = (bytes >> shift, Hash::of(b""));
        let head = TitleInfo { bytes, block_symbols: symbols, duration_ms: 0, root };
        if head.is_valid() && bytes > 0 {
            prop_assert_eq!(head.block_at(bytes - 1), head.blocks() - 1);
            prop_assert_eq!(head.span(head.blocks() - 1).end, bytes);
            prop_assert!(head.span(head.blocks()).is_empty() && head.span(u32::MAX).is_empty());
        }
    }

    #[test]
    fn only_a_true_page_belongs_to_its_head(blocks in 1..400u32, page: Index, edits in edits()) {
        let entry = |block: u32| BlockEntry { hash: Hash([block as u8; 32]), due_ms: block };
        let bytes = u64::from(blocks) * SYMBOL_BYTES as u64;
        let manifest = Manifest::new(bytes, 1, blocks, (0..blocks).map(entry).collect()).unwrap();
        let truth = manifest.page(page.index(manifest.head().pages() as usize) as u32).unwrap();
        let frame = damaged(written(&PeerMessage::from(truth.clone())), &edits);
        if let Ok(Some(PeerMessage::Page(page))) = PeerMessage::read(&frame) {
            prop_assert_eq!(page.belongs_to(manifest.head()), page == truth);
        }
    }

    #[test]
    fn a_mistyped_ticket_is_never_another_ticket(place: Index, cut in 0..3usize, typed in ".{0,3}") {
        let (tracker, secret) = (PeerId([7; 32]), Secret([9; 16]));
        let addresses = vec!["tracker.example.org:8471".into()];
        let ticket = Ticket { tracker, addresses, role: Role::Viewer, secret };
        let mut text = ticket.to_text();
        let at = place.index(text.len() - cut);
        text.replace_range(at..at + cut, &typed);
        prop_assert!(text.parse::<Ticket>().ok().is_none_or(|read| read == ticket));
    }
}
