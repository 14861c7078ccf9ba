//! Which objects have a record, how much room each takes, and which has gone unused for longest.

use std::collections::BinaryHeap;

use floodway_http::budget::Lease;
use floodway_overlay::names::ObjectId;
use foldhash::HashMap;

use super::clock::Stamp;
use super::files::{SHARDS, shard_of};

/// A file takes a whole number of these on most file systems.
const DISK_BLOCK: u64 = 4096;
/// The memory for one object, with the slack of its table.
pub(super) const ENTRY_BYTES: u64 = 64;
/// One look through all objects chooses this fraction of them for eviction.
const BATCH: usize = 32;

#[derive(Clone, Copy, Default)]
pub(super) struct Size {
    blocks: u32,
    files: u32,
}

impl Size {
    pub(super) fn add_file(&mut self, length: u64) {
        let blocks = length.div_ceil(DISK_BLOCK).try_into().unwrap_or(u32::MAX);
        (self.blocks, self.files) = (self.blocks.saturating_add(blocks), self.files + 1);
    }

    pub(super) fn bytes(self) -> u64 {
        u64::from(self.blocks) * DISK_BLOCK
    }
}

#[derive(Clone, Copy)]
struct Entry {
    size: Size,
    /// In seconds.
    used: u32,
}

pub(super) struct Catalog {
    /// `None` for a shard that has not been scanned yet.
    shards: Vec<Option<HashMap<ObjectId, Entry>>>,
    files: u64,
    disk: Lease,
    memory: Lease,
    /// The next to be evicted is last. One that has been used since is skipped.
    victims: Vec<(u32, ObjectId)>,
    /// The last look found no victim, and nothing has changed since that could give one.
    is_exhausted: bool,
}

fn seconds(stamp: Stamp) -> u32 {
    (stamp / 1000).try_into().unwrap_or(u32::MAX)
}

impl Catalog {
    /// The two leases grow and shrink with it.
    pub(super) fn new(disk: Lease, memory: Lease) -> Self {
        Self {
            shards: vec![None; SHARDS],
            files: 0,
            disk,
            memory,
            victims: Vec::new(),
            is_exhausted: false,
        }
    }

    pub(super) fn len(&self) -> u64 {
        self.memory.bytes() / ENTRY_BYTES
    }

    pub(super) fn files(&self) -> u64 {
        self.files
    }

    pub(super) fn is_scanned(&self, shard: usize) -> bool {
        self.shards[shard].is_some()
    }

    pub(super) fn is_complete(&self) -> bool {
        self.shards.iter().all(Option::is_some)
    }

    pub(super) fn note_scanned(&mut self, shard: usize) {
        self.shards[shard].get_or_insert_default();
    }

    /// For when objects that were kept no longer are.
    pub(super) fn look_again(&mut self) {
        self.is_exhausted = false;
    }

    pub(super) fn may_have(&self, object: ObjectId) -> bool {
        self.shards[shard_of(object)].as_ref().is_none_or(|shard| shard.contains_key(&object))
    }

    pub(super) fn objects(&self, shard: usize) -> Vec<ObjectId> {
        self.shards[shard].iter().flat_map(HashMap::keys).copied().collect()
    }

    /// Its shard must have been scanned.
    pub(super) fn insert(&mut self, object: ObjectId, size: Size, used: Stamp) {
        self.is_exhausted &= self.may_have(object);
        self.remove(object);
        let shard = self.shards[shard_of(object)].get_or_insert_default();
        shard.insert(object, Entry { size, used: seconds(used) });
        self.files += u64::from(size.files);
        self.disk.resize(self.disk.bytes() + size.bytes());
        self.memory.resize(self.memory.bytes() + ENTRY_BYTES);
    }

    pub(super) fn remove(&mut self, object: ObjectId) {
        let shard = self.shards[shard_of(object)].as_mut();
        if let Some(Entry { size, .. }) = shard.and_then(|shard| shard.remove(&object)) {
            self.files -= u64::from(size.files);
            self.disk.resize(self.disk.bytes() - size.bytes());
            self.memory.resize(self.memory.bytes() - ENTRY_BYTES);
        }
    }

    /// Returns the object that has gone unused for longest, and when it was used. Hits in memory are
    /// not noted here, so `last_use` is asked about those.
    pub(super) fn oldest(
        &mut self,
        is_kept: impl Fn(ObjectId) -> bool,
        last_use: impl Fn(ObjectId) -> Option<Stamp>,
    ) -> Option<(ObjectId, Stamp)> {
        let mut is_new_batch = false;
        loop {
            while let Some(&(used, object)) = self.victims.last() {
                let shard = self.shards[shard_of(object)].as_mut();
                let entry = shard.and_then(|shard| shard.get_mut(&object));
                if let Some(entry) = entry.filter(|it| it.used == used && !is_kept(object)) {
                    entry.used = used.max(last_use(object).map_or(0, seconds));
                    // If even the oldest are all in use, one of them has to go.
                    if entry.used == used || is_new_batch && self.victims.len() == 1 {
                        return Some((object, u64::from(entry.used) * 1000));
                    }
                }
                self.victims.pop();
            }
            if std::mem::replace(&mut is_new_batch, true) || self.is_exhausted {
                return None;
            }
            self.choose_victims(&is_kept);
        }
    }

    fn choose_victims(&mut self, is_kept: impl Fn(ObjectId) -> bool) {
        let wanted = (self.len() as usize / BATCH).max(BATCH);
        let mut oldest = BinaryHeap::new();
        for (&object, entry) in self.shards.iter().flatten().flatten() {
            let is_older = oldest.len() < wanted || oldest.peek() > Some(&(entry.used, object));
            if is_older && !is_kept(object) {
                oldest.push((entry.used, object));
                if oldest.len() > wanted {
                    oldest.pop();
                }
            }
        }
        self.victims = oldest.into_sorted_vec();
        self.victims.reverse();
        self.is_exhausted = self.victims.is_empty();
    }
}
