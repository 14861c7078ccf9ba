//! Makes room in a tier. What has had only one use goes first, and then what has gone unused longest.

use std::sync::atomic::Ordering::Relaxed;

use floodway_http::budget::Lease;

use super::index::{BodyClass, Segment};
use super::{Cache, CachedResponse, Spool, StoredBody, Tier, part_order};

/// Copies on probation are evicted first while they have over this fraction of a tier.
const PROBATION_SHARE: u64 = 4;

impl Cache {
    /// Evicts until `bytes` fit. That fails if fills and slow readers hold all that is left.
    pub(super) fn make_room(&self, tier: Tier, bytes: u64) -> Option<Lease> {
        let budget = self.budget(tier).filter(|budget| bytes <= budget.limit())?;
        loop {
            if let Some(lease) = budget.take(bytes) {
                return Some(lease);
            }
            self.evict(tier, tier.classes())?;
        }
    }

    pub(super) fn make_room_for_head(&self, copy: &CachedResponse) -> Option<Lease> {
        match copy.body {
            StoredBody::Whole(_) => self.make_room(Tier::Memory, copy.weight()),
            StoredBody::Parts(_) => self.make_room_for_overhead(copy.weight()),
        }
    }

    /// Evicts until `bytes` more of `body` fit in memory. Once bulky bodies have used up their part
    /// of the memory, they evict only each other.
    pub(super) fn make_room_for(&self, body: &Spool, bytes: u64) -> Option<Lease> {
        if !body.is_bulky() {
            return self.make_room(Tier::Memory, bytes);
        }
        loop {
            if let Some(lease) = self.bulk.take(bytes) {
                return Some(lease);
            }
            let is_full = self.bulk.used() + bytes > self.bulk.limit();
            self.evict(
                Tier::Memory,
                if is_full { &[BodyClass::Bulk] } else { Tier::Memory.classes() },
            )?;
        }
    }

    /// Evicts a URL of `classes`, a part, or on disk a record.
    pub(super) fn evict(&self, tier: Tier, classes: &[BodyClass]) -> Option<()> {
        let limit = self.limit(tier)?;
        let count = |copies| _ = self.evictions[tier as usize].fetch_add(copies as u64, Relaxed);
        let part = self.part_order.next_to_evict(tier, limit);
        if part.as_ref().is_none_or(|part| part.used.is_some())
            && self.index.bytes_on_probation(tier) > limit / PROBATION_SHARE
            && let Some(url) = self.index.oldest(classes, &[Segment::Probation])
        {
            self.ghosts.insert(url.object);
            count(self.index.evict(url));
            return Some(());
        }
        let url = self.index.oldest(classes, &[Segment::Probation, Segment::Protected]);
        let (url_used, part_used) =
            (url.as_ref().map(|it| Some(it.used)), part.as_ref().map(|it| it.used));
        let is_oldest =
            |used| url_used.into_iter().chain(part_used).all(|other| Some(used) < other);
        let records = self.persistence.as_ref().filter(|_| tier == Tier::Disk);
        match url {
            _ if records.is_some_and(|records| records.evict(self, is_oldest)) => count(1),
            Some(url) if part_used.is_none_or(|used| Some(url.used) < used) => {
                count(self.index.evict(url));
            }
            _ => self.evict_part(part?),
        }
        Some(())
    }

    pub(super) fn evict_part(&self, entry: part_order::Entry) {
        if let (Some(parts), Some(part)) = (entry.parts.upgrade(), entry.part.upgrade()) {
            self.remove_part(&parts, &part);
            part.body.release_disk();
            self.evictions[entry.tier as usize].fetch_add(1, Relaxed);
        }
    }
}
