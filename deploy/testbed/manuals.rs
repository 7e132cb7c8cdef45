//! `tributary manuals`: man pages and shell completions, made from the command lines themselves.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::{Command, CommandFactory};
use clap_complete::Shell;
use tributary_daemon::process::say;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// A folder that man and the shells look under, such as /usr/local/share
    #[arg(value_name = "DIR")]
    share: PathBuf,
}

pub(crate) fn write(Options { share }: &Options) -> anyhow::Result<()> {
    let daemons = [
        tributary_tracker::command(),
        tributary_media_server::command(),
        tributary_isp_portal::command(),
        tributary_peerd::command(),
    ];
    let all = crate::Command::command().after_help(None::<&str>).subcommands(daemons.clone());
    for command in daemons.into_iter().chain([all]) {
        write_one(command, share).with_context(|| {
            format!("cannot write under {}: name a folder that you may write to", share.display())
        })?;
    }
    say(format_args!("man pages and completions are under {}", share.display()));
    Ok(())
}

fn write_one(mut command: Command, share: &Path) -> std::io::Result<()> {
    let folder = |name| fs::create_dir_all(share.join(name)).map(|()| share.join(name));
    clap_mangen::generate_to(command.clone(), folder("man/man1")?)?;
    let name = command.get_name().to_owned();
    for (shell, place, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::write(folder(place)?.join(file), script)?;
    }
    Ok(())
}
