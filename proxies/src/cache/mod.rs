//! The copies that a node holds, in memory and on disk. Each of these two tiers is bounded in bytes.
//!
//! - `response` is one copy, and `index` finds it. `tags` reads the tags that a purge can name.
//! - `body` is a copy's body: one spool, or the `parts` of a large file, each of which is a spool.
//!   `part_order` says which part is evicted next.
//! - A `spool` is a run of bytes that a `writer` fills and any number of `reader`s read. They choose
//!   between memory and `disk`, so the rest of the crate does not know where a body is stored.
//! - `body_file` is a spool's file, with its `checksums`.
//! - `eviction` makes room in either tier, and `ghosts` remembers what went too soon.
//! - `persistence` writes copies to disk, and brings them back after an eviction or a restart.
//! - `mirrored` pins the copies of a mirror.
//! - `removal` drops and outdates copies in both tiers. A `ban` names them by a prefix or a tag.
//! - `compression` makes other codings of a body, and keeps them beside it.
//! - `blobs` keeps bodies that belong to no response, such as the files of a release.

mod ban;
mod blobs;
mod body;
mod body_file;
mod checksums;
mod compression;
mod disk;
mod eviction;
mod ghosts;
mod index;
mod mirrored;
mod part_order;
mod parts;
mod persistence;
mod reader;
mod removal;
mod response;
mod spool;
mod tags;
#[cfg(test)]
mod tests;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::body::memfd::Memfd;
use floodway_http::budget::Budget;
use floodway_http::descriptors::quotas;
use floodway_http::policy::vary::Selector;
use floodway_overlay::names::ObjectId;
use parking_lot::Mutex;
use tokio::time::Instant;

pub(crate) use self::ban::Ban;
pub(crate) use self::body::StoredBody;
use self::compression::Compressor;
use self::disk::Folder;
use self::ghosts::Ghosts;
use self::index::{BodyClass, Entry, Index};
use self::mirrored::Mirrored;
use self::part_order::PartOrder;
pub(crate) use self::parts::{Located, PART_ALIGNMENT, Part, PartSet, PartWriter};
use self::persistence::Persistence;
pub(crate) use self::persistence::{Restored, Shareable};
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

/// Whether a copy may be written to disk. A blob, or a copy that a refresh has staged, is under an id
/// that is not its URL's.
fn is_storable(object: ObjectId, copy: &CachedResponse) -> bool {
    copy.body.is_established()
        && !copy.body.is_lost()
        && !copy.is_failure()
        && object == ObjectId::of(copy.url.as_str())
}

fn has_earned_disk(copy: &CachedResponse) -> bool {
    copy.is_reused() || copy.body.is_pinned()
}

/// The copies that a node holds.
pub struct Cache {
    index: Index,
    ghosts: Ghosts,
    part_order: PartOrder,
    memory: Arc<Budget>,
    /// The part of the memory for bodies of a block or more. Even if slow visitors hold all of this
    /// part, pages still have the rest.
    bulk: Arc<Budget>,
    /// The part of the memory for keeping track of parts.
    part_overheads: Arc<Budget>,
    /// Counts the bodies that are in a [`Memfd`], since each takes a descriptor.
    memfds: Arc<Budget>,
    folder: Option<Arc<Folder>>,
    persistence: Option<Persistence>,
    pub(crate) mirrored: Mirrored,
    /// The names that the node serves.
    hosts: Mutex<BTreeSet<String>>,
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
        let memory = Budget::new(memory);
        let persistence = disk.map(|disk| Persistence::open(disk, &memory));
        let cache = Arc::new(Self {
            index: Index::new(),
            ghosts: Ghosts::new(memory.limit()),
            part_order: PartOrder::default(),
            part_overheads: memory.part(overhead_part(memory.limit())),
            memfds: Budget::new(quotas().memfds as u64),
            bulk: memory.part(bulk_part(memory.limit())),
            memory,
            folder: persistence.as_ref().map(|it| it.folder.clone()),
            hosts: persistence.as_ref().map(Persistence::hosts).unwrap_or_default().into(),
            persistence,
            mirrored: Mirrored::default(),
            evictions: Default::default(),
            compressor: Compressor::new(),
        });
        Persistence::start(&cache);
        cache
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

    /// Looks only in memory. See [`Self::restore`].
    pub(crate) fn find(&self, object: ObjectId, request: Selector<'_>, now: Instant) -> Found {
        self.index.find(object, request, now)
    }

    /// Notes that a copy has been asked for again. Only the first call does any work.
    pub(crate) fn note_reuse(&self, object: ObjectId, copy: &CachedResponse) {
        if !copy.is_reused() && !copy.is_reused.swap(true, Relaxed) {
            self.settle(object);
        }
    }

    /// Whether the object was lately evicted before its second use. A new fill of it is that use.
    pub(crate) fn was_evicted_unused(&self, object: ObjectId) -> bool {
        self.ghosts.contains(object)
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
        self.index.rearrange(object, |entries| entries.push(Entry::new(copy, head)));
        self.save_if_wanted(object);
        true
    }

    pub(crate) fn copies(&self, object: ObjectId) -> Vec<Arc<CachedResponse>> {
        self.index.peek(object)
    }

    /// Must be called when one of the object's bodies has ended. It drops the copies that this makes
    /// useless.
    pub(crate) fn settle(&self, object: ObjectId) {
        self.index.rearrange(object, |_| {});
        self.save_if_wanted(object);
    }

    /// Has the object written to disk, if a copy of it has earned that or replaces one that is there.
    pub(crate) fn save_if_wanted(&self, object: ObjectId) {
        let (mut is_ready, mut is_wanted) = (false, false);
        for copy in self.index.peek(object) {
            if let StoredBody::Parts(parts) = &copy.body {
                parts.is_reused.fetch_or(copy.is_reused(), Relaxed);
            }
            if is_storable(object, &copy) {
                (is_ready, is_wanted) = (true, is_wanted || has_earned_disk(&copy));
            }
        }
        if let Some(persistence) = self.persistence.as_ref().filter(|_| is_ready) {
            persistence.save_soon(object, is_wanted);
            self.mirrored.note_change(object);
        }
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

    /// Why the last write to the cache's folder failed, if it did.
    pub fn disk_failure(&self) -> Option<String> {
        self.folder.as_ref()?.failure()
    }

    pub(crate) fn evictions(&self, tier: Tier) -> u64 {
        self.evictions[tier as usize].load(Relaxed)
    }
}

impl Drop for Cache {
    /// The stored bodies must not go with their copies.
    fn drop(&mut self) {
        self.persistence.iter().for_each(Persistence::close);
    }
}
