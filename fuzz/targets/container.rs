//! Video and sound files of every kind. Their times never decrease or pass the end.

#![no_main]

use tributary_media::probe;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let bytes = input.len() as u64;
    let timeline = probe::probe(std::io::Cursor::new(input), bytes, bytes % 2 == 0);
    let times = (0..bytes).step_by(61).map(|offset| timeline.due_ms(offset));
    assert!(times.chain([timeline.duration_ms()]).is_sorted());
});
