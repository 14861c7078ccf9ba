//! Finds an object's copies, and knows which have gone unused for longest.
//!
//! The index is cut into shards, so that requests do not all take one lock, and growing or sweeping
//! it delays only some of them. Each shard keeps its own order of use. Eviction compares the times
//! of use to find the oldest of all shards.
//!
//! A copy is on probation until its second use, as in a segmented LRU. So a crawler's pages push
//! out each other, and not what people read.

use std::cmp::Reverse;
use std::hash::BuildHasher;
use std::sync::Arc;

use floodway_http::budget::{Budget, Lease};
use floodway_http::policy::vary::Selector;
use floodway_overlay::names::ObjectId;
use lru::{DefaultHasher, LruCache};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::{CachedResponse, Found, MAX_VARIANTS, Tier};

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

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Segment {
    Protected,
    Probation,
}

/// A shard has one list for each class in each segment.
const LISTS: usize = 8;

fn list(class: BodyClass, segment: Segment) -> usize {
    class as usize * 2 + segment as usize
}

pub(super) struct Index {
    shards: [Mutex<Shard>; SHARDS],
    hasher: DefaultHasher,
    /// Counts the copies on probation in each tier.
    probation: [Arc<Budget>; 2],
}

type Shard = [LruCache<ObjectId, Variants>; LISTS];

/// One URL's copies in one list, the newest first.
struct Variants {
    entries: Vec<Entry>,
    used: Instant,
}

pub(super) struct Entry {
    pub copy: Arc<CachedResponse>,
    _head: Lease,
    _probation: Option<Lease>,
}

impl Entry {
    pub(super) fn new(copy: Arc<CachedResponse>, head: Lease) -> Self {
        Self { copy, _head: head, _probation: None }
    }
}

/// The URL that is next to be evicted from some lists.
pub(super) struct Oldest {
    pub used: Instant,
    pub object: ObjectId,
    list: usize,
}

impl Index {
    pub(super) fn new() -> Self {
        let shard = |_| Mutex::new([(); LISTS].map(|()| LruCache::unbounded()));
        let probation = [(); 2].map(|()| Budget::new(u64::MAX));
        Self { shards: std::array::from_fn(shard), hasher: DefaultHasher::default(), probation }
    }

    fn shard(&self, object: ObjectId) -> &Mutex<Shard> {
        &self.shards[self.hasher.hash_one(object) as usize % SHARDS]
    }

    pub(super) fn find(&self, object: ObjectId, request: Selector<'_>, now: Instant) -> Found {
        let mut shard = self.shard(object).lock();
        let lists = shard.iter_mut().filter(|list| !list.is_empty());
        let held = lists.filter_map(|list| list.get_mut(&object));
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

    /// The object's copies, the newest first. This does not count as using them.
    pub(super) fn peek(&self, object: ObjectId) -> Vec<Arc<CachedResponse>> {
        let shard = self.shard(object).lock();
        let entries = shard.iter().filter_map(|list| list.peek(&object)).flat_map(|it| &it.entries);
        let mut copies = Vec::from_iter(entries.map(|entry| entry.copy.clone()));
        copies.sort_by_key(|copy| Reverse(copy.received));
        copies
    }

    pub(super) fn last_use(&self, object: ObjectId) -> Option<Instant> {
        let shard = self.shard(object).lock();
        shard.iter().filter_map(|list| Some(list.peek(&object)?.used)).max()
    }

    /// The objects that have a copy on probation.
    pub(super) fn on_probation(&self) -> Vec<ObjectId> {
        let mut objects = Vec::new();
        for shard in &self.shards {
            for list in shard.lock().iter().skip(Segment::Probation as usize).step_by(2) {
                objects.extend(list.iter().map(|(&object, _)| object));
            }
        }
        objects
    }

    pub(super) fn bytes_on_probation(&self, tier: Tier) -> u64 {
        self.probation[tier as usize].used()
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
            let is_pinned = entry.copy.body.is_pinned();
            let replaced = kept.iter().any(|Entry { copy: newer, .. }| {
                newer.body.is_same(&entry.copy.body)
                    || !is_pinned
                        && newer.body.is_established()
                        && newer.variant.replaces(&entry.copy.variant)
            });
            let has_room = kept.len() < MAX_VARIANTS || is_pinned;
            if !replaced && !entry.copy.body.is_lost() && has_room {
                kept.push(entry);
            }
        }
        let used = Instant::now();
        for mut entry in kept {
            let copy = &entry.copy;
            let segment = if copy.is_reused() { Segment::Protected } else { Segment::Probation };
            entry._probation = copy.body.as_whole().filter(|_| !copy.is_reused()).map(|body| {
                let tier = if body.is_on_disk() { Tier::Disk } else { Tier::Memory };
                self.probation[tier as usize].force(copy.weight() + body.arrived())
            });
            let list = &mut shard[list(copy.body.class(), segment)];
            let variants = list.get_or_insert_mut(object, || Variants { entries: vec![], used });
            // Most URLs have one copy, and a `Vec` would start with room for four.
            variants.entries.reserve_exact(1);
            variants.entries.push(entry);
        }
    }

    /// Finds the least recently used URL of `classes` in `segments`. One whose body is being written or
    /// read stays, since dropping it would free nothing and cost a fill.
    pub(super) fn oldest(&self, classes: &[BodyClass], segments: &[Segment]) -> Option<Oldest> {
        let is_evictable = |(_, variants): &(&ObjectId, &Variants)| {
            variants.any(|copy| !copy.body.is_in_use() && !must_stay(copy))
        };
        let mut oldest = None::<Oldest>;
        for shard in &self.shards {
            let shard = shard.lock();
            for list in classes.iter().flat_map(|&it| segments.iter().map(move |&of| list(it, of)))
            {
                let is_older = |used| oldest.as_ref().is_none_or(|it| used < it.used);
                let mut older = shard[list].iter().rev().take_while(|(_, it)| is_older(it.used));
                if let Some((&object, variants)) = older.find(is_evictable) {
                    oldest = Some(Oldest { used: variants.used, object, list });
                }
            }
        }
        oldest
    }

    /// Returns how many copies it had. If another thread was quicker, room has been made all the same.
    pub(super) fn evict(&self, Oldest { object, list, .. }: Oldest) -> usize {
        let list = &mut self.shard(object).lock()[list];
        let Some(Variants { entries, .. }) = list.peek_mut(&object) else { return 0 };
        let evicted = entries.extract_if(.., |entry| !must_stay(&entry.copy));
        let evicted = Vec::from_iter(evicted);
        if entries.is_empty() {
            list.pop(&object);
        }
        let on_disk =
            evicted.iter().filter_map(|it| it.copy.body.as_whole()).filter(|it| it.is_on_disk());
        on_disk.for_each(|body| body.release_disk());
        evicted.len()
    }
}

/// A pinned copy may leave the memory, since it is on disk too. A body on disk would go with it.
fn must_stay(copy: &CachedResponse) -> bool {
    copy.body.is_pinned() && copy.body.class() == BodyClass::Disk
}

impl Variants {
    fn any(&self, test: impl Fn(&CachedResponse) -> bool) -> bool {
        self.entries.iter().any(|entry| test(&entry.copy))
    }
}
