//! The copies that a node holds, in memory and on disk. Each of these two tiers is bounded in bytes,
//! and evicts what was least recently used.
//!
//! - `response` is one copy, and `index` finds it. `tags` reads the tags that a purge can name.
//! - `body` is a copy's body: one spool, or the `parts` of a large file, each of which is a spool.
//!   `part_order` says which part is evicted next.
//! - A `spool` is a run of bytes that a `writer` fills and any number of `reader`s read. They choose
//!   between memory and `disk`, so the rest of the crate does not know where a body is stored.
//! - `compression` makes other codings of a body, and keeps them beside it.
//! - `blobs` keeps bodies that belong to no response, such as the files of a release.

mod blobs;
mod body;
mod compression;
mod disk;
mod index;
mod part_order;
mod parts;
mod reader;
mod response;
mod spool;
mod tags;
#[cfg(test)]
mod tests;
mod writer;

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::body::memfd::Memfd;
use floodway_http::budget::{Budget, Lease};
use floodway_http::descriptors::quotas;
use floodway_http::policy::vary::Selector;
use floodway_overlay::names::ObjectId;
use tokio::time::Instant;

pub(crate) use self::body::StoredBody;
use self::compression::Compressor;
use self::disk::Folder;
use self::index::{BodyClass, Entry, Index};
use self::part_order::PartOrder;
pub(crate) use self::parts::{Located, PART_ALIGNMENT, Part, PartSet, PartWriter};
pub(crate) use self::response::{CachedResponse, prepare_for_hits};
use self::spool::Storage;
pub(crate) use self::spool::{Overflow, Spool};
pub(crate) use self::tags::{Tags, has_tag};
pub(crate) use self::writer::Writer;
use crate::settings::Disk;

/// Copies of one URL. Past this, a new variant pushes out the oldest.
pub(crate) const MAX_VARIANTS: usize = 32;

/// Larger bodies go to disk, and so do those that would take over a sixteenth of the memory.
const LARGEST_FOR_MEMORY: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Memory,
    Disk,
}

impl Tier {
    fn classes(self) -> &'static [BodyClass] {
        match self {
            Self::Memory => &[BodyClass::Small, BodyClass::Bulk],
            Self::Disk => &[BodyClass::Disk],
        }
    }
}

/// The copies that a node holds.
pub struct Cache {
    index: Index,
    part_order: PartOrder,
    memory: Arc<Budget>,
    /// The part of the memory for bodies of a block or more. Even if slow visitors hold all of this
    /// part, pages still have the rest.
    bulk: Arc<Budget>,
    /// The part of the memory for keeping track of parts.
    part_overheads: Arc<Budget>,
    /// Counts the bodies that are in a [`Memfd`], since each takes a descriptor.
    memfds: Arc<Budget>,
    folder: Option<Folder>,
    evictions: [AtomicU64; 2],
    compressor: Compressor,
}

/// What the cache has for a request.
pub(crate) enum Found {
    /// The newest copy of the request's variant, fresh or not.
    Match(Arc<CachedResponse>),
    /// A copy for other requests, which at least shows how the URL varies.
    OtherVariant(Arc<CachedResponse>),
    Nothing,
}

fn bulk_part(memory: u64) -> u64 {
    memory - memory / 8
}

fn overhead_part(memory: u64) -> u64 {
    memory / 8
}

impl Cache {
    pub(crate) fn new(memory: u64, disk: Option<&Disk>) -> Arc<Self> {
        let folder = disk.map(Folder::open);
        let memory = Budget::new(memory);
        Arc::new(Self {
            index: Index::new(),
            part_order: PartOrder::default(),
            part_overheads: memory.part(overhead_part(memory.limit())),
            memfds: Budget::new(quotas().memfds as u64),
            bulk: memory.part(bulk_part(memory.limit())),
            memory,
            folder,
            evictions: Default::default(),
            compressor: Compressor::new(),
        })
    }

    /// Evicts what no longer fits. `disk` is as in [`Disk::bytes`].
    pub(crate) fn resize(&self, memory: u64, disk: Option<u64>) {
        self.memory.set_limit(memory);
        self.bulk.set_limit(bulk_part(memory));
        self.part_overheads.set_limit(overhead_part(memory));
        if let Some(folder) = &self.folder {
            folder.budget.set_limit(disk.unwrap_or(folder.default_bytes));
        }
        for tier in [Tier::Memory, Tier::Disk] {
            self.make_room(tier, 0);
        }
    }

    pub(crate) fn find(&self, object: ObjectId, request: Selector<'_>, now: Instant) -> Found {
        self.index.find(object, request, now)
    }

    /// Whether any copy of the object passes `test`. This does not count as using it.
    pub(crate) fn has(&self, object: ObjectId, test: impl Fn(&CachedResponse) -> bool) -> bool {
        self.index.has(object, test)
    }

    /// Whether this node could give another node a fresh and complete copy.
    pub fn has_fresh(&self, object: ObjectId) -> bool {
        let now = Instant::now();
        self.has(object, |copy| copy.is_fresh(now) && copy.body.is_complete())
    }

    /// Whether there is a copy, fresh or not, that is no error and has at most `bytes`.
    pub fn has_copy_within(&self, object: ObjectId, bytes: u64) -> bool {
        self.has(object, |copy| {
            copy.status.as_u16() < 400 && copy.body.length().is_some_and(|length| length <= bytes)
        })
    }

    /// Adds a copy whose body may still be arriving. Returns whether there was room.
    pub(crate) fn insert(&self, object: ObjectId, copy: Arc<CachedResponse>) -> bool {
        let Some(head) = self.make_room_for_head(&copy) else { return false };
        self.index.rearrange(object, |entries| entries.push(Entry { copy, _head: head }));
        true
    }

    /// Replaces an object's copies in one step. A held copy that `is_later` stays instead.
    pub(crate) fn replace(
        &self,
        object: ObjectId,
        copies: Vec<Arc<CachedResponse>>,
        is_later: impl Fn(&CachedResponse) -> bool,
    ) {
        let entry = |copy: Arc<CachedResponse>| {
            Some(Entry { _head: self.make_room_for_head(&copy)?, copy })
        };
        let mut new = Vec::from_iter(copies.into_iter().filter_map(entry));
        self.index.rearrange(object, |held| {
            held.retain(|entry| is_later(&entry.copy));
            new.retain(|new| {
                !held.iter().any(|later| later.copy.variant.replaces(&new.copy.variant))
            });
            held.append(&mut new);
        });
    }

    pub(crate) fn copies(&self, object: ObjectId) -> Vec<Arc<CachedResponse>> {
        let mut copies = Vec::new();
        self.index.rearrange(object, |all| copies.extend(all.iter().map(|it| it.copy.clone())));
        copies
    }

    /// Must be called when one of the object's bodies has ended. It drops the copies that this makes
    /// useless.
    pub(crate) fn settle(&self, object: ObjectId) {
        self.index.rearrange(object, |_| {});
    }

    /// Removes the object's `unwanted` copies, and returns how many.
    pub(crate) fn remove(
        &self,
        object: ObjectId,
        unwanted: impl Fn(&CachedResponse) -> bool,
    ) -> usize {
        let mut removed = 0;
        self.index.rearrange(object, |entries| {
            removed = entries.extract_if(.., |entry| unwanted(&entry.copy)).count()
        });
        removed
    }

    /// Removes the `unwanted` copies of all objects, and returns how many.
    pub(crate) fn sweep(&self, unwanted: impl Fn(&CachedResponse) -> bool) -> usize {
        self.index.sweep(unwanted)
    }

    /// Makes the object's copies that were fetched before `moment` stale, from the time that `from`
    /// returns. That is called only for a copy that was not outdated yet. Returns how many were not.
    pub(crate) fn outdate(
        &self,
        object: ObjectId,
        moment: Instant,
        from: impl Fn() -> Instant,
    ) -> usize {
        let copies = self.copies(object);
        copies.iter().filter(|copy| copy.fetched < moment && copy.outdate(&from)).count()
    }

    /// Like [`Self::outdate`], for the copies of all objects that are `named`.
    pub(crate) fn outdate_all(
        &self,
        named: impl Fn(&CachedResponse) -> bool,
        from: impl Fn() -> Instant,
    ) -> usize {
        let outdated = Cell::new(0);
        self.index.sweep(|copy| {
            outdated.update(|count| count + usize::from(named(copy) && copy.outdate(&from)));
            false
        });
        outdated.get()
    }

    /// Counts a hit on a socket without TLS. A body with several such hits moves to a [`Memfd`],
    /// from which it is sent without copying. If that fails, it is tried again when the count wraps.
    pub(crate) fn note_plain_hit(&self, body: &Spool) {
        if body.small.get().is_none()
            && let Some(blocks) = body.due_for_memfd()
        {
            // A body with a reader is not evicted to make room for itself.
            let _reader = body.state.subscribe();
            let leases = self.memfds.take(1).and_then(|file| {
                Some([file, self.make_room_for(body, Memfd::weight(body.arrived()))?])
            });
            if let Some(Ok(memfd)) = leases.map(|leases| Memfd::new(&blocks, leases)) {
                body.state.send_modify(|state| state.storage = Storage::Memfd(memfd));
            }
        }
    }

    /// Evicts until `bytes` fit. That fails if fills and slow readers hold all that is left.
    fn make_room(&self, tier: Tier, bytes: u64) -> Option<Lease> {
        let budget = self.budget(tier).filter(|budget| bytes <= budget.limit())?;
        loop {
            if let Some(lease) = budget.take(bytes) {
                return Some(lease);
            }
            self.evict(tier, tier.classes())?;
        }
    }

    fn make_room_for_head(&self, copy: &CachedResponse) -> Option<Lease> {
        match copy.body {
            StoredBody::Whole(_) => self.make_room(Tier::Memory, copy.weight()),
            StoredBody::Parts(_) => self.make_room_for_overhead(copy.weight()),
        }
    }

    /// Evicts until `bytes` more of `body` fit in memory. Once bulky bodies have used up their part
    /// of the memory, they evict only each other.
    fn make_room_for(&self, body: &Spool, bytes: u64) -> Option<Lease> {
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

    /// Evicts a URL of `classes`, or a part, whichever has gone unused for longer.
    fn evict(&self, tier: Tier, classes: &[BodyClass]) -> Option<()> {
        let part = self.part_order.next_to_evict(tier, self.limit(tier)?);
        let is_older = |used| part.as_ref().is_none_or(|part| Some(used) < part.used);
        match self.index.evict(classes, is_older) {
            Some(copies) => drop(self.evictions[tier as usize].fetch_add(copies as u64, Relaxed)),
            None => self.evict_part(part?),
        }
        Some(())
    }

    fn evict_part(&self, entry: part_order::Entry) {
        if let (Some(parts), Some(part)) = (entry.parts.upgrade(), entry.part.upgrade()) {
            self.remove_part(&parts, &part);
            self.evictions[entry.tier as usize].fetch_add(1, Relaxed);
        }
    }

    fn budget(&self, tier: Tier) -> Option<&Arc<Budget>> {
        match tier {
            Tier::Memory => Some(&self.memory),
            Tier::Disk => self.folder.as_ref().map(|folder| &folder.budget),
        }
    }

    pub(crate) fn small_enough_for_memory(&self) -> u64 {
        LARGEST_FOR_MEMORY.min(self.memory.limit() / 16)
    }

    /// The largest body that a tier takes. A body of unknown length may have no end, and must
    /// not evict the whole disk before that shows.
    fn largest(&self, tier: Tier, announced: bool) -> u64 {
        let limit = self.budget(tier).map_or(0, |budget| budget.limit());
        if tier == Tier::Disk && announced { limit } else { limit / 2 }
    }

    /// The most that either tier holds of one body of stated length.
    pub(crate) fn largest_body(&self) -> u64 {
        self.largest(Tier::Memory, true).max(self.largest(Tier::Disk, true))
    }

    pub(crate) fn holds_all_of(&self, length: u64) -> bool {
        length <= self.largest_body()
    }

    pub(crate) fn bytes(&self, tier: Tier) -> u64 {
        self.budget(tier).map_or(0, |budget| budget.used())
    }

    /// `None` for a tier that this node does without.
    pub(crate) fn limit(&self, tier: Tier) -> Option<u64> {
        self.budget(tier).map(|budget| budget.limit())
    }

    /// The bytes used and the bytes allowed, first in memory and then on disk.
    pub fn usage(&self) -> [Option<[u64; 2]>; 2] {
        [Tier::Memory, Tier::Disk].map(|tier| Some([self.bytes(tier), self.limit(tier)?]))
    }

    pub(crate) fn evictions(&self, tier: Tier) -> u64 {
        self.evictions[tier as usize].load(Relaxed)
    }
}
