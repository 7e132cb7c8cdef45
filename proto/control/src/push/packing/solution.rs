//! A packing that is being improved, and the three ways to improve it: new trees, moved branches
//! and moved weight.

use fastrand::Rng;

use super::contacts::{Contacts, edges};
use super::law::{Load, NormExponent, Prices};
use super::problem::{IspLink, Parents, Problem};
use super::tree_builder::TreeBuilder;
use super::{MAX_TREES, law};

/// A tree is tried at this weight or more, so that it can show what it is worth.
const TRIAL_WEIGHT: f64 = 1.0 / 64.0;
/// A lighter tree is not worth its connections.
const LEAST_WEIGHT: f64 = 1.0 / 1024.0;

/// A tree, and the share of its push that it carries.
#[derive(Clone)]
pub(in crate::push) struct Stripe {
    pub(in crate::push) number: usize,
    pub(in crate::push) weight: f64,
    pub(in crate::push) parents: Parents,
    /// The resources that it uses, and the copies that it puts on each (a).
    pub(in crate::push) copies: Vec<(usize, f64)>,
    pub(in crate::push) crossings: f64,
}

impl Stripe {
    pub(in crate::push) fn new(
        problem: &Problem,
        number: usize,
        weight: f64,
        parents: Parents,
    ) -> Self {
        let Load { mut on, mut crossings } = Load::none(problem);
        for (parent, child) in edges(&parents) {
            let way = problem.way(parent, child);
            on[parent] += 1.0;
            crossings += f64::from(way != IspLink::Inside);
            if let IspLink::Limited(link) = way {
                on[link as usize] += 1.0;
            }
        }
        let copies = on.into_iter().enumerate().filter(|used| used.1 > 0.0).collect();
        Self { number, weight, parents, copies, crossings }
    }

    pub(in crate::push) fn add_to(&self, load: &mut Load, share: f64) {
        self.copies.iter().for_each(|&(resource, copies)| load.on[resource] += share * copies);
        load.crossings += share * self.crossings;
    }
}

#[derive(Clone)]
pub(in crate::push) struct Solution<'a> {
    pub(in crate::push) problem: &'a Problem,
    /// Each push's trees.
    pub(in crate::push) stripes: Vec<Vec<Stripe>>,
    pub(super) contacts: Contacts,
}

impl<'a> Solution<'a> {
    pub(in crate::push) fn new(problem: &'a Problem, stripes: Vec<Vec<Stripe>>) -> Self {
        let mut contacts = Contacts::new(problem.hosts());
        stripes.iter().flatten().for_each(|stripe| contacts.add(&stripe.parents));
        Self { problem, stripes, contacts }
    }

    pub(in crate::push) fn load(&self) -> Load {
        self.load_without(None)
    }

    /// The logarithm of its time, with the tolls and the connections.
    pub(in crate::push) fn cost(&self) -> f64 {
        self.load().cost(self.problem) + self.contacts.cost()
    }

    /// Gives a push that has no tree one on top of another, each `taper` times as heavy as the
    /// last. Light trees fill the gaps that heavy ones leave.
    pub(in crate::push) fn plant(
        &mut self,
        push: usize,
        taper: f64,
        sharpness: NormExponent,
        rng: &mut Rng,
    ) {
        let weights = std::iter::successors(Some(1.0), |weight| Some(weight * taper));
        let total: f64 = weights.clone().take(MAX_TREES).sum();
        let (mut load, time) = (self.load(), self.problem.least_time());
        let toll = load.toll(self.problem);
        for (number, weight) in weights.take(MAX_TREES).map(|it| it / total).enumerate() {
            let copy = self.problem.demands[push].size * weight;
            let prices = Prices::new(self.problem, sharpness, load.on.clone(), copy, time, toll);
            let stripe = self.shape(push, number, weight, prices, |tree| tree.grow(rng));
            stripe.add_to(&mut load, copy);
            self.stripes[push].push(stripe);
        }
    }

    /// Finds parents for the receivers that have none, and then lets `change` work on each tree.
    pub(super) fn rework(
        &mut self,
        sharpness: NormExponent,
        mut change: impl FnMut(&mut TreeBuilder),
    ) {
        let (problem, mut load) = (self.problem, self.load());
        for (push, demand) in problem.active() {
            for at in 0..self.stripes[push].len() {
                let (time, toll) = (load.smooth_time(problem, sharpness), load.toll(problem));
                let old = self.stripes[push].remove(at);
                let copy = demand.size * old.weight;
                old.add_to(&mut load, -copy);
                self.contacts.remove(&old.parents);
                let prices = Prices::new(problem, sharpness, load.on.clone(), copy, time, toll);
                let new = self.shape(push, old.number, old.weight, prices, |tree| {
                    tree.adopt(&old.parents);
                    change(tree);
                });
                new.add_to(&mut load, copy);
                self.stripes[push].insert(at, new);
            }
        }
    }

    /// Offers a new tree in the place of each, used or not, and keeps those that lower the cost.
    pub(in crate::push) fn replace(&mut self, sharpness: NormExponent, rng: &mut Rng) {
        for (push, _) in self.problem.active() {
            let others = self.load_without(Some(push));
            for number in 0..MAX_TREES {
                self.offer(push, number, &others, sharpness, rng);
            }
        }
    }

    /// Moves weight between each push's trees, and drops those that are left with next to none.
    pub(in crate::push) fn reweigh(&mut self, sharpness: NormExponent) {
        for (push, demand) in self.problem.active() {
            let (others, stripes) = (self.load_without(Some(push)), &mut self.stripes[push]);
            law::descend(self.problem, sharpness, &others, demand.size, stripes);
            for at in (1..stripes.len()).rev() {
                if let Some(twin) = (0..at).find(|&it| stripes[it].parents == stripes[at].parents) {
                    stripes[twin].weight += std::mem::take(&mut stripes[at].weight);
                }
            }
            for light in stripes.extract_if(.., |stripe| stripe.weight < LEAST_WEIGHT) {
                self.contacts.remove(&light.parents);
            }
            let total: f64 = stripes.iter().map(|stripe| stripe.weight).sum();
            stripes.iter_mut().for_each(|stripe| stripe.weight /= total);
        }
    }

    fn offer(&mut self, push: usize, number: usize, others: &Load, q: NormExponent, rng: &mut Rng) {
        let (problem, size) = (self.problem, self.problem.demands[push].size);
        let at = self.stripes[push].iter().position(|stripe| stripe.number == number);
        let old_weight = at.map_or(0.0, |at| self.stripes[push][at].weight);
        let weight = old_weight.max(TRIAL_WEIGHT);
        let shrink = 1.0 / (1.0 + weight - old_weight);
        let (mut before, mut after) = (others.clone(), others.clone());
        for stripe in &self.stripes[push] {
            stripe.add_to(&mut before, size * stripe.weight);
            if stripe.number != number {
                stripe.add_to(&mut after, size * stripe.weight * shrink);
            }
        }
        let cost = before.smooth_cost(problem, q) + self.contacts.cost();
        let old = at.map(|at| self.stripes[push].remove(at));
        old.iter().for_each(|old| self.contacts.remove(&old.parents));
        let (time, toll) = (before.smooth_time(problem, q), before.toll(problem));
        let copy = size * weight * shrink;
        let prices = Prices::new(problem, q, after.on.clone(), copy, time, toll);
        let new = self.shape(push, number, weight, prices, |tree| {
            tree.grow(rng);
            tree.regraft(0.0, rng);
        });
        new.add_to(&mut after, copy);
        let stripes = &mut self.stripes[push];
        if after.smooth_cost(problem, q) + self.contacts.cost() < cost {
            stripes.push(new);
            stripes.iter_mut().for_each(|stripe| stripe.weight *= shrink);
        } else {
            self.contacts.remove(&new.parents);
            old.iter().for_each(|old| self.contacts.add(&old.parents));
            stripes.extend(old);
        }
    }

    fn shape(
        &mut self,
        push: usize,
        number: usize,
        weight: f64,
        prices: Prices,
        work: impl FnOnce(&mut TreeBuilder),
    ) -> Stripe {
        let demand = &self.problem.demands[push];
        let mut grower = TreeBuilder::new(self.problem, demand, prices, &mut self.contacts);
        work(&mut grower);
        Stripe::new(self.problem, number, weight, grower.finish())
    }

    fn load_without(&self, left_out: Option<usize>) -> Load {
        let mut load = Load::none(self.problem);
        for (push, demand) in self.problem.active().filter(|it| Some(it.0) != left_out) {
            self.stripes[push].iter().for_each(|it| it.add_to(&mut load, demand.size * it.weight));
        }
        load
    }
}
