use super::{Fault, LiveReport, audited};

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

fn broadcast(viewers: &str, faults: &[(u32, Fault)]) -> LiveReport {
    let report = audited(&format!("{AUDIENCE}{viewers}"), faults).live.unwrap();
    assert_eq!(report.altered_packets, 0);
    report
}

#[test]
fn viewers_carry_a_stream_through_loss_and_the_death_of_relays() {
    let faults =
        "[[fault]]\nat = 8\nkill = \"viewers\"\ncount = 2\n[[isp]]\nname = \"a\"\nloss = 0.02";
    let report = broadcast(&format!("count = 10\nuplink = \"1200kbit\"\n{faults}"), &[]);
    assert!(report.lost_share < 0.01 && report.delay_p95_ms.unwrap() < 600, "{:?}", report.lines());
}

#[test]
fn loss_on_every_link_is_met_before_requests_swamp_the_source() {
    let lossy = r#"seconds = 12
isp = [{ name = "a", delay_ms = 0.2, loss = 0.03 }]
group = [
    { name = "source", count = 1, uplink = "5mbit", stream = "2mbit" },
    { name = "viewers", count = 12, uplink = "3mbit", tunes = "source" },
]"#;
    let report = audited(lossy, &[]).live.unwrap();
    assert!(
        report.lost_share < 0.005 && report.delay_p95_ms.unwrap() < 400,
        "{:?}",
        report.lines()
    );
}

#[test]
fn the_origin_relays_only_what_viewers_cannot() {
    let relayed = |uplink| {
        let report = broadcast(&format!("count = 8\nuplink = \"{uplink}\""), &[]);
        // Slow uplinks are overloaded until they are found, and the origin is called in.
        assert!(report.lost_share < 0.04, "{:?}", report.lines());
        report.origin_bytes
    };
    let (strong, weak) = (relayed("2mbit"), relayed("250kbit"));
    assert!(weak > 3_000_000 && strong < weak / 10, "{strong} and {weak}");
}

#[test]
fn a_relay_can_neither_alter_the_stream_nor_hold_it_up() {
    // It takes a few seconds to find a liar that is there from the start.
    for fault in [Fault::Lies, Fault::Withholds] {
        let report = broadcast("count = 6\nuplink = \"1200kbit\"", &[(3, fault)]);
        assert!(
            report.lost_share < 0.06 && report.delay_p95_ms.unwrap() < 1000,
            "{fault:?}: {:?}",
            report.lines()
        );
    }
}

#[test]
fn a_large_audience_takes_about_one_copy_into_each_isp() {
    let isps = r#"portal = true
isp = [{ name = "a" }, { name = "b" }, { name = "c" }]
"#;
    let viewers = "count = 72\nuplink = [\"1mbit\", \"2mbit\"]";
    let audience = AUDIENCE.replace("declared = false", "");
    let report = audited(&format!("{isps}{audience}{viewers}"), &[]).live.unwrap();
    assert!(report.cross_isp_over_ideal.unwrap() < 2.0, "{:?}", report.lines());
    assert!(report.lost_share < 0.01 && report.delay_p95_ms.unwrap() < 800, "{:?}", report.lines());
}

#[test]
fn a_room_follows_its_optimum_with_short_queues() {
    let report = audited("base = \"room-1\"\nscale = 5", &[]).live.unwrap();
    let (settled, queue_ms) = report.worst();
    assert!(settled.unwrap() < 8.0 && queue_ms < 25.0, "{settled:?} s, {queue_ms} ms");
}
