//! What is served from a folder, and what happens as it changes.

use super::*;

const PLAYLIST: &str = "#EXTM3U\n#EXTINF:2,\nb\n#EXTINF:0,\nempty\n#EXTINF:3,\na\n#EXT-X-ENDLIST\n";

fn pattern(bytes: u32) -> Vec<u8> {
    (0..bytes).map(|n| (n % 251) as u8).collect()
}

#[test]
fn a_folder_that_cannot_be_a_library_is_refused_at_once() {
    let site = Site::new();
    site.write("film", "");
    let open = |root, index: PathBuf| {
        Library::open(&site.film(root), Filter::default(), &index, drop).unwrap_err()
    };
    assert!(matches!(open("nothing", site.index()), LibraryError::Missing(_)));
    assert!(matches!(open("film", site.index()), LibraryError::NotAFolder(_)));
    assert!(matches!(open("", site.film("index")), LibraryError::IsDataFolder(_)));
}

#[test]
fn every_visible_file_is_served_whatever_its_name_or_size() {
    let site = Site::new();
    for path in [
        "a/東京 #1?.mp4",
        "copy",
        ".hidden",
        ".git/config",
        "#recycle/old.mp4",
        "new.mkv.part",
        "data/identity",
    ] {
        site.write(path, pattern(600_000));
    }
    site.write("empty", "");
    let catalogue = Catalogue::scan(&site.film(""), &site.film("data/index"));
    assert_eq!(catalogue.paths(), ["a/東京 #1?.mp4", "copy", "empty"]);
    assert_eq!(catalogue.content("a/東京 #1?.mp4"), Some(pattern(600_000)));
    assert_eq!(catalogue.content("empty"), Some(Vec::new()));
    assert_eq!(catalogue.titles["copy"].manifest(), catalogue.titles["a/東京 #1?.mp4"].manifest());
    assert!(catalogue.titles["copy"].read_block(3).is_err());
}

#[cfg(target_os = "linux")]
#[test]
fn links_are_followed_only_inside_the_library() {
    use std::os::unix::ffi::OsStrExt;
    use std::os::unix::fs::symlink;
    let site = Site::new();
    for path in ["a/film", "../outside", ".hidden"] {
        site.write(path, "same");
    }
    fs::write(site.film("").join(std::ffi::OsStr::from_bytes(b"caf\xe9")), "").unwrap();
    let links = [("b", "a"), ("c", "a/film"), ("d", "../outside"), ("e", ".."), ("f", ".hidden")];
    for (link, target) in links.into_iter().chain([("a/up", ".."), ("g", "g")]) {
        symlink(target, site.film(link)).unwrap();
    }
    let mut catalogue = site.scan();
    assert_eq!(catalogue.paths(), ["a/film", "b/film", "c"]);

    fs::remove_file(site.film("a/film")).unwrap();
    symlink("../../outside", site.film("a/film")).unwrap();
    catalogue.until(|catalogue| catalogue.titles.is_empty());
    assert!(Root::new(&site.film(""), &site.index()).unwrap().open("a/film").is_err());
}

#[test]
fn added_changed_and_removed_files_are_noticed_and_versions_never_mix() {
    let site = Site::new();
    site.write("changed", "old");
    site.write("removed", "old");
    let mut catalogue = site.scan();
    site.write("changed", "new");
    site.write("folder/added", "new");
    fs::remove_file(site.film("removed")).unwrap();
    assert_eq!(catalogue.content("changed"), None);
    catalogue.until(|c| c.paths() == ["changed", "folder/added"] && c.content("changed").is_some());
    assert_eq!(catalogue.content("changed").unwrap(), b"new");
}

#[cfg(target_os = "linux")]
#[test]
fn a_copy_that_pauses_is_published_only_once_it_is_closed() {
    use std::io::Write;

    let site = Site::new();
    let mut catalogue = site.scan();
    let mut copy = fs::File::create(site.film("copy")).unwrap();
    copy.write_all(b"half").unwrap();
    // It is younger and larger, so the copy's turn has come and gone when it appears.
    site.write("witness", "written later");
    catalogue.until(|catalogue| catalogue.titles.contains_key("witness"));
    assert_eq!(catalogue.paths(), ["witness"]);
    drop(copy);
    catalogue.until(|catalogue| catalogue.titles.contains_key("copy"));
}

#[test]
fn a_file_that_changes_while_it_is_hashed_gets_no_manifest() {
    let site = Site::new();
    site.write("film", pattern(600_000));
    let root = Source::Folder(Root::new(&site.film(""), &site.index()).unwrap().into());
    let (filter, mut warnings) = Default::default();
    let mut listing = listing::Listing::new(&filter, &mut warnings);
    root.list(&mut listing).unwrap();
    let layout = layout::plan(&root, &listing.files, listing.warnings).unwrap().layouts.remove(0);
    let mut hashing = hashing::Hashing::start(&root, &layout).unwrap();
    assert!(hashing.step(&root, &layout).unwrap().is_none());
    site.write("film", pattern(600_001));
    assert!(hashing.step(&root, &layout).is_err());
}

#[test]
fn the_index_is_believed_after_a_restart_until_it_proves_wrong() {
    let site = Site::new();
    site.write("film", "right");
    let right = site.scan().titles["film"].manifest().clone();
    let record = site.records().remove(0);
    fs::write(record.path(), "damaged").unwrap();
    assert_eq!(site.scan().titles["film"].manifest(), &right);

    let key = data_encoding::HEXLOWER.decode(record.file_name().as_encoded_bytes()).unwrap();
    let entry = tributary_wire::BlockEntry { hash: tributary_wire::Hash::of(b"wrong"), due_ms: 0 };
    let wrong = tributary_wire::Manifest::new(5, 256, 0, vec![entry]).unwrap();
    Index::new(&site.index()).save(&key.try_into().unwrap(), &wrong).unwrap();
    let mut catalogue = site.scan();
    assert_eq!(catalogue.titles["film"].manifest(), &wrong);
    catalogue.until(|catalogue| catalogue.content("film").is_some());

    drop(catalogue);
    site.write("film", "another");
    site.scan();
    assert_eq!(site.records().len(), 1);
}

#[test]
fn segments_are_one_title_for_as_long_as_all_are_there() {
    let site = Site::new();
    site.write("b", pattern(30_000));
    site.write("empty", "");
    site.write("a", pattern(40_000));
    site.write("one.m3u8", PLAYLIST);
    site.write("two.m3u8", PLAYLIST);
    let mut catalogue = site.scan();
    let title = catalogue.titles["a"].clone();
    let places: Vec<_> = title.listings().iter().map(|l| (l.offset, l.bytes)).collect();
    assert_eq!(places, [(0, 30_000), (30_000, 0), (30_000, 40_000)]);
    let times: Vec<_> = title.manifest().entries().iter().map(|entry| entry.due_ms).collect();
    assert_eq!((times, title.manifest().head().duration_ms), (vec![0, 0, 2000, 2000], 5000));
    assert_eq!(catalogue.content("a"), Some(pattern(40_000)));
    assert_eq!(catalogue.titles["one.m3u8"].manifest().head().duration_ms, 0);

    fs::remove_file(site.film("b")).unwrap();
    catalogue.until(|c| c.titles.get("a").is_some_and(|title| title.listings().len() == 1));
}
