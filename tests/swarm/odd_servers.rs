//! Web servers as they really are.

use std::fs;
use std::io::Write;
use std::process::Command;

use flate2::write::GzEncoder;

use crate::remote::{download, serve};
use crate::rig::{Rig, has, noise, wait_until};
use crate::scripted::{Scripted, response};
use crate::servers::{Server, free_address};

const ALL: usize = usize::MAX;

fn page(links: &[&str]) -> Vec<u8> {
    response(
        200,
        "",
        links.iter().map(|link| format!("<a href=\"{link}\">")).collect::<String>().as_bytes(),
    )
}

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Default::default());
    encoder.write_all(content).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn odd_files_are_named_and_left_out_and_only_one_that_may_come_back_is_not_called_absent() {
    let rig = Rig::new(&[]);
    let web = Scripted::start(|request| match &*request.path {
        "/" => {
            page(&["film", "unsized", "failing", "loop", "broken/", "brotli", "flaky", "x.part"])
        }
        "/unsized" => response(200, "", b"hello"),
        "/failing" | "/broken/" => response(500, "", b""),
        "/flaky" if request.method == "GET" => response(502, "", b""),
        "/loop" => response(302, "Location: /loop\r\n", b""),
        "/brotli" => request.file(b"?", ALL, "Content-Encoding: br\r\n"),
        _ => request.file(b"content", ALL, "Last-Modified: yesterday\r\n"),
    });
    let origin = serve(&rig, "origin", &format!("http://{}/", web.address), &[]);
    assert_eq!((origin.paths(), download(&rig, "film")), (vec!["film".into()], b"content".into()));
    for name in ["unsized", "failing", "loop", "broken/", "brotli", "flaky"] {
        assert!(origin.log().contains(&format!("skipping {name:?}")), "{name}");
    }
    let peer = rig.peer("asker", &[]);
    let statuses = ["unsized", "loop", "failing", "flaky", "broken/x"]
        .map(|it| peer.get(&format!("/watch/{it}")).status());
    assert_eq!(statuses, [404, 404, 503, 503, 503]);
    let mut getter = rig.spawn(
        "getter",
        &["peerd", "get", "/", "--output", "out", "--ticket", "tracker/tickets/viewer"],
    );
    assert!(getter.exit_code() == Some(1) && rig.path("out/film").exists());
}

#[test]
fn compressed_objects_short_ranges_and_changing_tags_give_the_right_bytes() {
    const PLAYLIST: &[u8] = b"#EXTM3U\n#EXTINF:1,\n0.ts\n#EXTINF:1,\n1.ts\n#EXT-X-ENDLIST\n";
    const GZIP: &str = "Content-Encoding: gzip\r\n";
    let (rig, mut answers) = (Rig::new(&[]), 0);
    let web = Scripted::start(move |request| {
        answers += 1;
        match &*request.path {
            "/" => page(&["film", "a.m3u8", "0.ts", "1.ts", "a.gz"]),
            "/film" => {
                request.file(&noise(900_000), 70_000, &format!("ETag: \"{}\"\r\n", answers % 3))
            }
            "/a.m3u8" => request.file(&gzip(PLAYLIST), ALL, GZIP),
            other => request.file(&gzip(other.repeat(999).as_bytes()), ALL, GZIP),
        }
    });
    let origin = serve(&rig, "origin", &format!("http://{}/", web.address), &[]);
    assert!(download(&rig, "film") == noise(900_000) && download(&rig, "a.m3u8") == PLAYLIST);
    assert_eq!(download(&rig, "1.ts"), "/1.ts".repeat(999).as_bytes());
    assert_eq!(download(&rig, "a.gz"), gzip("/a.gz".repeat(999).as_bytes()));
    let titles = origin.json("/api/titles");
    assert!(titles[0]["id"] == titles[1]["id"] && !origin.log().contains("WARN"), "{titles}");
}

#[test]
fn a_password_follows_a_redirect_to_the_same_server_only_and_a_pause_is_kept() {
    let rig = Rig::new(&[]);
    let other = Scripted::start(|request| request.file(b"far", ALL, ""));
    let (elsewhere, mut is_busy) = (format!("Location: http://{}/far\r\n", other.address), true);
    let web = Scripted::start(move |request| match &*request.path {
        _ if request.header("authorization") != "Basic bWU6cHc=" => response(401, "", b""),
        "/old/" => response(301, "Location: /new/\r\n", b""),
        "/new/" if std::mem::take(&mut is_busy) => response(429, "Retry-After: 2\r\n", b""),
        "/new/" => page(&[&format!("http://{}/new/near", request.header("host")), "far"]),
        "/old/near" => response(307, "Location: /new/near\r\n", b""),
        "/old/far" => response(302, &elsewhere, b""),
        _ => request.file(b"near", ALL, ""),
    });
    let _origin = serve(&rig, "origin", &format!("http://me:pw@{}/old/", web.address), &[]);
    assert_eq!([download(&rig, "near"), download(&rig, "far")], [&b"near"[..], b"far"]);
    assert_eq!(other.requests("GET", "/far")[0].header("authorization"), "");
    let asked = web.requests("GET", "/new/");
    assert!((asked[1].at - asked[0].at).as_secs() >= 2);
}

#[test]
fn a_file_with_no_index_is_read_once() {
    if !has("ffmpeg", "a test of remote containers") {
        return;
    }
    let rig = Rig::new(&[]);
    let names = ["a.mkv", "a.ts", "a.mp4"];
    let args = "-v error -f lavfi -i color=s=320x240:d=9,noise=alls=99:allf=t -c:v mpeg2video -q:v 1 -g 1 a.mkv";
    for args in
        [args, "-v error -i a.mkv -c copy a.ts -c copy -movflags frag_keyframe+empty_moov a.mp4"]
    {
        let ffmpeg =
            Command::new("ffmpeg").args(args.split(' ')).current_dir(rig.path("library")).status();
        assert!(ffmpeg.unwrap().success());
    }
    let Some(web) = Server::nginx(&rig.path(""), free_address(), "autoindex on;") else { return };
    let remote = serve(&rig, "remote", &format!("http://{}/library", web.address), &[]);
    assert_eq!(
        remote.json("/api/titles"),
        serve(&rig, "folder", "library", &[]).json("/api/titles")
    );
    let log = fs::read_to_string(rig.path("requests.log")).unwrap();
    for name in names {
        let lines = log.lines().filter(|line| line.contains(&format!("GET /library/{name}")));
        let sizes: Vec<u64> =
            lines.map(|line| line.split(' ').nth(9).unwrap().parse().unwrap()).collect();
        let size = fs::metadata(rig.path("library").join(name)).unwrap().len();
        assert!(size > 10 << 20, "{name} has only {size} bytes");
        assert!(
            sizes.len() < 10 && sizes.iter().sum::<u64>() < size + size / 20,
            "{name}: {sizes:?}"
        );
    }
}

#[test]
fn a_portal_answers_a_digest_challenge_and_never_sends_its_password() {
    let rig = Rig::new(&[]);
    let sha = |text: String| {
        let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
        digest.as_ref().iter().map(|byte| format!("{byte:02x}")).collect::<String>()
    };
    let web = Scripted::start(move |request| {
        let field = |name: &str| {
            let mut fields = request.header("authorization").split([',', ' ']);
            fields
                .find_map(|it| it.strip_prefix(name)?.strip_prefix('='))
                .unwrap_or_default()
                .trim_matches('"')
        };
        let [secret, asked] = ["me:maps:p@ss", "GET:/map?v=1"].map(|it| sha(it.into()));
        if field("response")
            == sha(format!("{secret}:n:{}:{}:auth:{asked}", field("nc"), field("cnonce")))
        {
            return response(200, "", br#"{"network-map": {"east": {"ipv4": ["10.0.0.0/8"]}}}"#);
        }
        let challenges = "WWW-Authenticate: Basic realm=\"maps\"\r\n\
            WWW-Authenticate: Digest realm=\"maps\", qop=\"auth\", algorithm=SHA-256, nonce=\"n\"\r\n";
        response(401, challenges, b"")
    });
    let url = format!("http://me:p%40ss@{}/map?v=1", web.address);
    let args = ["isp-portal", "--ticket", "tracker/tickets/portal", "--network-map", &url];
    let portal = rig.spawn("portal", &args).ready();
    wait_until("it has the map", || portal.json("/networkmap")["network-map"]["east"].is_object());
    assert!(
        web.requests("GET", "/map?v=1")
            .iter()
            .all(|it| !it.header("authorization").starts_with("Basic"))
    );
}
