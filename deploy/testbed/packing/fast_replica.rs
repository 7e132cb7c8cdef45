//! Adaptive FastReplica (Lee and de Veciana) at its best: a source gives each receiver a piece,
//! which that receiver sends to all the others. The pieces' sizes are solved for exactly.

use std::collections::VecDeque;

use super::Outcome;
use super::world::{Copies, Transfer, World};
use crate::optimum::{Program, Unsolved};

/// A smaller piece is the solver's rounding.
const LEAST_PIECE: f64 = 1e-6;

/// `bound` is the least time that any method takes.
pub(super) fn run(world: &World, transfers: &[Transfer], bound: f64) -> Result<Outcome, Unsolved> {
    let routes: Vec<_> = (0..world.isps).map(|from| routes_from(world, from)).collect();
    let mut program = Program::default();
    let time = program.variable();
    let (mut spent, mut pieces) = (vec![vec![(time, -1.0)]; world.capacity.len()], Vec::new());
    for transfer in transfers {
        let mut whole = Vec::new();
        // Sources are dealt over the receivers in turn.
        for (&relay, &source) in transfer.receivers.iter().zip(transfer.sources.iter().cycle()) {
            let others = transfer.receivers.iter().filter(|&&other| other != relay);
            let mut copies = Copies::new();
            for (from, to) in others.map(|&other| (relay, other)).chain([(source, relay)]) {
                for &resource in routes[world.isp[from]][world.isp[to]].iter().chain([&from]) {
                    *copies.entry(resource).or_default() += transfer.bits;
                }
            }
            let piece = program.variable();
            for (&resource, bits) in copies.iter().filter(|it| world.capacity[*it.0].is_finite()) {
                spent[resource].push((piece, bits / world.capacity[resource] / bound));
            }
            whole.push((piece, 1.0));
            pieces.push((piece, copies));
        }
        program.at_most(whole.clone(), 1.0);
        program.at_least(whole, 1.0);
    }
    spent.into_iter().filter(|terms| terms.len() > 1).for_each(|it| program.at_most(it, 0.0));
    let (_, shares) = program.solve(&vec![(time, 1.0)])?;
    let mut bits = vec![0.0; world.capacity.len()];
    for (piece, copies) in &pieces {
        copies.iter().for_each(|(&resource, all)| bits[resource] += shares[*piece] * all);
    }
    Ok(Outcome {
        seconds: world.seconds(transfers, &bits),
        trees: pieces.iter().filter(|(piece, _)| shares[*piece] > LEAST_PIECE).count(),
        depth: if transfers.iter().any(|it| it.receivers.len() > 1) { 2 } else { 1 },
        cross_isp: world.cross_isp(transfers, &bits),
    })
}

/// The links on a way of the fewest hops to each ISP. Its receivers cannot choose their senders,
/// so FastReplica alone is given transit through other ISPs.
fn routes_from(world: &World, start: usize) -> Vec<Vec<usize>> {
    let (mut routes, mut queue) = (vec![Vec::new(); world.isps], VecDeque::from([start]));
    while let Some(from) = queue.pop_front() {
        for (&(_, to), &link) in world.links.range((from, 0)..(from + 1, 0)) {
            if to != start && routes[to].is_empty() {
                routes[to] = [&routes[from][..], &[link]].concat();
                queue.push_back(to);
            }
        }
    }
    routes
}
