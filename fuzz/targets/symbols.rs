//! Symbols with any ids, true or altered, for a block and for a live generation. Neither may be
//! finished with wrong content. The first byte gives the size, and each further five a symbol.

#![no_main]

use std::collections::BTreeMap;

use bytes::Bytes;
use tributary_coding::{
    Block, BlockDecoder, DecodeResult, Generation, GenerationBuilder, GenerationFlags,
};
use tributary_wire::{Hash, Identity};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let Some((&size, choices)) = input.split_first() else { return };
    let content = Bytes::from_iter((0..=u32::from(size) * 50).map(|n| (n % 251) as u8));
    let (mut block, mut assembly) =
        (Block::whole(content.clone()), BlockDecoder::new(content.len()));
    let (source, mut draft) = (Identity::from_seed([1; 32]), GenerationBuilder::new(500));
    draft.push(&content);
    let (mut generation, mut symbols) =
        (draft.seal((1, 1), &GenerationFlags::default(), &source), BTreeMap::new());
    for &[low, middle, high, place, change] in choices.as_chunks().0.iter().take(64) {
        let (id, mut symbol) = (u32::from_le_bytes([low, middle, high, 0]), Vec::new());
        let change = change.saturating_sub(240);
        assert!(block.write_symbol(id, &mut symbol));
        symbol[usize::from(place)] ^= change;
        assembly.add(change, id, symbol[..].try_into().unwrap());

        let mut symbol = generation.symbol(id as u16).to_vec();
        match symbol.get_mut(usize::from(place)) {
            Some(byte) if change < 8 => *byte ^= change,
            _ if change > 0 => symbol.resize(usize::from(place) * 5, change & 1),
            _ => {}
        }
        symbols.insert(id as u16, Bytes::from(symbol));
    }
    match assembly.finish(Hash::of(&content)) {
        DecodeResult::Verified(decoded) => assert_eq!(decoded, content),
        DecodeResult::Mismatch => assert!(assembly.liars(&mut block).iter().min() > Some(&0)),
        DecodeResult::NeedsMore => {}
    }
    for count in [generation.count(), size] {
        if let Ok(finished) = Generation::finish((1, 1), source.id(), count, &symbols) {
            assert_eq!(finished.open(), (content.clone(), GenerationFlags::default()));
        }
    }
});
