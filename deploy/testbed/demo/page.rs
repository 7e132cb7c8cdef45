//! Opens the demo on the tracker's page.

use std::io::{self, IsTerminal};
use std::process::{Command, Stdio};
use std::{env, thread};

use anyhow::Context;
use tributary_daemon::process::say;

use crate::real::{Deployment, TRACKER};

/// Prints the page's address, and shows it to a user who is at a desktop.
pub(super) fn open(deployment: &Deployment) -> anyhow::Result<()> {
    let url = deployment.gateway(TRACKER).context("the tracker is not running")?.url("/")?;
    say(format_args!("\n  See the swarm:              {url}"));
    let chosen = env::var("BROWSER").ok().filter(|program| !program.is_empty());
    if let Some(program) = chosen.as_deref().or(opener()).filter(|_| io::stdout().is_terminal()) {
        let mut command = Command::new(program);
        command.arg(url).stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null());
        // Ctrl-C is for the demo, and must not close a browser that this has started.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        // If no browser starts, the printed address will do.
        thread::Builder::new().spawn(move || command.status())?;
    }
    Ok(())
}

fn opener() -> Option<&'static str> {
    let has_desktop = || ["DISPLAY", "WAYLAND_DISPLAY"].iter().any(|it| env::var_os(it).is_some());
    match env::consts::OS {
        "macos" => Some("open"),
        "windows" => Some("explorer"),
        _ => has_desktop().then_some("xdg-open"),
    }
}
