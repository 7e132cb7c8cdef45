//! Settings as a daemon with subcommands sees them.

use std::fs;
use std::path::Path;

use tributary_wire::{PeerId, Rate, Role, Secret, Ticket};

use super::*;

#[derive(Debug, clap::Parser)]
struct Flags {
    #[command(flatten)]
    common: CommonFlags,
    #[arg(long, global = true)]
    ticket: Option<String>,
    #[arg(long, global = true)]
    upload: Option<Rate>,
    #[arg(long, global = true)]
    allow_origin: Vec<String>,
    #[arg(long, global = true)]
    helper: bool,
    #[arg(long, default_value_t = 1.0)]
    weight: f64,
    #[command(subcommand)]
    job: Option<Job>,
}

#[derive(Debug, PartialEq, clap::Subcommand)]
enum Job {
    Get {
        path: String,
        #[arg(long)]
        output: PathBuf,
    },
}

fn layered(line: &str, variables: &[(&str, &str)], file: &str) -> anyhow::Result<Flags> {
    let folder = tempfile::tempdir()?;
    let config = folder.path().join("peerd.toml");
    fs::write(&config, file)?;
    let word = |word| if word == "CONFIG" { config.clone().into() } else { From::from(word) };
    let variable = |name: &str| variables.iter().find(|v| v.0 == name).map(|v| word(v.1));
    layer(line.split(' ').map(word).collect(), variable).map(|parsed| parsed.0)
}

fn ticket() -> Ticket {
    let addresses = vec!["192.0.2.1:8471".into()];
    Ticket { tracker: PeerId([7; 32]), addresses, role: Role::Viewer, secret: Secret([9; 16]) }
}

#[test]
fn a_flag_beats_the_environment_which_beats_the_file_on_either_side_of_a_subcommand() {
    let file = "upload = '1mbit'\nhelper = true";
    let variables = [("TRIBUTARY_UPLOAD", "2mbit"), ("TRIBUTARY_HELPER", "false")];
    for line in [
        "peerd --config CONFIG FLAG",
        "peerd --config CONFIG FLAG get a --output b",
        "peerd get a --output b FLAG --config CONFIG",
    ] {
        let bare = line.replace(" FLAG", "");
        let seen = |line: &str, variables| {
            layered(line, variables, file).map(|flags| (flags.upload, flags.helper)).unwrap()
        };
        assert_eq!(seen(&bare, &[]), (Some(Rate(1e6)), true));
        assert_eq!(seen(&bare, &variables), (Some(Rate(2e6)), false));
        let typed = line.replace("FLAG", "--upload 3mbit --helper");
        assert_eq!(seen(&typed, &variables), (Some(Rate(3e6)), true));
    }
}

#[test]
fn a_file_gives_lists_numbers_required_flags_and_paths_beside_it() {
    let file = "Allow_Origin = ['a', 'b']\nweight = 2\noutput = 'out'\nticket = 'viewer'";
    let flags = layered("peerd get -- -a", &[("TRIBUTARY_CONFIG", "CONFIG")], file).unwrap();
    assert_eq!((flags.allow_origin, flags.weight), (vec!["a".into(), "b".into()], 2.0));
    let Some(Job::Get { path, output }) = flags.job else { panic!("no subcommand") };
    assert!(path == "-a" && output.is_absolute());
    assert_eq!(Path::new(&flags.ticket.unwrap()), output.with_file_name("viewer"));

    let file = format!("ticket = '{}'\noutput = 'unused'", ticket().to_text());
    let flags = layered("peerd --config CONFIG", &[("TRIBUTARY_ALLOW_ORIGIN", "a, b")], &file);
    let flags = flags.unwrap();
    assert_eq!((flags.ticket, flags.allow_origin.len()), (Some(ticket().to_text()), 2));
}

#[test]
fn a_bad_setting_says_where_it_came_from() {
    for (file, expected) in [
        ("\nuplod = 1", "line 2: unknown key \"uplod\": the nearest valid one is \"upload\""),
        ("\n\nupload = 3000", "line 3: \"3000\" has no unit"),
        ("helper = 'maybe'", "line 1: \"maybe\" is not valid for helper"),
        ("http = ['a']", "line 1: http takes a single value"),
        ("[peerd]\nhelper = true", "no sections"),
        ("allow-origin = 'a'\nallow_origin = 'b'", "line 2: \"allow_origin\" is set twice"),
    ] {
        let message = layered("peerd --config CONFIG", &[], file).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
    let error = layered("peerd", &[("TRIBUTARY_HTTP", "80")], "").unwrap_err();
    assert!(error.to_string().starts_with("TRIBUTARY_HTTP in the environment: \"80\""));
    for line in ["peerd get a", "peerd --nope get a", "peerd --http", "peerd get --help"] {
        let error = layered(line, &[("TRIBUTARY_TICKET", "secret")], "").unwrap_err();
        assert!(error.is::<clap::Error>() && !error.to_string().contains("secret"));
    }
}

#[test]
fn an_advertised_address_needs_a_reachable_host_and_a_port() {
    for good in ["example.org:1", "192.0.2.1:8471", "[2001:db8::1]:8471"] {
        assert_eq!(host_and_port(good).as_deref(), Ok(good));
    }
    for bad in ["example.org", "a:0", ":1", "2001:db8::1", "http://a:1", "0.0.0.0:1", "a b:1"] {
        assert!(host_and_port(bad).is_err(), "{bad}");
    }
}

#[test]
fn a_ticket_is_read_from_text_or_a_file_and_never_echoed() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("viewer");
    let text = ticket().to_text();
    let message = |arg| read_ticket(arg).unwrap_err().to_string();
    assert!(message(path.to_str()).contains("no such file"));
    assert!(message(Some("tributary/viewer")).contains("no such file"));
    assert!(message(None).contains("--ticket"));
    fs::write(&path, format!("\u{feff}{text}\r\n")).unwrap();
    assert_eq!(read_ticket(path.to_str()).unwrap(), ticket());
    assert_eq!(read_ticket(Some(&text)).unwrap(), ticket());
    assert!(message(Some(&text[..60])).contains("cut short"));
    for damaged in [&text[..60], &text[3..]] {
        assert!(!message(Some(damaged)).contains(&text[20..40]));
    }
}
