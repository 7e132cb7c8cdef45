//! The other programs of the job: ffmpeg, the site, Chromium and ping.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::ensure;
use tributary_wire::Rate;

use crate::real::Site;
use crate::real::bench::program::Program;

/// Each rendition's kbit/s.
const LADDER: [u32; 3] = [500, 1000, 2000];
/// What sound takes of a broadcast's rate.
const SOUND: Rate = Rate(32e3);
const CHROMIUM_FLAGS: [&str; 12] = [
    "--headless",
    "--enable-logging=stderr",
    // Shaped hosts need root, which cannot have the sandbox.
    "--no-sandbox",
    "--disable-gpu",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--mute-audio",
    "--autoplay-policy=no-user-gesture-required",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 10.*, EXCLUDE *.local",
];

impl Program {
    /// It writes the file `listening` into `folder` when it does.
    pub(super) fn site(
        site: &Site,
        lifetime: Duration,
        folder: &Path,
        modules: &Path,
    ) -> anyhow::Result<Self> {
        let (script, address) = (folder.join("site.mjs"), site.address.to_string());
        fs::write(&script, include_str!("site.mjs"))?;
        fs::write(folder.join("page.html"), include_str!("page.html"))?;
        let args = ["node", &script.to_string_lossy(), &address, &modules.to_string_lossy()];
        Self::start(site, lifetime, &args, &folder.join("site.log"))
    }

    /// `secure` is a site to be treated as if it had HTTPS.
    pub(super) fn chromium(
        site: &Site,
        lifetime: Duration,
        profile: &Path,
        [secure, page]: [&str; 2],
    ) -> anyhow::Result<Self> {
        let own = [
            format!("--user-data-dir={}", profile.display()),
            format!("--unsafely-treat-insecure-origin-as-secure={secure}"),
        ];
        let args = [&["chromium"], &CHROMIUM_FLAGS[..], &[&own[0], &own[1], page]].concat();
        Self::start(site, lifetime, &args, &profile.with_extension("log"))
    }

    /// Sends a broadcast whose pictures are the time of day, as twenty bars for the bits of its
    /// hundredths of a second. Like the title, it is tiny and padded.
    pub(super) fn encoder(
        site: &Site,
        lifetime: Duration,
        (url, rate): (&str, Rate),
        output: &Path,
    ) -> anyhow::Result<Self> {
        let [picture, buffer, sound] = [rate - SOUND, rate * 0.25, SOUND].map(|it| it.0 as u64);
        let args = format!(
            "ffmpeg -v error -nostdin -re -f lavfi -i color=s=20x2:r=25 -re -f lavfi -i sine=r=24000 \
             -vf format=gray,settb=1/1000,setpts=RTCTIME/1000,geq='255*mod(floor(T*100/pow(2,X)),2)',\
             scale=160:90:flags=neighbor,setsar=1,setpts=N/25/TB -c:v libx264 -preset ultrafast -tune zerolatency \
             -g 50 -pix_fmt yuv420p -b:v {picture} -maxrate {picture} -bufsize {buffer} -x264-params filler=1 \
             -c:a aac -b:a {sound} -f flv {url}"
        );
        Self::start(site, lifetime, &Vec::from_iter(args.split(' ')), output)
    }

    pub(super) fn ping(
        site: &Site,
        lifetime: Duration,
        to: &str,
        output: &Path,
    ) -> anyhow::Result<Self> {
        Self::start(site, lifetime, &["ping", "-n", "-i", "0.1", to], output)
    }
}

/// The round trips in what ping has written, in milliseconds.
pub(super) fn round_trips(output: &Path) -> anyhow::Result<Vec<f64>> {
    let time = |line: &str| line.split_once("time=")?.1.split(' ').next()?.parse().ok();
    Ok(fs::read_to_string(output)?.lines().filter_map(time).collect())
}

/// Writes `master.m3u8` and its renditions. The picture is tiny and padded, so that decoding it
/// takes none of the CPU time that is being measured.
pub(super) fn encode(library: &Path, seconds: u16) -> anyhow::Result<()> {
    let mut args = format!("-v error -nostdin -f lavfi -i testsrc2=s=96x54:r=12:d={seconds}");
    for (n, rate) in LADDER.iter().enumerate() {
        args += &format!(
            " -map 0 -b:v:{n} {rate}k -maxrate:v:{n} {rate}k -bufsize:v:{n} {}k",
            rate / 4
        );
    }
    args += " -c:v libx264 -preset ultrafast -g 24 -pix_fmt yuv420p -x264-params filler=1 -hls_time 4 \
             -hls_playlist_type vod -hls_segment_type fmp4 -master_pl_name master.m3u8 -var_stream_map";
    let mut command = Command::new("ffmpeg");
    let output = command
        .args(args.split(' '))
        .args(["v:0 v:1 v:2", "r%v-.m3u8"])
        .current_dir(library)
        .output()?;
    ensure!(
        output.status.success(),
        "ffmpeg has failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(())
}
