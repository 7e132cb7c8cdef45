//! The primal step of the live rate law, after Chen, Ponec, Sengupta, Li and Chou: from budgets to
//! the rates of streams and of trees. `docs/laws/live.md` derives it in these names.

use crate::sort::sort_by_number;

/// Below this, a loss rate is left to requests for repair.
const LEAST_LOSS: f64 = 0.004;

/// A stream in a room.
#[derive(Debug, Clone, Copy)]
pub(super) struct StreamDemand {
    /// Its weight (β).
    pub(super) weight: f64,
    /// The most that it can use.
    pub(super) most: f64,
}

/// What a helper lends to a room.
#[derive(Debug, Clone, Copy)]
pub(super) struct HelperCapacity {
    pub(super) budget: f64,
    /// The upload that costs one unit of utility (1/c).
    pub(super) worth: f64,
}

/// The rate for each unit of weight (w) that gives the most utility. `pool` sums the budgets of
/// the source and its `receivers`.
pub(super) fn level(
    claims: &[StreamDemand],
    pool: f64,
    receivers: usize,
    helpers: &mut [HelperCapacity],
) -> f64 {
    let receivers = receivers.max(1) as f64;
    // A helper spends R copies to save the others R - 1.
    let useful = (receivers - 1.0) / receivers;
    sort_by_number(helpers, |helper| -helper.worth);
    let (mut pool, mut best) = (pool, fill(claims, pool / receivers));
    for helper in helpers {
        pool += helper.budget * useful;
        best = best.max(fill(claims, pool / receivers).min(helper.worth * useful));
    }
    best
}

/// The largest w at which the streams, each at `weight * w` or its most, take at most `total`.
fn fill(claims: &[StreamDemand], mut total: f64) -> f64 {
    let mut claims: Vec<_> = claims.iter().filter(|claim| claim.weight > 0.0).collect();
    sort_by_number(&mut claims, |claim| claim.most / claim.weight);
    let mut weight: f64 = claims.iter().map(|claim| claim.weight).sum();
    for claim in claims {
        if claim.most * weight > claim.weight * total {
            return total / weight;
        }
        (total, weight) = (total - claim.most, weight - claim.weight);
    }
    f64::INFINITY
}

/// Who is asked to relay, in the order in which they are asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Tier {
    Free,
    /// Helpers, the source, and a root whose further copies would cross into the ISP.
    Costly,
    LastResort,
}

/// Splits a stream over trees, given the rate that each could carry. Within a tier all are equally
/// loaded, and a tier gets only what those before it cannot carry. If all fall short, all are
/// overloaded alike. Returns each tree's share (x over z).
pub(super) fn split(rate: f64, offers: &[(Tier, f64)]) -> Vec<f64> {
    let (mut shares, mut left) = (vec![0.0; offers.len()], rate.max(1.0));
    for tier in [Tier::Free, Tier::Costly, Tier::LastResort] {
        let of_tier = |offer: &(Tier, f64)| if offer.0 == tier { offer.1 } else { 0.0 };
        let offered: f64 = offers.iter().map(of_tier).sum();
        let taken = left.min(offered);
        if taken > 0.0 {
            let pairs = shares.iter_mut().zip(offers);
            pairs.for_each(|(share, offer)| *share += taken * of_tier(offer) / offered);
            left -= taken;
        }
    }
    let total = shares.iter().sum::<f64>().max(f64::MIN_POSITIVE);
    shares.into_iter().map(|share| share / total).collect()
}

/// The repair symbols that let a generation of `symbols` survive `loss`, and so many standard
/// `deviations` more.
pub(super) fn repairs(symbols: f64, loss: f64, deviations: f64) -> f64 {
    if loss < LEAST_LOSS {
        return 0.0;
    }
    let lost = symbols * loss / (1.0 - loss.min(0.5));
    lost + deviations * lost.sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rates(budgets: &[f64], weights: &[f64], helpers: &mut [HelperCapacity]) -> Vec<f64> {
        let claims: Vec<_> = budgets
            .iter()
            .zip(weights)
            .map(|(&most, &weight)| StreamDemand { weight, most })
            .collect();
        let level = level(&claims, budgets.iter().sum(), budgets.len() - 1, helpers);
        claims.iter().map(|claim| claim.most.min(claim.weight * level).round()).collect()
    }

    #[test]
    fn a_room_shares_its_uplinks_by_weight_as_far_as_each_source_can_send() {
        assert_eq!(rates(&[256.0, 384.0, 512.0], &[1.0, 1.0, 2.0], &mut []), [144.0, 144.0, 288.0]);
        assert_eq!(rates(&[500.0, 500.0, 100.0], &[1.0; 3], &mut []), [225.0, 225.0, 100.0]);
        assert_eq!(rates(&[500.0, 100.0], &[1.0; 2], &mut []), [500.0, 100.0]);
    }

    #[test]
    fn a_helper_is_used_only_as_far_as_it_pays() {
        let helped = |worth| {
            rates(&[384.0; 3], &[1.0; 3], &mut [HelperCapacity { budget: 384.0, worth }])[0]
        };
        assert_eq!([helped(1e9), helped(420.0), helped(100.0)], [224.0, 210.0, 192.0]);
    }

    #[test]
    fn the_origin_carries_only_what_viewers_and_helpers_cannot() {
        let offers =
            [(Tier::Free, 1.0), (Tier::Free, 3.0), (Tier::Costly, 2.0), (Tier::LastResort, 9.0)];
        assert_eq!(split(2.0, &offers), [0.25, 0.75, 0.0, 0.0]);
        assert_eq!(split(8.0, &offers), [0.125, 0.375, 0.25, 0.25]);
        assert_eq!(split(8.0, &offers[..2]), [0.25, 0.75]);
        assert_eq!(split(8.0, &[(Tier::Free, 0.0)]), [0.0]);
    }
}
