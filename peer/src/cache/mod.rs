//! The responses that this peer holds. Within its limits, the least recently used go first.
//!
//! - `head`: a response's head, and whether and for how long it may be shared.
//! - `chunks`: a response's body, in memory or in a temporary file.
//! - `cipher`: the keys that come from a request, and that encrypt both.
//! - `transfer`: how other peers ask for chunks.

pub(crate) mod chunks;
pub(crate) mod cipher;
pub(crate) mod head;
pub(crate) mod transfer;

use std::io;
use std::sync::Arc;

use floodway_http::budget::{Budget, Lease};
use floodway_http::descriptors::quotas;
use floodway_http::log_throttle::LogThrottle;
use floodway_overlay::chord::Contact;
use floodway_overlay::names::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::warn;

use self::chunks::Chunks;
use crate::directory::{BodyId, Report, ResponseMeta};
use crate::group::Group;

/// The memory for metadata, and for bodies of one chunk.
const MEMORY: u64 = 64 << 20;
/// Each longer body has a file, which is open for as long as it is held.
const MAX_FILES: usize = 8192;
/// A limit on a body's length, so that the metadata of two versions fits into one message.
const MAX_BODY: u64 = 4 << 30;
/// The memory that a response takes beside its metadata and its bytes.
const OVERHEAD: usize = 1024;

#[derive(Clone, Copy)]
pub(crate) enum Resource {
    Memory,
    Disk,
    Files,
}

pub(crate) struct Cache {
    me: Contact,
    group: Group,
    /// The versions of each key, the newest first. The version before stays, because the keeper
    /// still sends peers to it.
    held: Mutex<LruCache<ObjectId, Vec<CachedVersion>>>,
    /// Indexed by [`Resource`].
    budgets: [Arc<Budget>; 3],
    write_warning: LogThrottle,
}

struct CachedVersion {
    meta: ResponseMeta,
    measured_at: Instant,
    chunks: Arc<Chunks>,
    _weight: Lease,
}

impl Cache {
    pub(crate) fn new(me: Contact, group: Group, disk: u64) -> Self {
        let budgets =
            [MEMORY, disk, MAX_FILES.min(quotas().visitors.limit / 2) as u64].map(Budget::new);
        Self {
            me,
            group,
            held: Mutex::new(LruCache::unbounded()),
            budgets,
            write_warning: LogThrottle::default(),
        }
    }

    /// Whether a body of this length may be cached. One body must not push out all the others.
    pub(crate) fn could_hold(&self, length: u64) -> bool {
        length < ResponseMeta::CHUNK_SIZE as u64
            || length <= MAX_BODY.min(self.budgets[Resource::Disk as usize].limit() / 2)
    }

    pub(crate) fn newest(&self, key: ObjectId) -> Option<(ResponseMeta, Arc<Chunks>)> {
        let mut held = self.held.lock();
        let newest = held.get(&key)?.first().filter(|it| !it.chunks.is_broken())?;
        Some((newest.meta.older_by(newest.measured_at.elapsed()), newest.chunks.clone()))
    }

    pub(crate) fn body(&self, key: ObjectId, body: BodyId) -> Option<Arc<Chunks>> {
        let mut held = self.held.lock();
        Some(
            held.get(&key)?
                .iter()
                .find(|it| it.meta.body == body && !it.chunks.is_broken())?
                .chunks
                .clone(),
        )
    }

    /// Adds or updates a response. Returns its chunks, and whether they are new and have yet to be
    /// filled. Returns `None` if there is no room.
    pub(crate) fn insert(&self, key: ObjectId, meta: &ResponseMeta) -> Option<(Arc<Chunks>, bool)> {
        meta.length.is_none_or(|length| self.could_hold(length)).then_some(())?;
        let hashes = meta.chunks().unwrap_or(0) * size_of::<[u8; 16]>();
        let _weight =
            self.make_room(Resource::Memory, (OVERHEAD + meta.weight() + hashes) as u64)?;
        let mut held = self.held.lock();
        let versions = held.get_or_insert_mut(key, Vec::new);
        versions.retain(|it| !it.chunks.is_broken());
        let known =
            versions.extract_if(.., |it| it.meta.body == meta.body).next().map(|it| it.chunks);
        let (is_new, chunks) = (known.is_none(), known.unwrap_or_else(|| Chunks::new(meta.body)));
        versions.push(CachedVersion {
            meta: meta.clone(),
            measured_at: Instant::now(),
            chunks: chunks.clone(),
            _weight,
        });
        versions.sort_by_key(|it| it.meta.age + it.measured_at.elapsed());
        versions.truncate(2);
        Some((chunks, is_new))
    }

    pub(crate) fn forget(&self, key: ObjectId) {
        self.held.lock().pop(&key);
    }

    /// Lets `filling` add a body's chunks for as long as anybody reads them, and reports the result
    /// to the group.
    pub(crate) async fn fill(
        &self,
        key: ObjectId,
        meta: &ResponseMeta,
        chunks: &Chunks,
        filling: impl Future<Output = Option<()>>,
    ) {
        let began = Instant::now();
        let filled = tokio::select! {
            filled = filling => filled,
            () = chunks.abandoned() => None,
        };
        match filled {
            Some(()) => {
                let meta = chunks.complete(meta.older_by(began.elapsed()));
                self.group.report(key, Report::Holds(meta));
            }
            None => self.give_up(key, chunks),
        }
    }

    /// Drops a body that will never be complete, and reports that to the group.
    pub(crate) fn give_up(&self, key: ObjectId, chunks: &Chunks) {
        chunks.break_off(None);
        let mut held = self.held.lock();
        if let Some(versions) = held.peek_mut(&key) {
            versions.retain(|it| !it.chunks.is_broken());
            if versions.is_empty() {
                held.pop(&key);
            }
        }
        drop(held);
        self.report_lacking(key, chunks.id);
    }

    /// Evicts until `amount` fits. Returns `None` if bodies that are in use take all that is left.
    pub(crate) fn make_room(&self, resource: Resource, amount: u64) -> Option<Lease> {
        // Evicting a large body frees little memory, so that is done only when no small body can be
        // evicted.
        let uses_resource =
            |it: &CachedVersion| it.chunks.has_file() != matches!(resource, Resource::Memory);
        let is_idle = |it: &CachedVersion| Arc::strong_count(&it.chunks) == 1;
        loop {
            if let Some(lease) = self.budgets[resource as usize].take(amount) {
                return Some(lease);
            }
            let mut held = self.held.lock();
            let oldest = |would_help: &dyn Fn(&CachedVersion) -> bool| {
                held.iter().rev().find_map(|(&key, versions)| {
                    Some((key, versions.iter().rposition(would_help)?))
                })
            };
            let (key, index) = oldest(&|it| is_idle(it) && uses_resource(it))
                .or_else(|| oldest(&is_idle).filter(|_| matches!(resource, Resource::Memory)))?;
            let versions = held.peek_mut(&key)?;
            let evicted = versions.remove(index);
            if versions.is_empty() {
                held.pop(&key);
            }
            drop(held);
            self.report_lacking(key, evicted.meta.body);
        }
    }

    /// Reaching the cache's own limit is not a fault of the disk, and gets no warning.
    pub(crate) fn warn_of_write_error(&self, error: &io::Error) {
        if error.kind() != io::ErrorKind::QuotaExceeded && self.write_warning.is_due() {
            let folder = std::env::temp_dir();
            warn!(
                "cannot write in {}: {error}; large responses are not shared until TMPDIR has room",
                folder.display()
            );
        }
    }

    fn report_lacking(&self, key: ObjectId, body: BodyId) {
        self.group.report(key, Report::Lacks { body, peer: self.me });
    }
}

#[cfg(test)]
mod tests {
    use super::cipher::TAG_SIZE;
    use super::*;
    use crate::group::transport::Silent;

    #[tokio::test]
    async fn small_bodies_push_out_each_other_and_not_a_large_one() {
        let me = Contact::new(([192, 0, 2, 1], 7947).into(), None);
        let cache = Cache::new(me, Group::new(me, &[], Box::new(Silent)), 1 << 30);
        let key = |n: u128| ObjectId::of(&n.to_string());
        for n in 0..300 {
            let (head, length, hashes, [delay, age, minor, major]) = Default::default();
            let meta =
                ResponseMeta { head, body: BodyId(n), length, hashes, delay, age, minor, major };
            let (chunks, _) = cache.insert(key(n), &meta).unwrap();
            let size = if n == 0 { ResponseMeta::CHUNK_SIZE + TAG_SIZE } else { 250_000 };
            chunks.add(&cache, vec![0; size].into()).await.unwrap();
        }
        assert_eq!(
            [0, 1, 299].map(|n| cache.body(key(n), BodyId(n)).is_some()),
            [true, false, true]
        );
    }
}
