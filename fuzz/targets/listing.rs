//! What a server says of a library: a folder's page, and a page of a bucket's keys.

#![no_main]

#[path = "../../media-server/src/library/remote/index_page.rs"]
mod index_page;
#[path = "../../media-server/src/library/remote/keys.rs"]
mod keys;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let page = String::from_utf8_lossy(input);
    for entry in index_page::entries(&page, &["http://a.example/films/".parse().unwrap()]) {
        assert!(!entry.name.contains('/') && !matches!(&*entry.name, "" | "." | ".."));
    }
    assert!(keys::drop_odd_keys(&page).len() <= page.len());
});
