//! Writes settings from the environment and the config file into the command line, so that clap
//! parses and cross-checks them all alike.

use std::error::Error;
use std::ffi::OsString;
use std::path::PathBuf;

use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};

use super::config_file;
use crate::process::UsageError;
use crate::text::suggestion;

/// Parses `args` over `environment` over the config file. The error is a [`clap::Error`], a
/// [`UsageError`] or a [`crate::text::FileError`].
pub(crate) fn layer<T: clap::Parser>(
    mut args: Vec<OsString>,
    environment: impl Fn(&str) -> Option<OsString>,
) -> anyhow::Result<(T, ArgMatches)> {
    let command = T::command();
    // A required flag may yet come from a lower layer, so this pass only sees what was typed.
    let typed = command.clone().ignore_errors(true).try_get_matches_from(&args)?;
    let environment = |name: &str| environment(name).filter(|value| !value.is_empty());
    let config = typed.try_get_one::<PathBuf>("config").ok().flatten().cloned();
    let config = config.or_else(|| environment("TRIBUTARY_CONFIG").map(PathBuf::from));
    let file = config.map(|path| config_file::read(&path, &command)).transpose()?;

    let mut flags = flags_in_use(&command, &typed);
    let mut added = Vec::new();
    for flag in flags.iter_mut().filter(|flag| !flag.set) {
        let name = format!("TRIBUTARY_{}", flag.long.to_uppercase().replace('-', "_"));
        if let Some(value) = environment(&name) {
            let words = words_from_variable(flag.arg, value)
                .map_err(|cause| UsageError(format!("{name} in the environment: {cause}")))?;
            added.push((flag.leads, words));
            flag.set = true;
        }
    }
    for flag in flags.iter().filter(|flag| !flag.set) {
        let words = file.as_ref().and_then(|file| file.get(flag.long));
        added.extend(words.map(|words| (flag.leads, words.clone())));
    }
    for (leads, words) in added {
        let end = args.iter().position(|arg| arg == "--").unwrap_or(args.len());
        let place = if leads { end.min(1) } else { end };
        args.splice(place..place, words);
    }
    let matches = T::command().try_get_matches_from(args)?;
    Ok((T::from_arg_matches(&matches)?, matches))
}

struct Flag<'a> {
    arg: &'a Arg,
    long: &'a str,
    /// Whether a higher layer gave it a value.
    set: bool,
    /// Whether it has to come before the subcommand.
    leads: bool,
}

/// The flags of the command and of the subcommands that were typed.
fn flags_in_use<'a>(command: &'a Command, typed: &ArgMatches) -> Vec<Flag<'a>> {
    let inner = typed.subcommand().and_then(|(name, typed)| {
        command.find_subcommand(name).map(|inner| flags_in_use(inner, typed))
    });
    let flag = |(long, arg): (&'a str, &'a Arg)| Flag {
        arg,
        long,
        set: typed.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine),
        leads: inner.is_some() && !arg.is_global_set(),
    };
    let mut flags: Vec<_> = settings_of(command).map(flag).collect();
    flags.extend(inner.into_iter().flatten());
    flags
}

/// The flags of `command` itself that a lower layer may set, with their long names.
pub(super) fn settings_of(command: &Command) -> impl Iterator<Item = (&str, &Arg)> {
    let named = command.get_arguments().filter_map(|arg| Some((arg.get_long()?, arg)));
    named.filter(|(long, _)| !matches!(*long, "config" | "help" | "version"))
}

pub(super) fn takes_a_list(arg: &Arg) -> bool {
    matches!(arg.get_action(), ArgAction::Append)
}

fn words_from_variable(arg: &Arg, value: OsString) -> Result<Vec<OsString>, String> {
    let values = match value.to_str() {
        Some(list) if takes_a_list(arg) => list.split(',').map(|item| item.trim().into()).collect(),
        _ => vec![value],
    };
    let words: Result<Vec<_>, _> = values.into_iter().map(|value| words_for(arg, value)).collect();
    Ok(words?.concat())
}

/// The words that give `arg` this value on a command line, or why it cannot have it.
pub(super) fn words_for(arg: &Arg, value: OsString) -> Result<Vec<OsString>, String> {
    let long = arg.get_long().unwrap_or_default();
    let text = value.to_string_lossy();
    let mut word = OsString::from(format!("--{long}"));
    if !arg.get_action().takes_values() {
        return match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(vec![word]),
            "false" | "no" | "off" | "0" => Ok(Vec::new()),
            _ => Err(format!("\"{text}\" is not valid for {long}: write true or false")),
        };
    }
    word.push("=");
    word.push(&value);
    let alone = Arg::new("value")
        .long(long.to_owned())
        .value_parser(arg.get_value_parser().clone())
        .value_delimiter(arg.get_value_delimiter())
        .ignore_case(arg.is_ignore_case_set());
    let parsed =
        Command::new("check").no_binary_name(true).arg(alone).try_get_matches_from([&word]);
    let Err(error) = parsed else { return Ok(vec![word]) };
    let choices = arg.get_possible_values();
    let cause = match error.source() {
        _ if text.trim().is_empty() => "give it a value, or leave it out".into(),
        Some(cause) => cause.to_string(),
        None if choices.is_empty() => error.kind().to_string(),
        None => suggestion(&text, choices.iter().map(|choice| choice.get_name())),
    };
    // Some parsers quote the value themselves.
    if cause.contains(&format!("\"{text}\"")) {
        return Err(cause);
    }
    Err(format!("\"{text}\" is not valid for {long}: {cause}"))
}
