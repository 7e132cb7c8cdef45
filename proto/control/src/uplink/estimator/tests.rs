//! Stories of an undeclared uplink. In all of them the receivers' clocks are far off and drift.

use super::bench::{Bench, Cross, Load, Trace, high_from};
use super::queue_delay::Reading;
use crate::LinkId;

const CAPACITIES: [f64; 3] = [3e5, 3e6, 2e7];
const SHORT_QUEUE: f64 = 0.025;

/// A sender with a backlog that has had time to settle.
fn settled(capacity: f64, prepare: impl FnOnce(&mut Bench)) -> Bench {
    let mut bench = Bench::new(capacity, 4, Load::Backlogged, capacity as u64);
    prepare(&mut bench);
    bench.run(6);
    bench
}

/// From this second on, at least 95% of what is free is used, with a queue under `queue`.
#[track_caller]
fn assert_full(trace: &Trace, second: usize, queue: f64) {
    let (share, waited) = (trace.share_from(second), high_from(&trace.queue, second));
    assert!((0.95..1.02).contains(&share) && waited < queue, "{share} with a queue of {waited} s");
}

fn set_detours(bench: &mut Bench, seconds: f64) {
    bench.line.receivers.iter_mut().for_each(|receiver| receiver.detour = seconds);
}

#[test]
fn an_uplink_is_found_within_about_two_seconds_and_then_kept_full_with_a_short_queue() {
    for capacity in [3e5, 1e6, 3e6, 1e7, 1e8] {
        for links in [1, 4] {
            let mut bench = Bench::new(capacity, links, Load::Backlogged, 1);
            let milliseconds = bench.ticks_to_find_the_limit();
            assert!((100..2200).contains(&milliseconds), "{capacity} to {links}: {milliseconds}");
            assert_full(&bench.run(20), 2, SHORT_QUEUE);
        }
    }
}

#[test]
fn a_source_that_hears_of_the_budget_late_fills_the_uplink_too() {
    for capacity in [5e5, 1.5e7] {
        assert_full(&Bench::new(capacity, 4, Load::Following(0.3), 1).run(20), 5, SHORT_QUEUE);
    }
}

#[test]
fn the_offset_between_clocks_changes_nothing() {
    let [level, apart] = [0, (1 << 31) + 12_345].map(|offset| {
        let shift = |bench: &mut Bench| {
            bench.line.receivers.iter_mut().for_each(|receiver| receiver.offset += offset);
        };
        settled(3e6, shift).run(8).queue
    });
    assert!(level == apart);
}

#[test]
fn clocks_that_drift_a_tenth_of_a_second_apart_neither_fake_a_queue_nor_hide_one() {
    for drift in [200e-6, -200e-6] {
        let mut bench = settled(1e6, |bench| {
            bench.line.receivers.iter_mut().for_each(|receiver| receiver.drift = drift);
        });
        assert_full(&bench.run(500), 480, SHORT_QUEUE);
    }
}

#[test]
fn a_route_that_grows_or_shrinks_by_30_ms_is_not_taken_for_a_queue() {
    for capacity in CAPACITIES {
        let mut bench = settled(capacity, |_| {});
        for detour in [0.03, 0.0] {
            set_detours(&mut bench, detour);
            assert_full(&bench.run(14), 4, SHORT_QUEUE);
        }
    }
}

#[test]
fn a_queue_on_one_link_is_that_links_own() {
    let mut bench = settled(3e6, |_| {});
    bench.line.receivers[1].detour = 0.08;
    assert_full(&bench.run(2), 0, SHORT_QUEUE);
}

#[test]
fn receivers_that_come_late_do_not_take_the_standing_queue_for_their_base() {
    for capacity in CAPACITIES {
        let mut bench = settled(capacity, |bench| bench.active = 1);
        bench.active = 4;
        assert_full(&bench.run(15), 0, SHORT_QUEUE);
    }
}

#[test]
fn a_sender_that_comes_late_neither_starves_the_first_nor_stacks_a_queue_on_its_queue() {
    for capacity in [1e6, 1e7] {
        let late = Bench::new(capacity, 4, Load::Backlogged, 2);
        let [first, late] = settled(capacity, |_| {}).run_beside(late, 30);
        let shares = [first.share_from(10), late.share_from(10)];
        assert!(shares[0] > 0.3 && shares[1] > 0.1 && shares[0] + shares[1] > 0.95, "{shares:?}");
        assert!(high_from(&first.queue, 10) < 0.04);
    }
}

#[test]
fn five_milliseconds_of_jitter_cost_no_rate() {
    for capacity in [3e5, 3e6, 1e8] {
        assert_full(&settled(capacity, |bench| bench.line.jitter = 0.005).run(15), 0, 0.05);
    }
}

#[test]
fn one_late_report_does_not_pass_for_the_limit() {
    let mut bench = Bench::new(1e8, 1, Load::Bursts(0.01), 1);
    bench.run(3);
    let estimator = bench.uploader.estimator.as_mut().unwrap();
    let calm = estimator.filter.read(bench.now, estimator.capacity).unwrap();
    let late = Reading { queue: 1.5 * estimator.target(), ..calm };
    estimator.step(bench.now, 0.03, late);
    estimator.step(bench.now, 0.03, late);
    assert!(estimator.known.is_none());
    estimator.step(bench.now, 0.03, Reading { sent: bench.now, ..late });
    assert!(estimator.probe_rtt.is_some(), "a second report confirms it");
}

#[test]
fn steady_traffic_gets_its_half_and_gives_it_back_within_four_seconds() {
    for capacity in [3e6, 2e7] {
        let mut bench = settled(capacity, |_| {});
        for share in [0.5, 0.0] {
            bench.cross = Cross::Fixed(share);
            assert_full(&bench.run(14), 4, SHORT_QUEUE);
        }
    }
}

#[test]
fn the_households_tcp_gets_nearly_all_of_the_uplink_whichever_came_first() {
    for capacity in [1e6, 1e7] {
        for mut bench in [settled(capacity, |_| {}), Bench::new(capacity, 4, Load::Backlogged, 3)] {
            bench.cross = Cross::Tcp(2.0);
            let ours = bench.run(40).share_from(5);
            assert!((0.001..0.1).contains(&ours), "{ours} of {capacity}");
            bench.cross = Cross::Fixed(0.0);
            assert_full(&bench.run(20), 10, SHORT_QUEUE);
        }
    }
}

#[test]
fn a_stream_that_comes_in_bursts_and_fits_is_not_held_back() {
    for capacity in CAPACITIES {
        let trace = Bench::new(capacity, 4, Load::Bursts(0.7), 1).run(15);
        assert!((0.69..0.71).contains(&trace.share_from(5)));
        assert!(high_from(&trace.backlog, 5) < 0.08 && high_from(&trace.queue, 5) < 0.05);
    }
}

#[test]
#[ignore = "prints the table in docs/figures.md"]
fn figures() {
    for capacity in [3e5, 1e6, 3e6, 1e7, 1e8] {
        for jitter in [0.0, 0.005] {
            let (mut found, mut share, mut queues) = (0, 1.0f64, Vec::new());
            for (seed, links) in (0..12).zip([1, 2, 4, 9].into_iter().cycle()) {
                let mut bench = Bench::new(capacity, links, Load::Backlogged, seed);
                bench.line.jitter = jitter;
                found = found.max(bench.ticks_to_find_the_limit());
                bench.run(2);
                let trace = bench.run(30);
                share = share.min(trace.share_from(0));
                queues.push(high_from(&trace.queue, 0) * 1e3);
            }
            queues.sort_by(f64::total_cmp);
            let (median, worst) = (queues[6], queues[11]);
            println!(
                "{capacity} bit/s, jitter {jitter} s: found in {found} ms, share {share:.3}, queue {median:.0} ms ({worst:.0})"
            );
        }
    }
}

#[test]
fn congestion_counts_against_the_uplink_only_on_most_links_that_still_answer() {
    for (links, silence, backs_off) in [(0..4, 0.0, true), (0..3, 0.0, false), (0..4, 2.0, false)] {
        let mut bench = Bench::new(1e8, 8, Load::Backlogged, 1);
        bench.run(1);
        let (now, budget) =
            (bench.now.plus_seconds(silence), bench.uploader.estimator.as_mut().unwrap());
        budget.handle_congested(now, &Vec::from_iter(links.clone().map(LinkId)));
        assert_eq!(budget.max_delivered_rate().is_none(), backs_off, "{links:?} after {silence} s");
    }
}
