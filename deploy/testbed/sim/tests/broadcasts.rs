use super::{Fault, LiveReport, SEEDS, simulate};

const AUDIENCE: &str = r#"seconds = 16
[[group]]
name = "source"
count = 1
uplink = "1500kbit"
stream = "500kbit"
[[group]]
name = "viewers"
tunes = "source"
declared = false
"#;
const LITTLE_TO_SPARE: &str =
    "count = 14\nuplink = \"850kbit\"\n[[isp]]\nname = \"a\"\nloss = 0.04";

fn broadcast(scenario: &str, faults: &[(u32, Fault)], seed: u64) -> LiveReport {
    let report = simulate(scenario, faults, seed).live.unwrap();
    assert_eq!(report.altered_packets, 0);
    report
}

#[track_caller]
fn assert_delivers(scenario: &str, faults: &[(u32, Fault)], most_lost: f64, within_ms: usize) {
    for report in SEEDS.map(|seed| broadcast(scenario, faults, seed)) {
        assert!(report.lost_share < most_lost && report.delay_p95_ms.unwrap() < within_ms);
    }
}

#[test]
fn viewers_carry_a_stream_through_loss_and_the_death_of_relays() {
    let faults =
        "[[fault]]\nat = 8\nkill = \"viewers\"\ncount = 2\n[[isp]]\nname = \"a\"\nloss = 0.02";
    assert_delivers(
        &format!("{AUDIENCE}count = 10\nuplink = \"1200kbit\"\n{faults}"),
        &[],
        0.01,
        600,
    );
}

#[test]
fn loss_on_every_link_is_met_before_requests_swamp_the_source() {
    let lossy = r#"seconds = 12
isp = [{ name = "a", delay_ms = 0.2, loss = 0.03 }]
group = [
    { name = "source", count = 1, uplink = "5mbit", stream = "2mbit" },
    { name = "viewers", count = 12, uplink = "3mbit", tunes = "source" },
]"#;
    assert_delivers(lossy, &[], 0.005, 400);
}

#[test]
fn viewers_with_little_to_spare_make_up_for_loss_in_time() {
    assert_delivers(&format!("{AUDIENCE}{LITTLE_TO_SPARE}"), &[], 0.005, 400);
}

#[test]
fn homes_with_jitter_and_loss_are_in_time_on_uplinks_that_they_must_find() {
    let homes = r#"seconds = 14
portal = true
jitter_ms = 4
isp = [{ name = "a", delay_ms = 25, loss = 0.01 }, { name = "b", delay_ms = 25, loss = 0.01 }]
link = [{ between = ["a", "b"], delay_ms = 40, loss = 0.01 }]
group = [
    { name = "source", count = 1, uplink = "2500kbit", stream = "1mbit", declared = false },
    { name = "homes", count = 10, uplink = "1500kbit", tunes = "source", declared = false, router = "cone" },
]"#;
    assert_delivers(homes, &[], 0.0001, 500);
}

#[test]
fn a_root_whose_household_takes_its_uplink_hands_its_group_over() {
    let crowded_out = r#"seconds = 16
portal = true
isp = [{ name = "a" }, { name = "b" }]
cue = [{ at = 5, group = "first", cross = "1100kbit" }]
group = [
    { name = "source", count = 1, isp = "a", uplink = "1200kbit", stream = "500kbit" },
    { name = "first", count = 1, isp = "a", uplink = "1600kbit", tunes = "source", declared = false },
    { name = "later", count = 2, isp = "a", uplink = "3mbit", tunes = "source", start = 3 },
    { name = "far", count = 8, isp = "b", uplink = "1mbit", tunes = "source", start = 1, router = "cone" },
]"#;
    assert_delivers(crowded_out, &[], 0.0001, 1200);
}

#[test]
fn ten_viewers_in_two_offices_take_about_one_copy_into_each() {
    let offices = r#"seconds = 16
portal = true
isp = [{ name = "studio" }, { name = "a" }, { name = "b" }]
group = [
    { name = "source", count = 1, isp = "studio", uplink = "5mbit", stream = "500kbit" },
    { name = "in-a", count = 5, isp = "a", uplink = "2mbit", tunes = "source" },
    { name = "in-b", count = 5, isp = "b", uplink = "2mbit", tunes = "source" },
]"#;
    for report in SEEDS.map(|seed| broadcast(offices, &[], seed)) {
        assert!(report.cross_isp_over_ideal.unwrap() < 1.6 && report.lost_share < 0.001);
    }
}

#[test]
fn the_origin_relays_only_what_viewers_cannot() {
    for seed in SEEDS {
        let relayed = |uplink| {
            let report =
                broadcast(&format!("{AUDIENCE}count = 8\nuplink = \"{uplink}\""), &[], seed);
            assert!(report.lost_share < 0.01);
            report.origin_bytes
        };
        let (strong, weak) = (relayed("2mbit"), relayed("250kbit"));
        assert!(weak > 3_000_000 && strong < weak / 10, "{strong} and {weak}");
    }
}

#[test]
fn a_viewer_whose_line_cannot_carry_the_stream_costs_the_others_nothing() {
    for others in [1, 5] {
        let scenario = format!(
            r#"seconds = 20
group = [
    {{ name = "source", count = 1, uplink = "6mbit", stream = "2mbit", declared = false }},
    {{ name = "strong", count = {others}, uplink = "4mbit", tunes = "source", declared = false }},
    {{ name = "weak", count = 1, uplink = "4mbit", downlink = "700kbit", tunes = "source", start = 5 }},
]"#
        );
        let weak_share = 1.0 / f64::from(others + 1);
        assert_delivers(&scenario, &[], weak_share, 400);
    }
}

#[test]
fn a_relay_cannot_alter_the_stream() {
    assert_delivers(
        &format!("{AUDIENCE}count = 6\nuplink = \"1200kbit\""),
        &[(3, Fault::Lies)],
        0.02,
        1000,
    );
}

#[test]
fn a_relay_cannot_hold_the_stream_up() {
    assert_delivers(
        &format!("{AUDIENCE}count = 6\nuplink = \"1200kbit\""),
        &[(3, Fault::Withholds)],
        0.02,
        1000,
    );
}

#[test]
fn a_large_audience_takes_about_one_copy_into_each_isp() {
    let isps = r#"portal = true
isp = [{ name = "a" }, { name = "b" }, { name = "c" }]
"#;
    let scenario = format!("{isps}{AUDIENCE}count = 72\nuplink = [\"1mbit\", \"2mbit\"]");
    for report in SEEDS.map(|seed| broadcast(&scenario, &[], seed)) {
        assert!(report.cross_isp_over_ideal.unwrap() < 2.0);
        assert!(report.lost_share < 0.01 && report.delay_p95_ms.unwrap() < 800);
    }
}

#[test]
fn a_room_follows_its_optimum_with_short_queues() {
    for seed in SEEDS {
        let (settled, queue_ms) = broadcast("base = \"room-1\"\nscale = 5", &[], seed).worst();
        assert!(settled.unwrap() < 8.0 && queue_ms < 25.0, "{settled:?} s, {queue_ms} ms");
    }
}
