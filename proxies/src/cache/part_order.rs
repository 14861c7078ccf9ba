//! The order in which parts are evicted: least recently used first.
//!
//! A crawler's downloads, or one of a file that is larger than the cache, would push out all else.
//! So the parts of such files are on probation until they are read a second time, as in a segmented
//! LRU, and go first while they take more than their share.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Weak};

use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Tier;
use super::parts::{Part, PartSet};

/// Parts on probation are evicted first while they have over this fraction of a tier.
const PROBATION_SHARE: u64 = 8;

#[derive(Default)]
pub(super) struct PartOrder {
    tiers: Arc<Mutex<[Segments; 2]>>,
    keys_made: AtomicU64,
}

struct Segments {
    probation: LruCache<u64, Entry>,
    bytes_on_probation: u64,
    protected: LruCache<u64, Entry>,
}

#[derive(Clone)]
pub(super) struct Entry {
    pub parts: Weak<PartSet>,
    pub part: Weak<Part>,
    pub tier: Tier,
    is_pinned: Arc<AtomicBool>,
    /// `None` for a part that goes before anything else.
    pub used: Option<Instant>,
    bytes: u64,
}

/// A part's name in the order, which it leaves when this is dropped.
pub(super) struct PartKey {
    number: u64,
    bytes_read: AtomicU64,
    tiers: Arc<Mutex<[Segments; 2]>>,
}

impl PartOrder {
    pub(super) fn new_key(&self) -> PartKey {
        let number = self.keys_made.fetch_add(1, Relaxed);
        PartKey { number, bytes_read: AtomicU64::new(0), tiers: self.tiers.clone() }
    }

    /// Adds a complete part. `fits` says whether the cache could hold its whole body.
    pub(super) fn insert(&self, parts: &Arc<PartSet>, part: &Arc<Part>, fits: bool) {
        let tier = if part.body.is_on_disk() { Tier::Disk } else { Tier::Memory };
        let (used, bytes) = (Some(Instant::now()), part.length());
        let (weak, is_pinned) = (Arc::downgrade(parts), parts.is_pinned.clone());
        let entry = Entry { parts: weak, part: Arc::downgrade(part), tier, is_pinned, used, bytes };
        let segments = &mut self.tiers.lock()[tier as usize];
        if fits && parts.is_reused.load(Relaxed) || part.is_popular() {
            segments.protected.put(part.key.number, entry);
        } else {
            segments.bytes_on_probation += bytes;
            segments.probation.put(part.key.number, entry);
        }
    }

    /// Returns the part to evict from a tier of `limit` bytes. One that is being read stays, and so
    /// does a pinned one on disk.
    pub(super) fn next_to_evict(&self, tier: Tier, limit: u64) -> Option<Entry> {
        let segments = &self.tiers.lock()[tier as usize];
        let [probation, protected] = [&segments.probation, &segments.protected].map(|segment| {
            let mut by_age = segment.iter().rev().map(|(_, entry)| entry);
            by_age.find(|it| {
                it.part.strong_count() == 1 && !(tier == Tier::Disk && it.is_pinned.load(Relaxed))
            })
        });
        match probation {
            Some(entry) if segments.bytes_on_probation > limit / PROBATION_SHARE => {
                Some(Entry { used: None, ..entry.clone() })
            }
            _ => probation.into_iter().chain(protected).min_by_key(|entry| entry.used).cloned(),
        }
    }
}

impl Part {
    /// Counts a reader who wants `bytes` of it.
    pub(crate) fn note_use(&self, bytes: u64) {
        let key = &self.key;
        key.bytes_read.fetch_add(bytes, Relaxed);
        for segments in key.tiers.lock().iter_mut() {
            if self.is_popular()
                && let Some(entry) = segments.end_probation(key.number)
            {
                segments.protected.put(key.number, entry);
            }
            let Segments { probation, protected, .. } = segments;
            if let Some(entry) = protected.get_mut(&key.number).or(probation.get_mut(&key.number)) {
                entry.used = Some(Instant::now());
            }
        }
    }

    /// Bytes are counted, and not readers, since one visitor may read it in many ranges.
    fn is_popular(&self) -> bool {
        self.key.bytes_read.load(Relaxed) > self.length()
    }
}

impl PartKey {
    pub(super) fn leave_order(&self) {
        for segments in self.tiers.lock().iter_mut() {
            segments.end_probation(self.number);
            segments.protected.pop(&self.number);
        }
    }
}

impl Drop for PartKey {
    fn drop(&mut self) {
        self.leave_order();
    }
}

impl Segments {
    fn end_probation(&mut self, number: u64) -> Option<Entry> {
        self.probation.pop(&number).inspect(|entry| self.bytes_on_probation -= entry.bytes)
    }
}

impl Default for Segments {
    fn default() -> Self {
        let (probation, protected) = (LruCache::unbounded(), LruCache::unbounded());
        Self { probation, bytes_on_probation: 0, protected }
    }
}
