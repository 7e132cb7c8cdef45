//! A path that is there before and after a change is there all the time in between.

use std::time::SystemTime;

use tributary_wire::catalogue::GapCause;
use tributary_wire::{from_stored, to_stored};

use super::*;

fn replaced(catalogue: &mut Catalogue, path: &str) -> Arc<Title> {
    let old = catalogue.titles[path].clone();
    catalogue.until(|it| it.titles.get(path).is_some_and(|new| !Arc::ptr_eq(new, &old)));
    old
}

#[test]
fn a_touched_file_is_served_all_the_while() {
    let site = Site::new();
    site.write("film", "content");
    let mut catalogue = site.scan();
    fs::File::open(site.film("film")).unwrap().set_modified(SystemTime::UNIX_EPOCH).unwrap();
    assert_eq!(catalogue.content("film").unwrap(), b"content");
    let old = replaced(&mut catalogue, "film");
    assert_eq!(old.manifest(), catalogue.titles["film"].manifest());
    assert_eq!((catalogue.withdrawn.len(), site.records().len()), (0, 1));
}

#[cfg(unix)]
#[test]
fn a_replaced_playlist_is_swapped_in_one_step_and_its_old_version_can_still_be_read() {
    let site = Site::new();
    site.write("live.m3u8", "#EXTM3U\n#EXTINF:2,\n0.ts\n");
    let mut catalogue = site.scan();
    site.write("1.ts", "segment");
    site.write(".next", "#EXTM3U\n#EXTINF:2,\n1.ts\n");
    fs::rename(site.film(".next"), site.film("live.m3u8")).unwrap();
    let old = replaced(&mut catalogue, "live.m3u8");
    assert!(old.read_block(0).unwrap().ends_with(b"0.ts\n") && catalogue.withdrawn.is_empty());
    let coming = Gap { path: "1.ts".into(), cause: GapCause::Indexing };
    assert!(catalogue.titles.contains_key("1.ts") || catalogue.gaps.contains(&coming));
    catalogue.until(|it| it.titles.contains_key("1.ts") && it.gaps.is_empty());
}

#[cfg(unix)]
#[test]
fn a_renamed_file_has_its_new_name_before_it_loses_the_old() {
    let site = Site::new();
    site.write("old", "content");
    let mut catalogue = site.scan();
    fs::rename(site.film("old"), site.film("new")).unwrap();
    catalogue.until(|it| !it.withdrawn.is_empty());
    assert_eq!(catalogue.content("new").unwrap(), b"content");
}

#[test]
fn a_library_that_goes_away_keeps_its_titles_and_claims_to_know_nothing() {
    let site = Site::new();
    site.write("film", "content");
    let mut catalogue = site.scan();
    fs::rename(site.film(""), site.0.path().join("away")).unwrap();
    catalogue.until(|it| it.gaps == [Gap::everywhere(GapCause::Unreadable)]);
    fs::rename(site.0.path().join("away"), site.film("")).unwrap();
    catalogue.until(|it| it.gaps.is_empty());
    assert!(catalogue.withdrawn.is_empty() && catalogue.content("film").is_some());
}

#[test]
fn a_version_1_index_is_served_at_once_and_only_formats_that_it_could_not_time_are_read_again() {
    type Record = (layout::Key, u64, u32, u32, Vec<tributary_wire::BlockEntry>);
    let site = Site::new();
    site.write("a.avi", "a");
    site.write("b.mp4", "bb");
    drop(site.scan());
    for file in site.records() {
        let record: Record = from_stored(2, &fs::read(file.path()).unwrap()).unwrap();
        fs::write(file.path(), to_stored(1, &record)).unwrap();
    }
    assert_eq!(site.scan().paths(), ["a.avi", "b.mp4"]);
    let rewritten =
        |file: &fs::DirEntry| from_stored::<Record>(2, &fs::read(file.path()).unwrap()).ok();
    assert_eq!(Vec::from_iter(site.records().iter().filter_map(rewritten).map(|it| it.1)), [1]);
}
