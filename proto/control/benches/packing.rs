//! Times the push planner, from nothing and after a receiver has left.

#![allow(clippy::disallowed_methods, reason = "a benchmark reads the clock")]

use std::collections::BTreeMap;
use std::time::Instant;

use fastrand::Rng;
use tributary_control::packing::{Network, Push, Resource, pack};
use tributary_wire::Rate;

const RUNS: u64 = 3;
const SOURCE_UPLINK: f64 = 40e6;
const EVEN: &[f64] = &[10e6];
const UNEVEN: &[f64] = &[2e6, 5e6, 10e6, 40e6];

/// Prints the worst of a few runs.
fn measure(receivers: usize, isps: usize, uplinks: &[f64]) {
    let mut worst = [0f64; 5];
    for mut rng in (0..RUNS).map(Rng::with_seed) {
        let (mut network, mut total) = (Network::default(), SOURCE_UPLINK);
        network.limit(Resource::Uplink(0), Rate(SOURCE_UPLINK));
        for host in 1..=receivers {
            let uplink = uplinks[rng.usize(..uplinks.len())];
            network.place(host, host % isps);
            network.limit(Resource::Uplink(host), Rate(uplink));
            total += uplink;
        }
        let mut plan = |first: usize, previous| {
            let pushes = BTreeMap::from([((), Push::new([0], first..=receivers, 1.0))]);
            let began = Instant::now();
            (pack(&network, &pushes, previous, &mut rng), began.elapsed().as_secs_f64() * 1e3)
        };
        let (packing, cold) = plan(1, None);
        let (_, warm) = plan(2, Some(&packing));
        let over_bound = total / receivers as f64 / packing.pushes()[&()].rate.0;
        let figures =
            [cold, warm, over_bound, packing.cross_isp(), packing.largest_degree() as f64];
        worst = std::array::from_fn(|n| worst[n].max(figures[n]));
    }
    let [cold, warm, over_bound, cross_isp, degree] = worst;
    let kind = if uplinks.len() > 1 { "uneven" } else { "even" };
    println!(
        "{receivers} {kind} receivers, {isps} ISPs: {cold:.1} ms cold, {warm:.1} ms warm, \
         {over_bound:.3} of the bound's time, cross-ISP {cross_isp:.2}, degree {degree}"
    );
}

fn main() {
    for (receivers, isps) in [(20, 3), (100, 6), (1000, 1), (1000, 6), (1000, 100)] {
        measure(receivers, isps, EVEN);
        measure(receivers, isps, UNEVEN);
    }
}
