use super::*;

const SMALL: &str = r#"seconds = 30
[[title]]
name = "film"
rate = "1mbit"
seconds = 60
[[group]]
name = "viewers"
count = 4
uplink = "1mbit"
"#;

fn read(text: &str) -> Result<Scenario, FileError> {
    Scenario::read("a", &TomlFile::from_text("a.toml", text))
}

#[test]
fn a_mistake_gets_its_file_line_and_cause() {
    let cases = [
        ("lifetim = 3", "line 10: unknown key \"lifetim\": the nearest valid one is \"lifetime\""),
        ("storage = [\"1GB\", 5]", "line 10: \"5\" has no unit"),
        ("title = \"flim\"", "line 10: there is no [[title]] named \"flim\": write one of film"),
        ("gap = nan", "line 10: NaN is out of range"),
        ("tick = { values = [1], weights = [1, 2] }", "line 10: there are 1 values and 2 weights"),
        ("role = \"helper\"", "line 7: helpers need a disk"),
        (
            "[[group]]\nname = \"a\"\ncount = 1\nuplink = \"1mbit\"\nroom = \"b\"",
            "line 11: nobody else is in",
        ),
        ("[tuning.fetch]\nwindow = 1", "line 11: unknown key \"window\""),
        ("[tuning]\nfetch.window_seconds = -1", "line 10: tuning.fetch.window_seconds is too far"),
        ("arrive_every = 1e-9", "line 7: over 20000 peers"),
        ("[[fault]]\nat = 1\nkill = \"server\"", "line 12: there is no [[group]] named \"server\""),
    ];
    for (extra, expected) in cases {
        let message = read(&format!("{SMALL}{extra}")).unwrap_err().to_string();
        assert!(message.starts_with(&format!("a.toml, {expected}")), "{message}");
    }
    let variant = read("base = \"crowd\"\nchoking = false\nscale = -1").unwrap_err();
    assert_eq!(variant.line, Some(3));
}

#[test]
fn a_setting_reaches_any_key_and_is_blamed_for_its_mistake() {
    let set = |settings: [&str; 2]| read(SMALL).unwrap().with(&settings.map(String::from));
    let plan = set(["group.viewers.uplink=3mbit", "scale=2"]).unwrap().plan(1);
    assert_eq!((plan.peers[0].uplink.0, plan.titles[0].rate.0), (6e6, 2e6));
    let message = set(["scale=2", "secs=3"]).unwrap_err().0;
    assert!(message.starts_with("--set secs=3: unknown key"), "{message}");
}

#[test]
fn settings_of_one_section_of_the_tuning_add_up() {
    let settings =
        ["tuning.fetch.open_blocks=7", "tuning.fetch.window_seconds=1"].map(String::from);
    let tuning = read(SMALL).unwrap().with(&settings).unwrap().plan(1).tuning;
    assert_eq!((tuning.fetch.open_blocks, tuning.fetch.window_seconds), (7, 1.0));
    assert_eq!(tuning.live, tributary_tuning::Tuning::DEFAULT.live);
}

#[test]
fn every_built_in_scenario_loads_and_says_what_it_shows() {
    assert!(Scenario::catalogue().unwrap().iter().all(|(_, about)| !about.is_empty()));
}

#[test]
fn viewers_come_and_go_alike_with_and_without_helpers() {
    let [with, without] = ["churn", "churn-no-helpers"].map(|name| {
        let plan = Scenario::load(name).unwrap().plan(3);
        let of_viewer = |&(at, step)| {
            let (peer, watches) = match step {
                Step::Stop(peer) => (peer, None),
                Step::Watch { peer, title, position } => (peer, Some((title, position))),
                _ => return None,
            };
            let member = &plan.peers[peer];
            (member.role == Role::Viewer).then(|| (at, member.name.clone(), watches))
        };
        plan.timeline.iter().filter_map(of_viewer).collect::<Vec<_>>()
    });
    assert!(with.len() > 200 && with == without);
}

#[test]
fn a_restarted_viewer_resumes_where_it_would_have_been() {
    let fault = "[[fault]]\nat = 10\nkill = \"viewers\"\ncount = 1\nrestart_after = 5";
    let plan = read(&format!("{SMALL}{fault}")).unwrap().plan(1);
    assert!(matches!(plan.timeline.last(), Some((15.0, Step::Watch { position: 15.0, .. }))));
}
