//! Pools: the media servers that share one goal for their load, each taking an even part of it.

use tributary_wire::tracker::Pooled;
use tributary_wire::{Hash, NodeKind, PeerId};

use super::Tracker;

impl Tracker {
    pub(super) fn set_pool(&mut self, origin: PeerId, pool: Option<Hash>) {
        if let Some(member) = self.members.get_mut(&origin).filter(|member| member.pool != pool) {
            let old = std::mem::replace(&mut member.pool, pool);
            self.tell_pool(old);
            self.tell_pool(pool);
        }
    }

    /// Tells a pool's servers how many they are.
    pub(super) fn tell_pool(&mut self, pool: Option<Hash>) {
        if pool.is_none() {
            return;
        }
        let is_in = |origin: &PeerId| self.members.get(origin).is_some_and(|it| it.pool == pool);
        let origins: Vec<_> = self.owners(NodeKind::Origin).filter(is_in).collect();
        let servers = origins.len() as u32;
        origins.into_iter().for_each(|origin| self.send(origin, Pooled { servers }));
    }
}
