//! Brings an object's copies back from its record.

use std::fs;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use http::{HeaderMap, StatusCode};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::Persistence;
use super::files::{is_damage, shard_of, unless_missing};
use super::format::{self, Body, File, StoredCopy};
use crate::cache::body_file::BodyFile;
use crate::cache::checksums::Checksums;
use crate::cache::index::Entry;
use crate::cache::{
    Cache, CachedResponse, PartSet, Spool, StoredBody, Writer, prepare_for_hits, spool,
};

/// After this long, a request goes on as if the disk had nothing.
const SLOW_DISK: Duration = Duration::from_secs(5);

/// Judges a stored response by its URL, its status and its fields.
pub(crate) trait Shareable:
    Fn(&Url, StatusCode, &HeaderMap) -> bool + Send + 'static
{
}
impl<F: Fn(&Url, StatusCode, &HeaderMap) -> bool + Send + 'static> Shareable for F {}

/// Keeps restored copies in memory until their caller has looked them up. They are on probation,
/// and a busy cache may have nothing else there to evict.
#[derive(Default)]
#[must_use]
pub(crate) struct Restored {
    _readers: Vec<watch::Receiver<spool::State>>,
}

impl Restored {
    /// A body with a reader is not evicted.
    pub(crate) fn of<'a>(copies: impl IntoIterator<Item = &'a Arc<CachedResponse>>) -> Self {
        let bodies = copies.into_iter().filter_map(|copy| copy.body.as_whole());
        Self { _readers: bodies.map(|body| body.state.subscribe()).collect() }
    }
}

impl Cache {
    /// Whether [`Self::restore`] may find a copy of the object.
    pub(crate) fn may_restore(&self, object: ObjectId) -> bool {
        self.persistence.as_ref().is_some_and(|it| it.tables.lock().may_have(object))
    }

    /// Whether the object is on disk, or is about to be written.
    pub(crate) fn is_stored(&self, object: ObjectId) -> bool {
        self.persistence.as_ref().is_some_and(|persistence| {
            let tables = persistence.tables.lock();
            tables.may_have(object) || tables.pending.get(&object).is_some_and(|it| it.needs_save)
        })
    }

    /// Puts the object's copies from disk into memory. Just after the node's start, that waits until
    /// it has caught up on purges. The settings may have changed, so each must still be `shareable`.
    pub(crate) async fn restore(
        self: &Arc<Self>,
        object: ObjectId,
        shareable: impl Shareable,
    ) -> Restored {
        let Some(persistence) = self.persistence.as_ref().filter(|_| self.may_restore(object))
        else {
            return Restored::default();
        };
        if !*persistence.is_caught_up.borrow() {
            // Only a request that has something to wait for does.
            self.on_disk(move |_, it| drop(it.lock_shard(shard_of(object)))).await;
            if self.may_restore(object) {
                let _ = persistence.is_caught_up.subscribe().wait_for(|&it| it).await;
            }
        }
        let restoring = self.on_disk(move |cache, it| it.restore(cache, object, shareable));
        restoring.await.flatten().unwrap_or_default()
    }

    async fn on_disk<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl FnOnce(&Arc<Self>, &Persistence) -> T + Send + 'static,
    ) -> Option<T> {
        let cache = self.clone();
        let reading = async {
            let permit = cache.persistence.as_ref()?.restores.clone().acquire_owned().await;
            let read = move || {
                let _permit = permit;
                cache.persistence.as_ref().map(|persistence| read(&cache, persistence))
            };
            spawn_blocking(read).await.ok()?
        };
        timeout(SLOW_DISK, reading).await.ok()?
    }
}

impl Persistence {
    fn restore(
        &self,
        cache: &Arc<Cache>,
        object: ObjectId,
        shareable: impl Shareable,
    ) -> Option<Restored> {
        let _shard = self.lock_shard(shard_of(object)).ok()?;
        (self.tables.lock().may_have(object) && !self.is_closed()).then_some(())?;
        let Some(Ok(record)) = self.read(object).ok()? else {
            self.tables.lock().forget(object);
            return None;
        };
        // Unless it is pinned, a copy in memory is never older than one in its record.
        let (held, is_mirrored) = (cache.index.peek(object), cache.mirrored.contains(object));
        let is_held = |stored: &StoredCopy| {
            let usable = held.iter().filter(|it| it.body.is_established() && !it.body.is_lost());
            let mut usable = usable.filter(|it| !it.is_failure());
            if stored.is_pinned && is_mirrored {
                return usable.any(|it| it.body.is_pinned() && it.body.is_complete());
            }
            usable.any(|it| {
                it.variant.replaces(&stored.variant())
                    && (!it.body.is_pinned()
                        || self.clock.stamp(it.received) + 2 >= stored.received)
            })
        };
        let bans = self.tables.lock().bans.clone();
        let wanted = record
            .copies
            .iter()
            .filter(|&it| !is_held(it) && bans.apply(record.last_ban, &mut it.clone()));
        let loaded = Vec::from_iter(wanted.filter_map(|stored| {
            let status = StatusCode::from_u16(stored.status).ok();
            status.filter(|&status| shareable(&stored.url, status, &stored.headers))?;
            let copy = self.load(cache, object, stored)?;
            copy.body.set_pinned(stored.is_pinned && is_mirrored);
            Some((stored.clone(), cache.make_room_for_head(&copy)?, copy))
        }));

        // A purge may have come while the files were read.
        let (_barrier, tables) = (self.barrier.read(), self.tables.lock());
        let change = tables.pending.get(&object).copied().unwrap_or_default();
        let entries = loaded.into_iter().filter_map(|(mut stored, head, mut copy)| {
            (change.apply(&mut stored) && tables.bans.apply(record.last_ban, &mut stored))
                .then_some(())?;
            if let Some(from) = stored.outdated {
                copy.outdated = OnceLock::from(self.clock.instant(from)?);
            }
            copy.body.files().iter().for_each(|file| file.adopt());
            Some(Entry::new(Arc::new(copy), head))
        });
        let mut entries = Vec::from_iter(entries);
        // Another request may have restored them a moment ago.
        let restored = Restored::of(entries.iter().map(|entry| &entry.copy).chain(&held));
        cache.index.rearrange(object, |held| held.append(&mut entries));
        drop(tables);
        self.account(object, &record, format::encode(&record, &[]).len());
        Some(restored)
    }

    fn load(
        &self,
        cache: &Arc<Cache>,
        object: ObjectId,
        stored: &StoredCopy,
    ) -> Option<CachedResponse> {
        let body = match &stored.body {
            Body::Inline(bytes) => {
                StoredBody::Whole(Writer::in_memory(cache.clone(), bytes.clone())?)
            }
            Body::Whole(file) if file.length <= cache.small_enough_for_memory() => {
                StoredBody::Whole(Writer::in_memory(cache.clone(), self.read_body(object, file)?)?)
            }
            Body::Whole(file) => StoredBody::Whole(self.open_body(object, file)?),
            Body::Parts { request, parts } => {
                let set =
                    PartSet::new(object, Version::of(&stored.headers)?, prepare_for_hits(request));
                set.is_reused.store(true, Relaxed);
                for (start, file) in parts {
                    self.open_body(object, file)
                        .and_then(|it| cache.restore_part(&set, *start, it));
                }
                StoredBody::Parts(set)
            }
        };
        Some(CachedResponse {
            url: stored.url.clone(),
            status: StatusCode::from_u16(stored.status).ok()?,
            headers: prepare_for_hits(&stored.headers),
            variant: stored.variant(),
            freshness: stored.freshness,
            received: self.clock.instant(stored.received)?,
            fetched: self.clock.instant(stored.fetched)?,
            // A body on disk would be lost with its eviction, so it is not put on probation.
            is_reused: body.as_whole().is_none_or(|spool| spool.is_on_disk()).into(),
            body,
            lives_from_arrival: false,
            is_compressible: stored.is_compressible,
            outdated: OnceLock::new(),
            fill_failed: Default::default(),
            uses: Default::default(),
            refresh: None,
        })
    }

    fn read_body(&self, object: ObjectId, file: &File) -> Option<Bytes> {
        let bytes = match fs::read(self.files.body(object, file.name)) {
            Err(error) if !is_damage(&error) => return None,
            read => read.ok(),
        };
        let is_intact = |bytes: &Vec<u8>| {
            bytes.len() as u64 == file.length
                && Checksums::of([&bytes[..]]).blocks == file.checksums
        };
        bytes.filter(is_intact).map(Bytes::from).or_else(|| self.drop_body(object, file))
    }

    /// Its blocks are checked as they are read.
    fn open_body(&self, object: ObjectId, file: &File) -> Option<Arc<Spool>> {
        let (path, stored) = (self.files.body(object, file.name), &self.folder.stored_files);
        // Its copy has been evicted, and it goes after its last reader.
        (!stored.contains(&path)).then_some(())?;
        if unless_missing(fs::metadata(&path)).ok()?.is_none_or(|it| it.len() != file.length) {
            return self.drop_body(object, file);
        }
        let checksums = Checksums { blocks: file.checksums.clone(), length: file.length };
        let lease = self.folder.budget.force(file.length);
        Some(Spool::on_disk(
            BodyFile::restored(path, file.name, checksums, lease, stored),
            file.length,
        ))
    }

    /// Removes a damaged body, and has its record follow.
    fn drop_body<T>(&self, object: ObjectId, file: &File) -> Option<T> {
        let _ = fs::remove_file(self.files.body(object, file.name));
        self.save_soon(object, false);
        None
    }
}
