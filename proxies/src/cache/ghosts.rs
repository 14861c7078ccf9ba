//! Remembers the objects that were evicted while on probation, as the ghost queues of 2Q and S3-FIFO do.
//!
//! Without this, new pages that together outgrow the probation's share would each be evicted before
//! their second use, for ever, while pages that nobody reads any more kept the rest of the cache.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::names::ObjectId;

/// One object is remembered for each so many bytes of the cache, within these limits.
const BYTES_EACH: u64 = 8 << 10;
const LIMITS: (u64, u64) = (1 << 10, 1 << 18);

/// A table of fingerprints. A new one takes the place of whichever had its slot.
pub(super) struct Ghosts(Box<[AtomicU32]>);

impl Ghosts {
    pub(super) fn new(memory: u64) -> Self {
        Self((0..(memory / BYTES_EACH).clamp(LIMITS.0, LIMITS.1)).map(|_| 0.into()).collect())
    }

    pub(super) fn insert(&self, object: ObjectId) {
        let (slot, fingerprint) = self.find(object);
        slot.store(fingerprint, Relaxed);
    }

    pub(super) fn contains(&self, object: ObjectId) -> bool {
        let (slot, fingerprint) = self.find(object);
        slot.load(Relaxed) == fingerprint
    }

    fn find(&self, object: ObjectId) -> (&AtomicU32, u32) {
        let hash = object.to_u128();
        (&self.0[(hash >> 64) as usize % self.0.len()], hash as u32 | 1)
    }
}
