//! Stands in for symbols' content. It follows which ids each block is made of and which of them
//! are wrong, so that spoilt blocks fail their hash and a machine's own mistakes are caught.

use std::collections::{BTreeMap, BTreeSet};

use tributary_control::{BlockRef, LinkId, VerifyResult};
use tributary_wire::{NodeKind, SYMBOL_BYTES};

use super::Simulation;

type Place = (u32, BlockRef);

#[derive(Default)]
pub(super) struct Audit {
    gathered: BTreeMap<Place, Gathered>,
    /// Who spoilt each block, until the true block shows it.
    evidence: BTreeMap<Place, BTreeSet<LinkId>>,
    /// Helpers' shares with wrong symbols in them.
    false_shares: BTreeSet<Place>,
    breaches: Vec<String>,
}

#[derive(Default)]
struct Gathered {
    ids: BTreeSet<u32>,
    needed: usize,
    liars: BTreeSet<LinkId>,
}

impl Audit {
    pub(super) fn abandon(&mut self, place: Place) {
        self.gathered.remove(&place);
    }

    pub(super) fn restart(&mut self, host: u32) {
        self.gathered.retain(|place, _| place.0 != host);
        self.evidence.retain(|place, _| place.0 != host);
    }

    pub(super) fn deepen(&mut self, place: Place, ids: impl Iterator<Item = u32>) {
        let gathered = self.gathered.remove(&place).unwrap_or_default();
        if !gathered.ids.iter().copied().eq(ids) {
            self.breaches.push(format!("helper {} stored other ids than it received", place.0));
        }
        self.false_shares.extend((!gathered.liars.is_empty()).then_some(place));
    }

    pub(super) fn discard(&mut self, place: Place) {
        self.false_shares.remove(&place);
    }
}

impl Simulation<'_> {
    /// Starts to follow symbols' content, which slows the run.
    pub(crate) fn start_audit(&mut self) {
        self.audit = Some(Audit::default());
    }

    /// What would have been a wrong byte, or a block that cannot be decoded.
    pub(crate) fn breaches(&self) -> &[String] {
        self.audit.as_ref().map_or(&[], |audit| &audit.breaches)
    }

    pub(super) fn audit_symbols(
        &mut self,
        end: u32,
        (block, length): (BlockRef, usize),
        ids: impl Iterator<Item = u32>,
        are_spoilt: bool,
    ) {
        let [host, sender] = [end, end ^ 1].map(|end| self.network.ends[end as usize].host);
        let Some(audit) = &mut self.audit else { return };
        let is_wrong = are_spoilt || audit.false_shares.contains(&(sender, block));
        let gathered = audit.gathered.entry((host, block)).or_default();
        gathered.ids.extend(ids);
        gathered.needed = length.div_ceil(SYMBOL_BYTES);
        gathered.liars.extend(is_wrong.then_some(LinkId(end.into())));
    }

    /// What decoding a block gives, with the liars that a true block exposes.
    pub(super) fn audit_block(
        &mut self,
        host: u32,
        block: BlockRef,
    ) -> (VerifyResult, Vec<LinkId>) {
        let (place, kind) = ((host, block), self.hosts[host as usize].kind);
        let Some(audit) = &mut self.audit else { return (VerifyResult::Verified, Vec::new()) };
        let Gathered { ids, needed, liars } = audit.gathered.remove(&place).unwrap_or_default();
        if ids.len() < needed.max(1) || kind != NodeKind::Viewer {
            let (index, count) = (block.index, ids.len());
            audit.breaches.push(format!("peer {host} decoded block {index} from {count} symbols"));
        }
        if liars.is_empty() {
            return (
                VerifyResult::Verified,
                audit.evidence.remove(&place).into_iter().flatten().collect(),
            );
        }
        audit.evidence.entry(place).or_default().extend(liars);
        (VerifyResult::Mismatch, Vec::new())
    }
}
