use super::{Fault, Report, audited};

const PUSH: &str = r#"seconds = 90
portal = true
isp = [{ name = "a" }, { name = "b" }]
origin = { uplink = "6mbit" }
[[title]]
name = "release"
rate = "2mbit"
seconds = 40
download = true
[[group]]
name = "hosts"
count = 10
uplink = "3mbit"
title = "release"
"#;

fn push(more: &str, faults: &[(u32, Fault)]) -> Report {
    let report = audited(&format!("{PUSH}{more}"), faults);
    assert!(report.downloads.iter().all(|it| it.unfinished == 0), "{:?}", report.downloads);
    report
}

#[track_caller]
fn assert_within(times_the_bound: f64, report: &Report) {
    let is_within = |it: &crate::report::Downloads| it.time_over_bound.unwrap() < times_the_bound;
    assert!(report.downloads.iter().all(is_within), "{:?}", report.downloads);
}

#[test]
fn a_push_runs_near_its_bound_with_about_one_copy_between_isps() {
    let undeclared = "base = \"push\"\norigin.declared = false\ngroup.hosts.declared = false";
    for (report, most) in [(push("", &[]), 1.2), (audited(undeclared, &[]), 1.35)] {
        assert_within(most, &report);
        assert!(report.downloads[0].cross_isp_over_ideal.unwrap() < 1.4, "{:?}", report.downloads);
    }
}

#[test]
fn hosts_that_are_placed_late_get_trees_within_their_isps() {
    let report = push("[[fault]]\nat = 0\nkill = \"portal\"\nrestart_after = 2", &[]);
    assert!(report.downloads[0].cross_isp_over_ideal.unwrap() < 2.0, "{:?}", report.downloads);
}

#[test]
fn dead_hosts_and_latecomers_hold_nobody_back() {
    assert_within(1.3, &push("[[fault]]\nat = 8\nkill = \"hosts\"\ncount = 3", &[]));
    let late = "[[group]]\nname = \"late\"\ncount = 2\nuplink = \"3mbit\"\nstart = 8";
    assert_within(1.5, &push(late, &[]));
}

#[test]
fn a_push_outlives_its_tracker_and_a_restart_of_its_lead() {
    assert_within(1.2, &push("[[fault]]\nat = 5\nkill = \"tracker\"", &[]));
    assert_within(2.0, &push("[[fault]]\nat = 5\nkill = \"origin\"\nrestart_after = 1", &[]));
}

#[test]
fn hosts_that_lie_withhold_or_cannot_connect_are_worked_around() {
    use Fault::*;
    for faults in
        [&[(3, Lies)][..], &[(3, Withholds)], &[1, 2, 3, 4].map(|it| (it, RouterIsClosed))]
    {
        assert_within(3.0, &push("", faults));
    }
}

#[test]
fn two_pushes_share_the_origin() {
    let second = r#"[[title]]
name = "second"
rate = "2mbit"
seconds = 40
download = true
[[group]]
name = "others"
count = 10
uplink = "3mbit"
title = "second"
"#;
    assert_within(1.4, &push(second, &[]));
}

#[test]
fn a_premiere_takes_little_more_than_one_copy_from_the_origin() {
    let summary = audited("base = \"premiere\"\ngroup.viewers.count = 10", &[]).summary;
    assert!(summary.origin_share.unwrap() < 0.2 && summary.stall_seconds < 0.5, "{summary:?}");
}
