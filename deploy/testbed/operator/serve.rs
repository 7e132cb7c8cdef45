//! `tributary serve`: a tracker and a media server for one folder, and what to do next.

use std::ffi::OsString;
use std::io::{BufRead, BufReader};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::thread;
use std::time::Duration;

use anyhow::{Context, bail};
use tributary_daemon::data_dir::DataDir;
use tributary_daemon::interfaces::own_addresses;
use tributary_daemon::process::{Shutdown, UsageError, say};

use crate::real::Ready;

const GLANCE: Duration = Duration::from_millis(100);

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// The folder of videos. It is never written to
    folder: PathBuf,
    /// The name or address by which viewers reach this machine [default: its first address]
    #[arg(long, value_name = "NAME")]
    host: Option<String>,
    /// The site's port. The next one is the tracker's, and both are used over TCP and UDP; 0 takes
    /// any that are free
    #[arg(long, value_name = "N", default_value_t = 8480, value_parser = clap::value_parser!(u16).range(..65535))]
    port: u16,
    /// The address of this machine to listen on
    #[arg(long, value_name = "IP", default_value_t = Ipv4Addr::UNSPECIFIED.into())]
    bind: IpAddr,
    /// The paths that anybody may watch; may be repeated
    #[arg(long, value_name = "GLOB", default_value = "**")]
    public: Vec<String>,
    /// A site whose pages may embed the player, such as https://example.org; may be repeated
    #[arg(long, value_name = "URL")]
    allow_origin: Vec<String>,
    /// A certificate for --host, to serve over TLS
    #[arg(long, value_name = "FILE", requires_all = ["tls_key", "host"])]
    tls_cert: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// A cap on all that the media server sends, such as 100mbit [default: none]
    #[arg(long, value_name = "RATE")]
    upload: Option<String>,
    /// What a gigabyte from this machine costs you, such as 0.02, to show savings as money
    #[arg(long, value_name = "PRICE")]
    price_per_gb: Option<String>,
    /// What to write after a sum of money, such as EUR
    #[arg(long, value_name = "NAME")]
    currency: Option<String>,
    /// The folder for keys, tickets and the index [default: in the platform's data folder]
    #[arg(long, value_name = "DIR")]
    data: Option<PathBuf>,
}

pub(crate) fn run(options: &Options, shutdown: &Shutdown) -> anyhow::Result<()> {
    if !options.folder.is_dir() {
        let folder = options.folder.display();
        return Err(
            UsageError(format!("{folder} is not a folder: name the one with the videos")).into()
        );
    }
    if options.host.is_some() && options.port == 0 {
        return Err(UsageError("--host needs a --port other than 0".into()).into());
    }
    let data = DataDir::locate(options.data.as_deref(), "serve")?;
    options.refuse_to_publish(&data)?;
    options.tls_key.iter().try_for_each(|key| options.refuse_to_publish(key))?;
    let tickets = data.join("tracker").join("tickets");
    let mut flags = options.flags_for(1, &data.join("tracker"));
    flags.extend(options.price_per_gb.iter().map(|price| flag("price-per-gb", price)));
    flags.extend(options.currency.iter().map(|name| flag("currency", name)));
    let mut tracker = Daemon::start("tracker", flags)?;
    // Only a path that exists can be followed to its end.
    options.refuse_to_publish(&data)?;
    let mut flags = options.flags_for(0, &data.join("media-server"));
    flags.extend([flag("ticket", tickets.join("publisher")), flag("library", &options.folder)]);
    flags.extend(options.public.iter().map(|glob| flag("public", glob)));
    flags.extend(options.upload.iter().map(|rate| flag("upload", rate)));
    flags.push("--library-page".into());
    let mut origin = Daemon::start("media-server", flags)?;
    options.explain([origin.ready, tracker.ready], &tickets);
    while !shutdown.is_requested() && tracker.is_running()? && origin.is_running()? {
        thread::sleep(GLANCE);
    }
    Ok(())
}

fn flag(name: &str, value: impl Into<OsString>) -> OsString {
    OsString::from_iter([format!("--{name}=").into(), value.into()])
}

impl Options {
    fn refuse_to_publish(&self, secret: &Path) -> anyhow::Result<()> {
        let (path, folder) = (std::path::absolute(secret)?, self.folder.canonicalize()?);
        let real = path.ancestors().find_map(|it| it.canonicalize().ok());
        if real.is_some_and(|real| real.starts_with(folder)) {
            let words = format!(
                "{} lies in the folder, where its keys would be published: move it",
                secret.display()
            );
            return Err(UsageError(words).into());
        }
        Ok(())
    }

    /// For the daemon that is `offset` ports after the site's.
    fn flags_for(&self, offset: u16, data: &Path) -> Vec<OsString> {
        let port = if self.port == 0 { 0 } else { self.port + offset };
        let address = SocketAddr::new(self.bind, port).to_string();
        let mut flags = vec![flag("data", data), flag("listen", &address), flag("web", &address)];
        flags.push(flag("http", "127.0.0.1:0"));
        flags.extend(self.allow_origin.iter().map(|site| flag("allow-origin", site)));
        flags.extend(self.tls_cert.iter().map(|file| flag("tls-cert", file)));
        flags.extend(self.tls_key.iter().map(|file| flag("tls-key", file)));
        if self.host.is_some() {
            flags.extend([flag("advertise", self.name(port)), flag("web-url", self.url(port))]);
        }
        flags
    }

    fn name(&self, port: u16) -> String {
        let own = || own_addresses((self.bind, port).into()).first().copied();
        match self.host.as_deref().map(|host| (host.trim(), host.trim().parse::<IpAddr>())) {
            Some((_, Ok(ip))) => SocketAddr::new(ip, port).to_string(),
            Some((host, Err(_))) => format!("{host}:{port}"),
            None if self.bind.is_unspecified() => {
                own().unwrap_or((Ipv4Addr::LOCALHOST, port).into()).to_string()
            }
            None => SocketAddr::new(self.bind, port).to_string(),
        }
    }

    fn url(&self, port: u16) -> String {
        format!("{}://{}", if self.tls_cert.is_some() { "https" } else { "http" }, self.name(port))
    }

    fn explain(&self, [origin, tracker]: [Ready; 2], tickets: &Path) {
        let [site, signals] = [origin, tracker].map(|it| it.web.map_or(0, |web| web.port()));
        let (url, tickets) = (self.url(site), tickets.display());
        let embedding = match self.allow_origin.is_empty() {
            true => {
                "For a page of your own, start this with --allow-origin https://YOUR-SITE, and paste:"
            }
            false => "Paste this into a page, with a title's path:",
        };
        let public = match self.public.iter().any(|glob| glob == "**") {
            true => "every title in it".into(),
            false => format!("the titles that match {}", self.public.join(" or ")),
        };
        say(format_args!(
            "The library is at {url}/\n\
             Anybody who can reach it may watch {public}.\n\n\
             {embedding}\n  <iframe src=\"{url}/embed/PATH\" allowfullscreen></iframe>\n\n\
             In a firewall, let in TCP {site} and {signals}, and UDP {} and {}.\n\
             Check it from another machine with a copy of {tickets}/guest:\n  \
             tributary doctor --ticket guest --site {url}\n\n\
             On this machine, the swarm's page is http://{}/ and the server's is http://{}/",
            origin.udp.port(),
            tracker.udp.port(),
            tracker.http,
            origin.http,
        ));
    }
}

/// It stops when this is dropped, and also if this process is killed. Its log is this one's.
struct Daemon {
    name: &'static str,
    child: Child,
    ready: Ready,
}

impl Daemon {
    fn start(name: &'static str, flags: Vec<OsString>) -> anyhow::Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        command.args([name, "--exit-with-stdin"]).args(flags).env_remove("TRIBUTARY_CONFIG");
        let child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut child = child.with_context(|| format!("cannot start the {name}"))?;
        let lines = child.stdout.take().into_iter().flat_map(|it| BufReader::new(it).lines());
        match lines.map_while(Result::ok).find_map(|line| Ready::parse(&line)) {
            Some(ready) => Ok(Self { name, child, ready }),
            None => {
                child.wait().ok();
                bail!(
                    "the {name} has not started, for the reason above; --port chooses other ports"
                )
            }
        }
    }

    /// Fails if it has ended other than by being asked to.
    fn is_running(&mut self) -> anyhow::Result<bool> {
        match self.child.try_wait()? {
            Some(status) if !status.success() => bail!("the {} has ended ({status})", self.name),
            status => Ok(status.is_none()),
        }
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        // Waiting closes its standard input first.
        self.child.wait().ok();
    }
}
