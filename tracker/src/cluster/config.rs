//! What makes several trackers one deployment: its key, the tickets' secrets, and their addresses.
//!
//! Redis and each data folder hold a copy. Merging copies in any order gives the same config, so
//! either side can restore the other.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use tributary_wire::{Role, Secret};

pub(super) const VERSION: u8 = 1;
/// A tracker renews its entry this often, and one that has not for a day is no longer named.
const RENEWAL_SECONDS: u64 = 3600;
const ABSENCE_SECONDS: u64 = 24 * 3600;
/// What a ticket has room for.
const MAX_ADDRESS_BYTES: usize = 4096;

/// Each tracker's addresses, and when it was last there in Unix seconds.
pub(super) type Roll = BTreeMap<Vec<String>, u64>;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct ClusterConfig {
    pub(super) seed: [u8; 32],
    /// Each with when it replaced a revoked one.
    pub(super) secrets: Vec<(Role, Secret, u64)>,
    pub(super) roll: Roll,
}

impl ClusterConfig {
    /// Takes what is newer in another copy.
    pub(super) fn merge(&mut self, other: &Self) {
        for own in &mut self.secrets {
            let is_newer = |it: &&(Role, Secret, u64)| (it.2, it.1.0) > (own.2, own.1.0);
            if let Some(newer) = other.secrets.iter().find(|it| it.0 == own.0).filter(is_newer) {
                *own = *newer;
            }
        }
        for (addresses, &seen) in &other.roll {
            let own = self.roll.entry(addresses.clone()).or_default();
            *own = seen.max(*own);
        }
    }

    /// Notes that a tracker is at `addresses`, and drops those that have long been away.
    pub(super) fn attend(&mut self, addresses: &[String], now: u64) {
        let seen = self.roll.entry(addresses.to_vec()).or_default();
        if now.saturating_sub(*seen) >= RENEWAL_SECONDS {
            *seen = now;
        }
        let mut newest: Vec<_> = std::mem::take(&mut self.roll).into_iter().collect();
        newest.sort_by_key(|entry| Reverse(entry.1));
        let mut bytes = 0;
        let stays = |(addresses, seen): &(Vec<String>, u64)| {
            bytes += addresses.iter().map(|address| address.len() + 2).sum::<usize>();
            bytes <= MAX_ADDRESS_BYTES && now.saturating_sub(*seen) < ABSENCE_SECONDS
        };
        self.roll = newest.into_iter().take_while(stays).collect();
    }

    /// Every tracker's addresses, as a ticket lists them.
    pub(super) fn addresses(&self) -> Vec<String> {
        self.roll.keys().cloned().collect::<Vec<_>>().join(&String::new())
    }
}

#[cfg(test)]
mod tests {
    use tributary_wire::{PeerId, Ticket};

    use super::*;

    const NOW: u64 = 1_800_000_000;

    fn config(secret: u8, revoked: u64, address: &str) -> ClusterConfig {
        let secrets = vec![(Role::Viewer, Secret([secret; 16]), revoked)];
        let mut config = ClusterConfig { seed: [1; 32], secrets, roll: Roll::new() };
        config.attend(&[address.into()], NOW);
        config
    }

    #[test]
    fn a_revocation_and_every_tracker_survive_a_merge_either_way() {
        let (old, new) = (config(9, 0, "a:1"), config(2, NOW, "b:1"));
        for (mut merged, other) in [(old.clone(), &new), (new.clone(), &old)] {
            merged.merge(other);
            assert_eq!(merged.secrets, new.secrets);
            assert_eq!(merged.addresses(), ["a:1", "", "b:1"]);
        }
    }

    #[test]
    fn a_tracker_that_has_been_away_for_a_day_is_no_longer_named() {
        let mut config = config(1, 0, "a:1");
        config.attend(&["b:1".into()], NOW + ABSENCE_SECONDS - 1);
        assert_eq!(config.roll.len(), 2);
        config.attend(&["b:1".into()], NOW + ABSENCE_SECONDS);
        assert_eq!(config.addresses(), ["b:1"]);
    }

    #[test]
    fn a_ticket_names_the_newest_trackers_that_fit() {
        let mut config = config(1, 0, "a:1");
        (1..1000).for_each(|n| config.attend(&[format!("tracker-{n}.example:8471")], NOW + n));
        let (tracker, role, secret) = (PeerId([1; 32]), Role::Viewer, Secret([1; 16]));
        let ticket = Ticket { tracker, addresses: config.addresses(), role, secret };
        assert!(ticket.addresses.contains(&"tracker-999.example:8471".into()));
        assert_eq!(ticket.to_text().parse(), Ok(ticket));
    }
}
