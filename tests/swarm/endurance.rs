//! Long runs and large libraries. They take minutes, so they run only when asked for:
//! `cargo test --test swarm endurance -- --ignored --nocapture`.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use crate::rig::{CLIP, Daemon, Rig, body, wait_until};

const SOAK: Duration = Duration::from_secs(20 * 60);
const TITLES: usize = 12;

/// The clip with a box of padding, which makes it another title.
fn variant(number: usize) -> Vec<u8> {
    [CLIP, b"\0\0\0\x09free", &[number as u8]].concat()
}

/// Plays some of a title from a random place, and checks it.
fn zap(peer: &Daemon, rng: &mut fastrand::Rng) {
    let (title, start) = (rng.usize(..TITLES).min(rng.usize(..TITLES)), rng.usize(..CLIP.len()));
    let range = format!("bytes={start}-");
    let response = peer.request("GET", &format!("/watch/{title}.mp4"), &[("Range", &range)]);
    let mut played = Vec::new();
    response.into_body().into_reader().take(400_000).read_to_end(&mut played).unwrap();
    assert!(!played.is_empty() && variant(title)[start..].starts_with(&played));
}

/// Resident megabytes and open descriptors.
fn footprint(daemon: &Daemon) -> [f64; 2] {
    let status = fs::read_to_string(format!("/proc/{}/status", daemon.id())).unwrap();
    let resident = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    let kilobytes: f64 = resident.trim().trim_end_matches(" kB").parse().unwrap();
    [kilobytes / 1e3, fs::read_dir(format!("/proc/{}/fd", daemon.id())).unwrap().count() as f64]
}

#[test]
#[ignore = "takes 20 minutes"]
fn memory_and_descriptors_stay_flat_under_churn() {
    let rig = Rig::new(&[]);
    (0..TITLES).for_each(|title| rig.put(&format!("{title}.mp4"), &variant(title)));
    fs::write(rig.path("isps.toml"), "[[isp]]\nname = \"one\"\nprefixes = [\"127.0.0.0/8\"]")
        .unwrap();
    let portal = ["isp-portal", "--ticket", "tracker/tickets/portal", "--map", "isps.toml"];
    let (origin, portal) = (rig.origin(&[]), rig.spawn("portal", &portal).ready());
    let flags = ["--storage", "9MB", "--upload", "3mbit"];
    let helper = rig.peer("helper", &[&flags[..], &["--helper"]].concat());
    let viewers = ["viewer-1", "viewer-2"].map(|name| rig.peer(name, &flags));
    let tracker = rig.tracker.as_ref().unwrap();
    let watched = [tracker, &origin, &portal, &helper, &viewers[0], &viewers[1]];

    let (began, mut samples) = (Instant::now(), Vec::new());
    std::thread::scope(|scope| {
        for (seed, viewer) in (0..).zip(&viewers) {
            scope.spawn(move || {
                let mut rng = fastrand::Rng::with_seed(seed);
                while began.elapsed() < SOAK {
                    zap(viewer, &mut rng);
                    // A person's time on the couch, since cached bytes come at once.
                    std::thread::sleep(Duration::from_secs(1));
                }
            });
        }
        let (mut rng, mut guests) = (fastrand::Rng::with_seed(9), VecDeque::new());
        while began.elapsed() < SOAK {
            let guest = rig.peer(&format!("guest-{}", samples.len()), &flags);
            zap(&guest, &mut rng);
            guests.push_back(guest);
            if guests.len() > 4 {
                guests.pop_front().filter(|_| rng.bool()).into_iter().for_each(Daemon::stop);
            }
            samples.push((began.elapsed(), watched.map(footprint)));
        }
    });

    println!("{} guests; the mean of each quarter of the run:", samples.len());
    let mut growing = Vec::new();
    for (place, daemon) in watched.into_iter().enumerate() {
        for (figure, unit, slack) in [(0, "MB", 1.5), (1, "descriptors", 1.0)] {
            let means = [0, 1, 2, 3].map(|quarter| {
                let span = SOAK / 4 * quarter..SOAK / 4 * (quarter + 1);
                let within = samples.iter().filter(|sample| span.contains(&sample.0));
                within.clone().map(|it| it.1[place][figure]).sum::<f64>() / within.count() as f64
            });
            let line = format!("{:?}: {means:.1?} {unit}", daemon.data.file_name().unwrap());
            println!("{line}");
            growing.extend((means[3] > means[1] + slack).then_some(line));
        }
    }
    assert!(growing.is_empty(), "{growing:?}");
}

/// The median time that new viewers wait for 64 KiB of `path` from `offset`.
fn start_up(rig: &Rig, path: &str, offset: u64, expected: &[u8]) -> Duration {
    let mut waits = [0, 1, 2, 3, 4].map(|viewer| {
        let peer = rig.peer(&format!("viewer-{viewer}"), &[]);
        let (range, began) = (format!("bytes={offset}-{}", offset + 65_535), Instant::now());
        let played = body(peer.request("GET", &format!("/watch/{path}"), &[("Range", &range)]));
        let wait = began.elapsed();
        assert!(played == expected[..65_536]);
        let data = peer.data.clone();
        peer.stop();
        fs::remove_dir_all(data).unwrap();
        wait
    });
    waits.sort();
    waits[2]
}

#[test]
#[ignore = "hashes 20 GB"]
fn a_large_library_and_a_large_title_start_as_a_small_one_does() {
    const LARGE: u64 = 20_000_000_000;
    let rig = Rig::new(&[("film.mp4", CLIP), ("small.bin", &CLIP[1..])]);
    let origin = rig.origin(&[]);
    println!("two files, film: {:?}", start_up(&rig, "film.mp4", 0, CLIP));
    println!("two files, no media rate: {:?}", start_up(&rig, "small.bin", 0, &CLIP[1..]));
    origin.stop();

    for number in 0..50_000 {
        rig.put(&format!("{}/{number}.vtt", number / 500), number.to_string().as_bytes());
    }
    let large = File::create(rig.path("library/large.bin")).unwrap();
    large.write_all_at(CLIP, LARGE - CLIP.len() as u64).unwrap();
    let args = ["media-server", "--ticket", "tracker/tickets/publisher", "--library", "library"];
    for start in ["first", "second"] {
        let (began, tracker) = (Instant::now(), rig.tracker.as_ref().unwrap());
        let origin = rig.spawn("origin", &args).ready();
        let mut paths = 0;
        while origin.json("/api/status")["indexed"] != true || tracker.count("/paths") < 50_003 {
            wait_until("more is indexed", || {
                let (known, indexed) = (tracker.count("/paths"), origin.count("/paths"));
                std::mem::replace(&mut paths, known + indexed) < paths || indexed == 50_003
            });
        }
        println!(
            "{start} start: indexed in {:?}, {:.0} MB",
            began.elapsed(),
            footprint(&origin)[0]
        );
        println!("  film: {:?}", start_up(&rig, "film.mp4", 0, CLIP));
        println!("  20 GB, start: {:?}", start_up(&rig, "large.bin", 0, &[0; 65_536]));
        println!(
            "  20 GB, end: {:?}",
            start_up(&rig, "large.bin", LARGE - CLIP.len() as u64, CLIP)
        );
        origin.stop();
    }
}

#[test]
#[ignore = "writes 4.5 GB with ffmpeg"]
fn a_film_of_over_four_gigabytes_keeps_its_times_and_its_last_bytes() {
    let rig = Rig::new(&[]);
    let (path, source) = (rig.path("library/long.mov"), "testsrc=s=1920x1080:r=1:d=720");
    let args = ["-v", "error", "-f", "lavfi", "-i", source, "-c:v", "rawvideo"];
    assert!(std::process::Command::new("ffmpeg").args(args).arg(&path).status().unwrap().success());
    let (_origin, peer) = (rig.origin(&[]), rig.peer("viewer", &[]));
    assert_eq!(peer.json("/api/titles")[0]["seconds"], 720.0);
    let (file, mut end) = (File::open(path).unwrap(), vec![0; 8_000_000]);
    let offset = file.metadata().unwrap().len() - end.len() as u64;
    file.read_exact_at(&mut end, offset).unwrap();
    let range = format!("bytes={offset}-");
    assert!(offset > 1 << 32);
    assert!(body(peer.request("GET", "/watch/long.mov", &[("Range", &range)])) == end);
}
