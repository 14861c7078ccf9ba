//! Finds an object's copies, and knows which have gone unused for longest.
//!
//! It is cut into shards, so that no lock is every request's, and so that growing or sweeping it
//! holds up only a part of them. Each shard keeps its own order of use, and the times of use make
//! one order of them all.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::sync::Arc;

use floodway_http::budget::Lease;
use floodway_http::policy::vary::Selector;
use floodway_overlay::ObjectId;
use lru::{DefaultHasher, LruCache};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CachedResponse, Found, MAX_VARIANTS};

const SHARDS: usize = 16;

/// Where a copy's body is. Each has an order of its own, so that no eviction has to search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Shelf {
    Small,
    /// In memory too, in several blocks.
    Bulk,
    Disk,
}

const SHELVES: [Shelf; 3] = [Shelf::Small, Shelf::Bulk, Shelf::Disk];

pub(super) struct Index {
    shards: [Mutex<Shard>; SHARDS],
    hasher: DefaultHasher,
}

type Shard = [LruCache<ObjectId, Variants>; SHELVES.len()];

/// Those of one URL's copies that are on one shelf, the newest first.
struct Variants {
    entries: Vec<Entry>,
    used: Instant,
}

pub(super) struct Entry {
    pub copy: Arc<CachedResponse>,
    pub _head: Lease,
}

impl Index {
    pub(super) fn new() -> Self {
        let shard = |_| Mutex::new(SHELVES.map(|_| LruCache::unbounded()));
        Self { shards: std::array::from_fn(shard), hasher: DefaultHasher::default() }
    }

    fn shard(&self, object: ObjectId) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(object) as usize % SHARDS]
    }

    pub(super) fn find(&self, object: ObjectId, request: Selector<'_>, now: Instant) -> Found {
        let mut shard = self.shard(object).lock();
        let held = shard.iter_mut().filter_map(|shelf| shelf.get_mut(&object));
        let entries = held.flat_map(|variants| {
            variants.used = now;
            &variants.entries
        });
        let best = entries
            .filter(|entry| !entry.copy.body.is_lost())
            .map(|entry| (entry.copy.variant.suits(request), &entry.copy))
            .max_by_key(|(suits, copy)| (*suits, copy.received));
        match best {
            Some((true, copy)) => Found::Match(copy.clone()),
            Some((false, copy)) => Found::OtherVariant(copy.clone()),
            None => Found::Nothing,
        }
    }

    pub(super) fn has(&self, object: ObjectId, test: impl Fn(&CachedResponse) -> bool) -> bool {
        let shard = self.shard(object).lock();
        shard.iter().filter_map(|shelf| shelf.peek(&object)).any(|variants| variants.any(&test))
    }

    pub(super) fn sweep(&self, unwanted: impl Fn(&CachedResponse) -> bool) -> usize {
        let sweep = |shard: &Mutex<Shard>| {
            let mut removed = Vec::new();
            for shelf in &mut *shard.lock() {
                shelf.retain(|_, Variants { entries, .. }| {
                    removed.extend(entries.extract_if(.., |entry| unwanted(&entry.copy)));
                    !entries.is_empty()
                });
            }
            removed.len()
        };
        self.shards.iter().map(sweep).sum()
    }

    /// Changes an object's copies, drops those that have become useless, and shelves each of the
    /// others by where its body is. An old copy stays until the one that replaces it is whole.
    pub(super) fn rearrange(&self, object: ObjectId, change: impl FnOnce(&mut Vec<Entry>)) {
        let mut shard = self.shard(object).lock();
        let held = shard.iter_mut().filter_map(|shelf| shelf.pop(&object));
        let mut entries = held.flat_map(|variants| variants.entries).collect();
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
        let used = Instant::now();
        for entry in kept {
            let shelf = &mut shard[entry.copy.body.shelf() as usize];
            let variants = shelf.get_or_insert_mut(object, || Variants { entries: vec![], used });
            // Most URLs have one copy, and a `Vec` would start with room for four.
            variants.entries.reserve_exact(1);
            variants.entries.push(entry);
        }
    }

    /// Drops the least recently used URL of `shelves`, and says how many copies went with it. One
    /// whose body is being written or read stays, since dropping it would free nothing and cost
    /// another fill.
    pub(super) fn evict(&self, shelves: &[Shelf]) -> Option<usize> {
        let may_go = |variants: &Variants| variants.any(|copy| !copy.body.is_in_use());
        let mut oldest = None::<(Instant, ObjectId, Shelf)>;
        for shard in &self.shards {
            let shard = shard.lock();
            for &shelf in shelves {
                let by_age = shard[shelf as usize].iter().rev();
                let older = |variants: &Variants| oldest.is_none_or(|it| variants.used < it.0);
                let found = by_age.take_while(|it| older(it.1)).find(|it| may_go(it.1));
                oldest = found.map(|(&object, variants)| (variants.used, object, shelf)).or(oldest);
            }
        }
        let (_, object, shelf) = oldest?;
        // If another thread was quicker, room has been made all the same.
        let evicted = self.shard(object).lock()[shelf as usize].pop(&object);
        Some(evicted.map_or(0, |variants| variants.entries.len()))
    }
}

impl Variants {
    fn any(&self, test: impl Fn(&CachedResponse) -> bool) -> bool {
        self.entries.iter().any(|entry| test(&entry.copy))
    }
}
