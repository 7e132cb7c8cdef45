//! A host's place in one title's trees: whom it hears, whom it feeds, and what it sends as a source.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tributary_wire::push::{Route, Stripe};
use tributary_wire::tracker::Contact;
use tributary_wire::{NodeKind, PeerId, SYMBOL_BYTES, Time, TitleId, TreeHeader};

use crate::push::packing::MAX_TREES;
use crate::trees::TreeContext;
use crate::uplink::Priority;
use crate::{BlockRef, DatagramSink};

const MAX_PLANS: usize = 6;
/// Stripes whose block cannot be read are given up after this, or beyond this many.
const UNREAD_SECONDS: f64 = 2.0;
const MAX_STRIPES: usize = 4096;

#[derive(Debug)]
pub(super) struct Relay {
    me: (PeerId, NodeKind),
    title: TitleId,
    priority: Priority,
    /// Oldest first.
    plans: VecDeque<Plan>,
    /// Since when there has been no link to each host that a plan names.
    unlinked: BTreeMap<u32, Time>,
    stripes: VecDeque<(Stripe, Time)>,
}

#[derive(Debug)]
struct Plan {
    flow: u32,
    hosts: BTreeMap<u32, Contact>,
    /// By tree: the parent, and the children.
    branches: BTreeMap<u8, (Option<u32>, Vec<PeerId>)>,
    used: Time,
}

impl Relay {
    pub(super) fn new(me: (PeerId, NodeKind), title: TitleId, priority: Priority) -> Self {
        let (plans, unlinked, stripes) = Default::default();
        Self { me, title, priority, plans, unlinked, stripes }
    }

    pub(super) fn add_route(&mut self, now: Time, route: Route) {
        let hosts: BTreeMap<_, _> = route.hosts.into_iter().collect();
        let branches = route.branches.into_iter().take(MAX_TREES).map(|mut branch| {
            branch.children.sort_unstable();
            branch.children.dedup();
            let children = branch.children.iter().filter_map(|child| Some(hosts.get(child)?.peer));
            (branch.tree, (branch.parent, children.collect()))
        });
        let branches = branches.collect();
        self.plans.drain(..(self.plans.len() + 1).saturating_sub(MAX_PLANS));
        self.plans.push_back(Plan { flow: route.flow, hosts, branches, used: now });
    }

    pub(super) fn carries(&self, flow: u32) -> bool {
        self.plans.iter().any(|plan| plan.flow == flow)
    }

    /// Keeps the links that the plans need. Returns the newest plan if it has all of its own.
    pub(super) fn connect(&mut self, cx: &mut TreeContext) -> Option<u32> {
        let (now, (me, kind)) = (cx.now, self.me);
        let newest = self.plans.back()?.flow;
        self.plans.retain(|it| {
            it.flow == newest || now.seconds_since(it.used) < cx.tuning.push.drain_seconds
        });
        let before = std::mem::take(&mut self.unlinked);
        for plan in &self.plans {
            for (&number, contact) in &plan.hosts {
                let since = before.get(&number).copied().unwrap_or(now);
                let is_my_turn = contact.kind == NodeKind::Origin
                    || me < contact.peer
                    || now.seconds_since(since) > cx.tuning.push.both_dial_seconds;
                let dials = plan.flow == newest && kind != NodeKind::Origin && is_my_turn;
                if cx.pin(contact, dials).is_none() && plan.flow == newest {
                    self.unlinked.insert(number, since);
                }
            }
        }
        self.unlinked.is_empty().then_some(newest)
    }

    pub(super) fn unreached(&self, cx: &TreeContext) -> Vec<u32> {
        let overdue = self
            .unlinked
            .iter()
            .filter(|it| cx.now.seconds_since(*it.1) > cx.tuning.push.unreached_seconds);
        overdue.map(|it| *it.0).collect()
    }

    /// Passes a symbol on if it comes from its tree's parent, and returns that parent's number.
    pub(super) fn forward(
        &mut self,
        cx: &mut TreeContext,
        from: PeerId,
        header: TreeHeader,
        symbol: &Bytes,
    ) -> Option<u32> {
        let plan = self.plans.iter_mut().rfind(|plan| plan.flow == header.flow)?;
        let parent = plan.branches.get(&header.tree)?.0?;
        plan.hosts.get(&parent).filter(|parent| parent.peer == from)?;
        plan.send(cx, self.priority, header, symbol);
        Some(parent)
    }

    /// Takes on symbols to send as a source.
    pub(super) fn queue(&mut self, now: Time, stripes: &[Stripe]) {
        let room = MAX_STRIPES.saturating_sub(self.stripes.len());
        self.stripes.extend(stripes.iter().take(room).map(|&stripe| (stripe, now)));
    }

    pub(super) fn is_waiting_for_disk(&self) -> bool {
        !self.stripes.is_empty()
    }

    /// Sends the stripes whose blocks are in memory. `blocks` is the title's number of them.
    pub(super) fn send_stripes(
        &mut self,
        cx: &mut TreeContext,
        blocks: u32,
        sink: &mut impl DatagramSink,
    ) {
        let (now, block) = (cx.now, |index| BlockRef { title: self.title, index });
        while let Some(&(stripe, since)) = self.stripes.front() {
            let is_wanted = stripe.block < blocks && now.seconds_since(since) < UNREAD_SECONDS;
            let plan = self.plans.iter_mut().rfind(|plan| plan.flow == stripe.flow);
            if let Some(plan) = plan.filter(|_| is_wanted) {
                let Some(content) = sink.content(block(stripe.block)) else { return };
                if stripe.first_id == 0 && stripe.block + 1 < blocks {
                    sink.content(block(stripe.block + 1));
                }
                let symbols = content.chunks(SYMBOL_BYTES).zip(0..).skip(stripe.first_id.into());
                for (symbol, id) in symbols.take(stripe.count.into()) {
                    let Stripe { flow, tree, block, .. } = stripe;
                    let header = TreeHeader { flow, tree, block, id, symbols: 0 };
                    plan.send(cx, self.priority, header, &content.slice_ref(symbol));
                }
            }
            self.stripes.pop_front();
        }
    }
}

impl Plan {
    fn send(
        &mut self,
        cx: &mut TreeContext,
        priority: Priority,
        header: TreeHeader,
        symbol: &Bytes,
    ) {
        self.used = cx.now;
        for &child in self.branches.get(&header.tree).into_iter().flat_map(|branch| &branch.1) {
            if let Some(link) = cx.links.link(child) {
                cx.send(priority, link, header, symbol);
            }
        }
    }
}
