//! Finds an object's copies, and knows which have gone unused for longest.
//!
//! The index is cut into shards, so that requests do not all take one lock, and growing or sweeping
//! it delays only some of them. Each shard keeps its own order of use. Eviction compares the times
//! of use to find the oldest of all shards.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::sync::Arc;

use floodway_http::budget::Lease;
use floodway_http::policy::vary::Selector;
use floodway_overlay::names::ObjectId;
use lru::{DefaultHasher, LruCache};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CachedResponse, Found, MAX_VARIANTS};

const SHARDS: usize = 16;

/// A body's size and tier. Each class has its own order of use, so no eviction has to search.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum BodyClass {
    Small,
    /// In memory, and a block or more in size.
    Bulk,
    Disk,
    /// Never evicted as a whole. The copy goes with its last part.
    Parts,
}

const CLASSES: [BodyClass; 4] =
    [BodyClass::Small, BodyClass::Bulk, BodyClass::Disk, BodyClass::Parts];

pub(super) struct Index {
    shards: [Mutex<Shard>; SHARDS],
    hasher: DefaultHasher,
}

type Shard = [LruCache<ObjectId, Variants>; CLASSES.len()];

/// One URL's copies of one class, the newest first.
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
        let shard = |_| Mutex::new(CLASSES.map(|_| LruCache::unbounded()));
        Self { shards: std::array::from_fn(shard), hasher: DefaultHasher::default() }
    }

    fn shard(&self, object: ObjectId) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(object) as usize % SHARDS]
    }

    pub(super) fn find(&self, object: ObjectId, request: Selector<'_>, now: Instant) -> Found {
        let mut shard = self.shard(object).lock();
        let held = shard.iter_mut().filter_map(|class| class.get_mut(&object));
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
        shard.iter().filter_map(|class| class.peek(&object)).any(|variants| variants.any(&test))
    }

    pub(super) fn sweep(&self, unwanted: impl Fn(&CachedResponse) -> bool) -> usize {
        let sweep = |shard: &Mutex<Shard>| {
            let mut removed = Vec::new();
            for class in &mut *shard.lock() {
                class.retain(|_, Variants { entries, .. }| {
                    removed.extend(entries.extract_if(.., |entry| unwanted(&entry.copy)));
                    !entries.is_empty()
                });
            }
            removed.len()
        };
        self.shards.iter().map(sweep).sum()
    }

    /// Changes an object's copies, drops those that have become useless, and files each of the
    /// others under its class. An old copy stays until the copy that replaces it is complete.
    pub(super) fn rearrange(&self, object: ObjectId, change: impl FnOnce(&mut Vec<Entry>)) {
        let mut shard = self.shard(object).lock();
        let held = shard.iter_mut().filter_map(|class| class.pop(&object));
        let mut entries = held.flat_map(|variants| variants.entries).collect();
        change(&mut entries);
        entries.sort_by_key(|entry| Reverse(entry.copy.received));
        let mut kept = Vec::<Entry>::new();
        for entry in entries {
            let replaced = kept.iter().any(|Entry { copy: newer, .. }| {
                newer.body.is_same(&entry.copy.body)
                    || newer.body.is_established() && newer.variant.replaces(&entry.copy.variant)
            });
            if !replaced && !entry.copy.body.is_lost() && kept.len() < MAX_VARIANTS {
                kept.push(entry);
            }
        }
        let used = Instant::now();
        for entry in kept {
            let class = &mut shard[entry.copy.body.class() as usize];
            let variants = class.get_or_insert_mut(object, || Variants { entries: vec![], used });
            // Most URLs have one copy, and a `Vec` would start with room for four.
            variants.entries.reserve_exact(1);
            variants.entries.push(entry);
        }
    }

    /// Drops the least recently used URL of `classes` if its last use `is_old`, and returns how many
    /// copies it had. A URL whose body is being written or read stays, since dropping it would free
    /// nothing and cost another fill.
    pub(super) fn evict(
        &self,
        classes: &[BodyClass],
        is_old: impl Fn(Instant) -> bool,
    ) -> Option<usize> {
        let is_evictable = |variants: &Variants| variants.any(|copy| !copy.body.is_in_use());
        let mut oldest = None::<(Instant, ObjectId, BodyClass)>;
        for shard in &self.shards {
            let shard = shard.lock();
            for &class in classes {
                let by_age = shard[class as usize].iter().rev();
                let older = |variants: &Variants| oldest.is_none_or(|it| variants.used < it.0);
                let found = by_age.take_while(|it| older(it.1)).find(|it| is_evictable(it.1));
                oldest = found.map(|(&object, variants)| (variants.used, object, class)).or(oldest);
            }
        }
        let (_, object, class) = oldest.filter(|&(used, ..)| is_old(used))?;
        // If another thread was quicker, room has been made all the same.
        let evicted = self.shard(object).lock()[class as usize].pop(&object);
        Some(evicted.map_or(0, |variants| variants.entries.len()))
    }
}

impl Variants {
    fn any(&self, test: impl Fn(&CachedResponse) -> bool) -> bool {
        self.entries.iter().any(|entry| test(&entry.copy))
    }
}
