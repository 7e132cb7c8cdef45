//! Which hosts are connected because a tree joins them, and what their connections cost.

use super::MAX_TREES;
use super::problem::Parents;

/// A connection for every edge of every tree is worth about this much of the time, so the number
/// of connections only breaks ties.
const WORTH: f64 = 0.004;
/// A connection costs twice as much between hosts with this many each, which keeps hubs small.
const CROWD: f64 = 16.0;

#[derive(Clone)]
pub(super) struct Contacts {
    /// For each host, the others, and the number of trees in which either is the other's parent.
    of: Vec<Vec<(usize, u32)>>,
    unit: f64,
}

impl Contacts {
    pub(super) fn new(hosts: usize) -> Self {
        Self { of: vec![Vec::new(); hosts], unit: WORTH / (MAX_TREES * hosts.max(1)) as f64 }
    }

    pub(super) fn of(&self, host: usize) -> impl Iterator<Item = usize> {
        self.of[host].iter().map(|contact| contact.0)
    }

    pub(super) fn are_joined(&self, a: usize, b: usize) -> bool {
        self.of(b).any(|other| other == a)
    }

    /// What a new connection between two hosts adds to [`Self::cost`].
    pub(super) fn price(&self, a: usize, b: usize) -> f64 {
        self.unit * (1.0 + (self.of[a].len() + self.of[b].len() + 1) as f64 / (2.0 * CROWD))
    }

    pub(super) fn cost(&self) -> f64 {
        let degrees = self.of.iter().map(|others| others.len() as f64);
        self.unit * degrees.map(|degree| degree * (0.5 + degree / (4.0 * CROWD))).sum::<f64>()
    }

    pub(super) fn largest_degree(&self) -> usize {
        self.of.iter().map(Vec::len).max().unwrap_or_default()
    }

    pub(super) fn join(&mut self, a: usize, b: usize) {
        for (host, other) in [(a, b), (b, a)] {
            match self.of[host].iter_mut().find(|contact| contact.0 == other) {
                Some(contact) => contact.1 += 1,
                None => self.of[host].push((other, 1)),
            }
        }
    }

    pub(super) fn part(&mut self, a: usize, b: usize) {
        for (host, other) in [(a, b), (b, a)] {
            let contacts = &mut self.of[host];
            if let Some(at) = contacts.iter().position(|contact| contact.0 == other) {
                contacts[at].1 -= 1;
                if contacts[at].1 == 0 {
                    contacts.swap_remove(at);
                }
            }
        }
    }

    pub(super) fn add(&mut self, tree: &Parents) {
        edges(tree).for_each(|(parent, child)| self.join(parent, child));
    }

    pub(super) fn remove(&mut self, tree: &Parents) {
        edges(tree).for_each(|(parent, child)| self.part(parent, child));
    }
}

/// Each parent and child.
pub(super) fn edges(tree: &Parents) -> impl Iterator<Item = (usize, usize)> {
    tree.iter().enumerate().filter_map(|(child, parent)| Some(((*parent)?, child)))
}
