//! Libraries on S3 and on web servers. Every endpoint here is on loopback, the one that stands for
//! a cloud's metadata address included.

use std::fs;
use std::io::ErrorKind;
use std::net::TcpListener;

use crate::rig::{CLIP, Daemon, Rig, body, noise, wait_until};
use crate::servers::{Server, certify, free_address};

const KEYS: [(&str, &str); 2] = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "key")];
const ODD_NAME: (&str, &str) = ("a b/é+&#%.bin", "a%20b/%C3%A9%2B%26%23%25.bin");
/// Of every ten requests, two get an error and one a closed connection.
const FLAKY: &str = "keepalive_timeout 0; if ($connection ~ [36]$) { return 503; } if ($connection ~ 9$) { return 444; }";

fn spawn(rig: &Rig, name: &str, flags: &str, environment: &[(&str, &str)]) -> Daemon {
    let args = format!("media-server --ticket tracker/tickets/publisher --library {flags}");
    Daemon::spawn_with(&rig.path(""), name, &args.split(' ').collect::<Vec<_>>(), environment)
}

pub(crate) fn serve(rig: &Rig, name: &str, flags: &str, environment: &[(&str, &str)]) -> Daemon {
    let origin = spawn(rig, name, flags, environment).ready();
    wait_until("the library is indexed", || origin.json("/api/status")["indexed"] == true);
    origin
}

fn refusal(mut origin: Daemon) -> String {
    assert_eq!(origin.exit_code(), Some(2));
    origin.log()
}

/// What a viewer with an empty cache gets, once the tracker has the path.
pub(crate) fn download(rig: &Rig, path: &str) -> Vec<u8> {
    let (viewer, route) =
        (rig.peer("viewer", &["--storage", "4MB"]), format!("/watch/{path}?download"));
    wait_until("the path is published", || viewer.request("HEAD", &route, &[]).status() == 200);
    body(viewer.get(&route))
}

fn s3(server: &Server, method: &str, path: &str, content: &[u8]) {
    let agent = ureq::Agent::from(ureq::Agent::config_builder().proxy(None).build());
    let request = ureq::http::Request::builder()
        .method(method)
        .uri(format!("http://{}/{path}", server.address))
        .header("content-type", "application/octet-stream")
        .header(
            "authorization",
            "AWS4-HMAC-SHA256 Credential=id/20260101/us-east-1/s3/aws4_request",
        );
    agent.run(request.body(content).unwrap()).unwrap();
}

#[test]
fn a_bucket_is_listed_page_by_page_read_through_faults_and_followed_as_it_changes() {
    let rig = Rig::new(&[("film.mp4", CLIP)]);
    let Some(store) = Server::s3(&rig.path("")) else { return };
    let proxy = format!("{FLAKY} location / {{ proxy_pass http://{}; }}", store.address);
    let Some(flaky) = Server::nginx(&rig.path(""), free_address(), &proxy) else { return };
    s3(&store, "PUT", "bucket", &[]);
    let put = |key: &str, content: &[u8]| s3(&store, "PUT", &format!("bucket/{key}"), content);
    put("films/film.mp4", CLIP);
    put(&format!("films/{}", ODD_NAME.1), &noise(10));
    put("films/empty", &[]);
    (0..8).for_each(|n| put(&format!("films/hls/{n}.ts"), &noise(1000 + n)));
    let segments: String = (0..8).map(|n| format!("#EXTINF:1,\n{n}.ts\n")).collect();
    put("films/hls/index.m3u8", format!("#EXTM3U\n{segments}#EXT-X-ENDLIST\n").as_bytes());
    for unseen in ["films/.hidden", "films/folder/", "films/a//b", "films-2/other", "outside"] {
        put(unseen, &[]);
    }

    let flags = format!("s3://bucket/films --s3-endpoint http://{}", flaky.address);
    let origin = serve(&rig, "s3", &flags, &KEYS);
    assert_eq!(origin.paths().len(), 12, "{:?}", origin.paths());
    assert!(store.log().contains("continuation-token") && !origin.log().contains("WARN"));
    assert!(download(&rig, "film.mp4") == CLIP);
    assert_eq!(download(&rig, ODD_NAME.1), noise(10));
    assert_eq!(download(&rig, "hls/7.ts"), noise(1007));
    let id = |origin: &Daemon, path: &str| {
        let titles = origin.json("/api/titles");
        titles.as_array().unwrap().iter().find(|it| it["path"] == path).map(|it| it["id"].clone())
    };
    assert_eq!(id(&origin, "hls/0.ts"), id(&origin, "hls/7.ts"));
    let folder = serve(&rig, "folder", "library", &[]);
    assert_eq!(id(&origin, "film.mp4"), id(&folder, "film.mp4"));
    folder.stop();

    let (old, reversed) = (id(&origin, "film.mp4"), Vec::from_iter(CLIP.iter().rev().copied()));
    put("films/film.mp4", &reversed);
    s3(&store, "DELETE", "bucket/films/empty", &[]);
    wait_until("the changes show", || {
        id(&origin, "film.mp4").is_some_and(|new| Some(new) != old)
            && id(&origin, "empty").is_none()
    });
    assert!(download(&rig, "film.mp4") == reversed);

    let missing = refusal(spawn(&rig, "wrong", &flags.replace("bucket", "nothing"), &KEYS));
    assert!(missing.contains("NoSuchBucket: check the bucket's name"), "{missing}");
}

#[test]
fn without_keys_nothing_is_asked_and_the_metadata_address_only_on_request() {
    let (rig, listener) = (Rig::new(&[]), TcpListener::bind("127.0.0.1:0").unwrap());
    listener.set_nonblocking(true).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let environment = [("AWS_ENDPOINT_URL", &*url), ("AWS_METADATA_ENDPOINT", &*url), KEYS[0]];
    let log = refusal(spawn(&rig, "keyless", "s3://bucket", &environment));
    assert!(log.contains("AWS_SECRET_ACCESS_KEY") && log.contains("--s3-credentials"), "{log}");
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

    let cloud = r#"
        location = /latest/api/token { return 200 token; }
        location = /latest/meta-data/iam/security-credentials/ { return 200 role; }
        location = /latest/meta-data/iam/security-credentials/role { return 200
            '{"AccessKeyId":"lent","SecretAccessKey":"k","Token":"t","Expiration":"2100-01-01T00:00:00Z"}'; }
        location = /private { if ($http_authorization !~ Credential=lent/) { return 403; } return 200 <ListBucketResult/>; }
        location = /public { if ($http_authorization) { return 400; } return 200 <ListBucketResult/>; }"#;
    let Some(cloud) = Server::nginx(&rig.path(""), free_address(), cloud) else { return };
    let url = format!("http://{}", cloud.address);
    let environment = [("AWS_ENDPOINT_URL", &*url), ("AWS_METADATA_ENDPOINT", &*url)];
    serve(&rig, "public", "s3://public --s3-credentials none", &environment);
    let log = refusal(spawn(&rig, "keys", "s3://private", &[&environment[..], &KEYS].concat()));
    assert!(log.contains("403 Forbidden: check the keys"), "{log}");
    assert!(!fs::read_to_string(rig.path("requests.log")).unwrap().contains("/latest"));
    serve(&rig, "role", "s3://private --s3-credentials role", &environment);
}

#[test]
fn a_web_servers_folder_is_served_however_it_is_listed_and_even_without_ranges() {
    let rig =
        Rig::new(&[("film.mp4", CLIP), (ODD_NAME.0, &noise(10)), (".hidden", b""), ("empty", b"")]);
    let ways = [
        ("html", "autoindex on;"),
        ("json", "autoindex on; autoindex_format json;"),
        ("dav", "dav_ext_methods PROPFIND OPTIONS;"),
        ("whole", "autoindex on; max_ranges 0;"),
        ("flaky", &format!("autoindex on; {FLAKY}")),
        ("unlisted", ""),
    ];
    let locations =
        ways.map(|(name, how)| format!("location /{name}/ {{ alias library/; {how} }}"));
    let Some(web) = Server::nginx(&rig.path(""), free_address(), &locations.concat()) else {
        return;
    };
    let url = |name| format!("http://{}/{name}", web.address);
    for (name, _) in &ways[..5] {
        let origin = serve(&rig, name, &url(name), &[]);
        assert_eq!(origin.paths(), [ODD_NAME.0, "empty", "film.mp4"]);
        assert!(download(&rig, "film.mp4") == CLIP);
        assert_eq!(download(&rig, ODD_NAME.1), noise(10));
        assert_eq!(origin.log().contains("ignores ranges"), *name == "whole");
        origin.stop();
    }
    let requests = fs::read_to_string(rig.path("requests.log")).unwrap();
    assert_eq!(requests.matches("GET /whole/film.mp4").count(), 2, "a range, and then all of it");
    assert!(refusal(spawn(&rig, "unlisted", &url(&"unlisted"), &[])).contains("autoindex on"));
    assert!(refusal(spawn(&rig, "missing", &url(&"html/missing"), &[])).contains("404"));
}

#[test]
fn an_https_library_is_waited_for_and_a_response_outlives_its_outage() {
    let (rig, address) = (Rig::new(&[("film.mp4", CLIP)]), free_address());
    let Some(()) = certify(&rig.path(""), address) else { return };
    fs::write(rig.path("users"), "me:{PLAIN}p@ss").unwrap();
    let directives = "ssl_certificate cert.pem; ssl_certificate_key key.pem; autoindex on;
        auth_basic films; auth_basic_user_file users;";
    let flags = format!("https://me:p%40ss@{address}/library/ --upload 2mbit");
    let origin = spawn(&rig, "origin", &flags, &[("SSL_CERT_FILE", "cert.pem")]).ready();
    let outages = || origin.log().matches("waiting for the library").count();
    wait_until("it says what it waits for", || outages() == 1);
    assert_eq!(origin.json("/api/status")["indexed"], false);
    let Some(web) = Server::nginx(&rig.path(""), address, directives) else { return };

    let viewer = rig.peer("viewer", &[]);
    wait_until("the title is listed", || viewer.paths() == ["film.mp4"]);
    let response = viewer.get("/watch/film.mp4?download");
    drop(web);
    wait_until("a read has failed", || origin.log().contains("cannot read block"));
    let _web = Server::nginx(&rig.path(""), address, directives);
    assert!(body(response) == CLIP);
    assert!(!origin.log().contains("p%40ss") && !origin.log().contains("p@ss"));

    let distrustful = spawn(&rig, "distrustful", &flags, &[]);
    wait_until("the certificate is refused", || distrustful.log().contains("certificate"));
}

#[test]
fn the_servers_of_one_library_share_its_load_and_its_goal() {
    let film = noise(3_000_000);
    let rig = Rig::new(&[("film", &film)]);
    let Some(web) = Server::nginx(&rig.path(""), free_address(), "autoindex on;") else { return };
    let flags = format!("http://{}/library --load-goal 8mbit --load-weight 0", web.address);
    let [first, second] = ["first", "second"].map(|name| serve(&rig, name, &flags, &[]));
    let bound = |origin: &Daemon| origin.json("/api/status")["goal"]["bound"].as_f64().unwrap();
    wait_until("each takes half", || [&first, &second].map(bound) == [4e6; 2]);
    assert!(download(&rig, "film") == film);
    let sent = [&first, &second].map(|origin| origin.count("/sent"));
    assert!(sent.iter().all(|&sent| sent > 300_000), "{sent:?}");
    second.stop();
    wait_until("the other takes all", || bound(&first) == 8e6);
}
