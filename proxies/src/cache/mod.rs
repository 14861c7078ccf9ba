//! The copies that a node holds: two tiers, each bounded in bytes and least recently used first out.

mod budget;
mod copy;
mod disk;
mod reader;
mod spool;
#[cfg(test)]
mod tests;
mod writer;

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;

use self::budget::{Budget, Lease};
pub(crate) use self::copy::{Copy, detached};
use self::disk::Folder;
pub(crate) use self::spool::{Overflow, Spool};
pub(crate) use self::writer::Writer;
use crate::Disk;
use crate::policy::vary::Selector;

/// Copies of one URL. Past this, a new variant pushes out the oldest.
pub(crate) const MAX_VARIANTS: usize = 32;

/// Larger bodies go to disk, and so do those that would take over a sixteenth of the memory.
const LARGEST_FOR_MEMORY: u64 = 4 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Memory,
    Disk,
}

pub(crate) struct Cache {
    /// By tier, each URL's copies whose bodies are there, the newest first.
    shelves: Mutex<[LruCache<ObjectId, Vec<Entry>>; 2]>,
    memory: Arc<Budget>,
    /// The part of the memory for bodies of several blocks. Slow visitors can hold all of it, and
    /// pages still have the rest.
    bulk: Arc<Budget>,
    folder: Option<Folder>,
    evictions: [AtomicU64; 2],
}

struct Entry {
    copy: Arc<Copy>,
    _head: Lease,
}

/// What the cache has for a request.
pub(crate) enum Found {
    /// The newest copy that suits it, fresh or not.
    Suited(Arc<Copy>),
    /// A copy for other requests, which at least shows how the URL varies.
    OtherVariant(Arc<Copy>),
    Nothing,
}

fn bulk_part(memory: u64) -> u64 {
    memory - memory / 8
}

impl Cache {
    pub(crate) fn new(memory: u64, disk: Option<&Disk>) -> Arc<Self> {
        let folder = disk.and_then(|disk| {
            let path = disk.folder.display();
            let unusable =
                |error: &_| tracing::warn!("cannot use {path}: {error}; caching in memory only");
            Folder::open(disk).inspect_err(unusable).ok()
        });
        let memory = Budget::new(memory);
        Arc::new(Self {
            shelves: Mutex::new([LruCache::unbounded(), LruCache::unbounded()]),
            bulk: memory.part(bulk_part(memory.limit())),
            memory,
            folder,
            evictions: Default::default(),
        })
    }

    /// Evicts what no longer fits. `disk` is as in [`Disk::bytes`].
    pub(crate) fn resize(&self, memory: u64, disk: Option<u64>) {
        self.memory.set_limit(memory);
        self.bulk.set_limit(bulk_part(memory));
        if let Some(folder) = &self.folder {
            folder.budget.set_limit(disk.unwrap_or(folder.default_bytes));
        }
        for tier in [Tier::Memory, Tier::Disk] {
            self.make_room(tier, 0);
        }
    }

    pub(crate) fn find(&self, object: ObjectId, request: Selector<'_>) -> Found {
        let mut shelves = self.shelves.lock();
        let entries = shelves.iter_mut().filter_map(|shelf| shelf.get(&object)).flatten();
        let best = entries
            .filter(|entry| !entry.copy.body.is_lost())
            .map(|entry| (entry.copy.variant.suits(request), &entry.copy))
            .max_by_key(|(suits, copy)| (*suits, copy.received));
        match best {
            Some((true, copy)) => Found::Suited(copy.clone()),
            Some((false, copy)) => Found::OtherVariant(copy.clone()),
            None => Found::Nothing,
        }
    }

    /// Whether any copy of the object passes `test`. This does not count as using it.
    pub(crate) fn has(&self, object: ObjectId, test: impl Fn(&Copy) -> bool) -> bool {
        let shelves = self.shelves.lock();
        shelves
            .iter()
            .filter_map(|shelf| shelf.peek(&object))
            .flatten()
            .any(|entry| test(&entry.copy))
    }

    /// Adds a copy whose body may still be arriving. Returns whether there was room.
    pub(crate) fn insert(&self, object: ObjectId, copy: Arc<Copy>) -> bool {
        let Some(head) = self.make_room(Tier::Memory, copy.weight()) else { return false };
        self.rearrange(object, |entries| entries.push(Entry { copy, _head: head }));
        true
    }

    /// Takes note that one of the object's bodies has ended.
    pub(crate) fn settle(&self, object: ObjectId) {
        self.rearrange(object, |_| {});
    }

    /// Returns how many copies went.
    pub(crate) fn remove(&self, object: ObjectId, unwanted: impl Fn(&Copy) -> bool) -> usize {
        let mut removed = 0;
        self.rearrange(object, |entries| {
            removed = entries.extract_if(.., |entry| unwanted(&entry.copy)).count()
        });
        removed
    }

    /// The same for all objects.
    pub(crate) fn sweep(&self, unwanted: impl Fn(&Copy) -> bool) -> usize {
        let mut removed = Vec::new();
        for shelf in &mut *self.shelves.lock() {
            shelf.retain(|_, entries| {
                removed.extend(entries.extract_if(.., |entry| unwanted(&entry.copy)));
                !entries.is_empty()
            });
        }
        removed.len()
    }

    /// Changes an object's copies, drops those that have become useless, and shelves each of the
    /// others by where its body is. An old copy stays until the one that replaces it is whole.
    fn rearrange(&self, object: ObjectId, change: impl FnOnce(&mut Vec<Entry>)) {
        let mut shelves = self.shelves.lock();
        let mut entries =
            shelves.iter_mut().filter_map(|shelf| shelf.pop(&object)).flatten().collect();
        change(&mut entries);
        entries.sort_by_key(|entry| Reverse(entry.copy.received));
        let mut kept = Vec::<Entry>::new();
        for entry in entries {
            let replaced = kept.iter().any(|Entry { copy: newer, .. }| {
                Arc::ptr_eq(&newer.body, &entry.copy.body)
                    || newer.body.is_complete() && newer.variant.replaces(&entry.copy.variant)
            });
            if !replaced && !entry.copy.body.is_lost() && kept.len() < MAX_VARIANTS {
                kept.push(entry);
            }
        }
        let (disk, memory) = kept.into_iter().partition(|entry| entry.copy.body.is_on_disk());
        for (shelf, mut entries) in shelves.iter_mut().zip::<[Vec<_>; 2]>([memory, disk]) {
            if !entries.is_empty() {
                entries.shrink_to_fit();
                shelf.put(object, entries);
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
            self.evict(tier, |_| true)?;
        }
    }

    /// The same in memory for a body of several blocks. Once those have their part of it, they
    /// push out only each other.
    fn make_room_for_bulk(&self, bytes: u64) -> Option<Lease> {
        loop {
            if let Some(lease) = self.bulk.take(bytes) {
                return Some(lease);
            }
            let is_full = self.bulk.used() + bytes > self.bulk.limit();
            self.evict(Tier::Memory, |copy| !is_full || copy.body.is_bulky())?;
        }
    }

    /// Drops the least recently used URL that has a copy of the right `kind`. One whose body is
    /// being written or read stays, since dropping it would free nothing and cost another fill.
    fn evict(&self, tier: Tier, kind: impl Fn(&Copy) -> bool) -> Option<()> {
        let may_go = |copy: &Copy| kind(copy) && !copy.body.is_in_use();
        let evicted = {
            let shelf = &mut self.shelves.lock()[tier as usize];
            let (&object, _) = shelf
                .iter()
                .rfind(|(_, entries)| entries.iter().any(|entry| may_go(&entry.copy)))?;
            shelf.pop(&object)?
        };
        self.evictions[tier as usize].fetch_add(evicted.len() as u64, Relaxed);
        Some(())
    }

    fn budget(&self, tier: Tier) -> Option<&Arc<Budget>> {
        match tier {
            Tier::Memory => Some(&self.memory),
            Tier::Disk => self.folder.as_ref().map(|folder| &folder.budget),
        }
    }

    fn small_enough_for_memory(&self) -> u64 {
        LARGEST_FOR_MEMORY.min(self.memory.limit() / 16)
    }

    /// The largest body that a tier takes. One of unknown length may have no end, and must not
    /// empty the disk to find that out.
    fn largest(&self, tier: Tier, announced: bool) -> u64 {
        let limit = self.budget(tier).map_or(0, |budget| budget.limit());
        if tier == Tier::Disk && announced { limit } else { limit / 2 }
    }

    pub(crate) fn bytes(&self, tier: Tier) -> u64 {
        self.budget(tier).map_or(0, |budget| budget.used())
    }

    /// `None` for a tier that this node does without.
    pub(crate) fn limit(&self, tier: Tier) -> Option<u64> {
        self.budget(tier).map(|budget| budget.limit())
    }

    pub(crate) fn evictions(&self, tier: Tier) -> u64 {
        self.evictions[tier as usize].load(Relaxed)
    }
}
