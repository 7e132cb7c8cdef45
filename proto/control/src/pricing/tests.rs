use tributary_wire::pricing::PriceRequest;
use tributary_wire::{Number, Time};

use super::*;

const GOAL: Rate = Rate(1e6);

fn portal(weight: f64) -> Portal {
    let mut portal = Portal::default();
    portal.set_goal(Some(Goal::new(GOAL, Weight::Relative(weight))), 1.0);
    portal
}

/// Runs rounds in which each peer uses what it wants, or else its allowance.
fn run(portal: &mut Portal, seconds: std::ops::Range<u32>, wants: &[f64]) -> Vec<f64> {
    let (mut allowance, mut used) = (f64::INFINITY, Vec::new());
    for second in seconds {
        used = wants.iter().map(|want| want.min(allowance)).collect();
        let usages =
            used.iter().zip(wants).map(|(&used, &want)| (Rate(used), used < want)).collect();
        let round = PriceRequest {
            planned: Rate(wants.iter().sum()),
            reach: GOAL,
            lift: Number(1.0),
            usages,
            ..PriceRequest::default()
        };
        allowance = portal
            .handle_round(Time::ZERO.plus_seconds(second.into()), &round)
            .allowance
            .map_or(f64::INFINITY, |it| it.0);
    }
    used
}

#[test]
fn a_hard_goal_is_shared_out_evenly_and_what_one_leaves_goes_to_the_others() {
    let mut portal = portal(0.0);
    let used = run(&mut portal, 0..40, &[1e5, 2e6, 9e6]);
    assert!(
        used[0] == 1e5 && used[1] == used[2] && (4.45e5..4.55e5).contains(&used[1]),
        "{used:?}"
    );
    assert_eq!(portal.status().state, GoalState::Rationed);
}

#[test]
fn a_soft_goal_holds_nobody_back() {
    let mut portal = portal(1.0);
    assert_eq!(run(&mut portal, 0..40, &[2e6, 9e6]), [2e6, 9e6]);
    assert_eq!(portal.status().state, GoalState::Binding);
}

#[test]
fn a_price_does_not_wind_up_however_long_its_goal_cannot_be_met() {
    let mut portal = portal(0.0);
    run(&mut portal, 0..3600, &[9e6]);
    assert_eq!(portal.status().surcharge, Price(4.0));
    assert_eq!(run(&mut portal, 3600..3630, &[3e5]), [3e5]);
    assert_eq!(portal.status().state, GoalState::Met);
}

#[test]
fn a_weight_is_a_share_of_its_goal_or_a_rate() {
    for (text, weight) in [("0", 0.0), ("0.5", 5e5), ("300kbit", 3e5)] {
        assert_eq!(Goal::new(GOAL, text.parse().unwrap()).weight, Rate(weight));
    }
    assert!(["-1", "NaN", "inf", "heavy"].iter().all(|text| text.parse::<Weight>().is_err()));
}
