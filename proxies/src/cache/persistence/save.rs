//! Brings one object's record up to date with the memory and with the purges.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use floodway_http::budget::Lease;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::sharing::Freshness;
use floodway_overlay::names::ObjectId;

use super::catalog::Size;
use super::files::{self, shard_of};
use super::format::{self, Body, File, Record, StoredCopy};
use super::{Change, Persistence};
use crate::cache::checksums::Checksums;
use crate::cache::mirrored::suits_mirror;
use crate::cache::spool::Contents;
use crate::cache::{Cache, CachedResponse, MAX_VARIANTS, Spool, StoredBody, Tier, is_storable};

/// A larger body has a file of its own, which is not written again when only its head changes.
const MAX_INLINE: u64 = 16 << 10;
/// A renewal that brings the same body is written at most this often. A popular page is renewed every
/// few seconds, and to restore it as older than it is does no harm.
const MAX_LAG: Duration = Duration::from_mins(5);

/// The bytes for each file that a record is about to name.
type Sources = HashMap<u64, Contents>;

impl Persistence {
    /// It blocks. A purge that fails stays pending, so that no restore misses it.
    pub(super) fn save(&self, cache: &Cache, object: ObjectId) -> io::Result<()> {
        sync_large_bodies(cache, object);
        let _saving = self.saving.read();
        let _shard = self
            .lock_shard(shard_of(object))
            .inspect_err(|_| self.retry(object, Change::default()))?;
        if self.is_closed() {
            return Ok(());
        }
        let (change, bans, held) = {
            let (_barrier, mut tables) = (self.barrier.read(), self.tables.lock());
            let change = tables.pending.remove(&object).unwrap_or_default();
            // From here on, a purge must know that there may be a record.
            if !tables.catalog.may_have(object) {
                tables.catalog.insert(object, Size::default(), self.clock.now());
            }
            let may_save = change.needs_save && self.is_state_current.load(SeqCst);
            let held = if may_save { cache.index.peek(object) } else { Vec::new() };
            (change, tables.bans.clone(), held)
        };
        let saving = || {
            let before = self.read_or_remove(object)?;
            let mut copies = before.copies.clone();
            copies.retain_mut(|copy| {
                change.apply(copy)
                    && bans.apply(before.last_ban, copy)
                    && copy.retain_files(|file| self.files.body(object, file.name).exists())
            });
            let unpurged = Record { last_ban: bans.last, copies };
            let (merged, sources) = self.merge(cache, object, &unpurged, &held);
            let saved = self.write(cache, object, &before, &merged, sources);
            if matches!(saved, Ok(true)) {
                return Ok(());
            }
            // The new copies have found no room, and the old ones must still lose what was purged.
            self.write(cache, object, &before, &unpurged, Sources::new())?;
            if let Err(error) = saved {
                self.folder.log_result(Err(&error));
            }
            Ok(())
        };
        saving().inspect_err(|_| self.retry(object, change))
    }

    fn retry(&self, object: ObjectId, failed: Change) {
        let mut tables = self.tables.lock();
        if failed.is_purge() || tables.pending.contains_key(&object) {
            let change = tables.pending.entry(object).or_default();
            change.is_forgotten |= failed.is_forgotten;
            (change.outdated, change.has_failed) = (change.outdated.max(failed.outdated), true);
        } else if !self.files.record(object).exists() {
            tables.catalog.remove(object);
        }
    }

    /// A missing record counts as an empty one, and so does a damaged one once it is removed.
    fn read_or_remove(&self, object: ObjectId) -> io::Result<Record> {
        match self.read(object)? {
            Some(Err(_)) => {
                files::remove(&self.files.record(object))?;
                let scanned = self.files.scan(shard_of(object))?.remove(&object);
                scanned.into_iter().flat_map(|it| it.bodies).for_each(|it| self.remove_body(&it));
                Ok(Record::default())
            }
            record => Ok(record.and_then(Result::ok).unwrap_or_default()),
        }
    }

    /// Adds those of the `held` copies that belong on disk.
    fn merge(
        &self,
        cache: &Cache,
        object: ObjectId,
        record: &Record,
        held: &[Arc<CachedResponse>],
    ) -> (Record, Sources) {
        let (mut copies, mut sources) = (record.copies.clone(), Sources::new());
        for copy in held.iter().rev().filter(|copy| is_storable(object, copy)) {
            let is_replaced = |old: &StoredCopy| copy.variant.replaces(&old.variant());
            let is_wanted = cache.has_earned_disk(object, copy)
                || self.is_stopping.load(Relaxed)
                || copies.iter().any(is_replaced);
            let Some(new) = is_wanted.then(|| self.describe(copy, &mut sources)).flatten() else {
                continue;
            };
            let replaced = Vec::from_iter(copies.extract_if(.., |old| is_replaced(old)));
            copies.push(replaced.into_iter().find(|old| can_stand_for(old, &new)).unwrap_or(new));
        }
        copies.sort_by_key(|copy| Reverse(copy.received));
        let mut places = 0..MAX_VARIANTS;
        copies.retain(|copy| places.next().is_some() || suits_mirror(&copy.variant()));
        (Record { last_ban: record.last_ban, copies }, sources)
    }

    fn describe(&self, copy: &CachedResponse, sources: &mut Sources) -> Option<StoredCopy> {
        let mut lifetime = copy.freshness.lifetime;
        let body = match &copy.body {
            StoredBody::Whole(spool) => {
                lifetime +=
                    if copy.lives_from_arrival { spool.download_time() } else { Duration::ZERO };
                match spool.contents()? {
                    Contents::Memory(blocks) if spool.arrived() <= MAX_INLINE => {
                        Body::Inline(Bytes::from(blocks.concat()))
                    }
                    _ => Body::Whole(describe_file(spool, sources)?),
                }
            }
            StoredBody::Parts(parts) => {
                // The restore reads the version from the head.
                (Version::of(&copy.headers).as_ref() == Some(&parts.version)).then_some(())?;
                let complete = parts.complete_parts();
                let files = complete
                    .iter()
                    .filter_map(|it| Some((it.range.start, describe_file(&it.body, sources)?)));
                Body::Parts { request: parts.request.clone(), parts: files.collect() }
            }
        };
        Some(StoredCopy {
            url: copy.url.clone(),
            status: copy.status.as_u16(),
            headers: copy.headers.clone(),
            request: copy.variant.request(),
            freshness: Freshness { lifetime, ..copy.freshness },
            received: self.clock.stamp(copy.received),
            fetched: self.clock.stamp(copy.fetched),
            outdated: copy.outdated.get().map(|&from| self.clock.stamp(from)),
            is_compressible: copy.is_compressible,
            body,
        })
    }

    /// Replaces the record `before`. The new bodies go first and the old ones last, so that a power
    /// cut leaves one of the two records whole. Returns whether `disk` had room.
    fn write(
        &self,
        cache: &Cache,
        object: ObjectId,
        before: &Record,
        record: &Record,
        mut sources: Sources,
    ) -> io::Result<bool> {
        let bytes = format::encode(record, &self.context(object));
        let (old, new) = (names(before), names(record));
        sources.retain(|&name, _| {
            new.contains(&name) && !(old.contains(&name) && self.files.body(object, name).exists())
        });
        let is_changed = record.copies != before.copies || !sources.is_empty();
        if is_changed && record.copies.is_empty() {
            files::remove(&self.files.record(object))?;
        } else if is_changed {
            let mut needed = Size::default();
            needed.add_file(if before.copies.is_empty() { bytes.len() as u64 } else { 0 });
            for source in sources.values() {
                if let Contents::Memory(blocks) = source {
                    needed.add_file(blocks.iter().map(|block| block.len() as u64).sum());
                }
            }
            let Some(_room) = self.make_room(cache, needed, before) else { return Ok(false) };
            self.write_files(object, &bytes, sources).inspect_err(|_| {
                new.difference(&old).for_each(|&it| self.remove_body(&self.files.body(object, it)));
            })?;
            self.folder.log_result(Ok(()));
        }
        old.difference(&new).for_each(|&name| self.remove_body(&self.files.body(object, name)));
        self.account(object, record, bytes.len());
        if is_changed || !record.copies.iter().any(|copy| suits_mirror(&copy.variant())) {
            cache.mirrored.note_change(object);
        }
        Ok(true)
    }

    /// A copy that is stored only because the node stops evicts nothing.
    fn make_room(&self, cache: &Cache, needed: Size, before: &Record) -> Option<Lease> {
        if needed.bytes() == 0 {
            return Some(self.folder.budget.force(0));
        }
        if self.is_stopping.load(Relaxed) && before.copies.is_empty() {
            return self.folder.budget.take(needed.bytes());
        }
        cache.make_room(Tier::Disk, needed.bytes())
    }

    fn write_files(&self, object: ObjectId, record: &[u8], bodies: Sources) -> io::Result<()> {
        files::make(&self.files.shard(shard_of(object)))?;
        for (name, source) in bodies {
            let path = self.files.body(object, name);
            match source {
                Contents::Memory(blocks) => files::write(&path, blocks.iter().map(Bytes::as_ref))?,
                Contents::Disk(file) => file.store_at(path, &self.folder.stored_files)?,
            }
        }
        files::replace(&self.files.record(object), record)
    }

    /// A body that is in use is removed after its last reader.
    fn remove_body(&self, path: &Path) {
        if !self.folder.stored_files.contains(path) {
            let _ = fs::remove_file(path);
        }
    }

    /// Notes the room that a record of `length` takes with its bodies. A body that is in use is
    /// counted by its [`Spool`].
    pub(super) fn account(&self, object: ObjectId, record: &Record, length: usize) {
        let mut size = Size::default();
        size.add_file(length as u64);
        for file in record.copies.iter().flat_map(StoredCopy::files) {
            let is_in_use = self.folder.stored_files.contains(&self.files.body(object, file.name));
            size.add_file(if is_in_use { 0 } else { file.length });
        }
        let catalog = &mut self.tables.lock().catalog;
        match record.copies[..] {
            [] => catalog.remove(object),
            _ => catalog.insert(object, size, self.clock.now()),
        }
    }
}

/// This can take seconds, so it is done before any lock is held.
fn sync_large_bodies(cache: &Cache, object: ObjectId) {
    for copy in cache.index.peek(object).iter().filter(|copy| cache.has_earned_disk(object, copy)) {
        let spools = match &copy.body {
            StoredBody::Whole(spool) => vec![spool.clone()],
            StoredBody::Parts(all) => {
                all.complete_parts().iter().map(|it| it.body.clone()).collect()
            }
        };
        for spool in spools {
            if let Some(Contents::Disk(file)) = spool.contents() {
                // A failure comes again when the file is stored.
                let _ = file.sync();
            }
        }
    }
}

/// A body from memory is named by its hash, so the same page is not written twice.
fn describe_file(spool: &Spool, sources: &mut Sources) -> Option<File> {
    let contents = spool.contents()?;
    let (name, checksums) = match &contents {
        Contents::Disk(file) => (file.name, file.checksums.lock().blocks.clone()),
        Contents::Memory(blocks) => {
            let (mut hasher, mut name) = (blake3::Hasher::new(), [0; 8]);
            blocks.iter().for_each(|block| _ = hasher.update(block));
            hasher.finalize_xof().fill(&mut name);
            (u64::from_le_bytes(name), Checksums::of(blocks.iter().map(Bytes::as_ref)).blocks)
        }
    };
    sources.insert(name, contents);
    Some(File { name, length: spool.arrived(), checksums })
}

/// Whether `new` is the same copy as `old`, or a renewal that need not be written yet.
fn can_stand_for(old: &StoredCopy, new: &StoredCopy) -> bool {
    let terms = |copy: &StoredCopy| {
        let Freshness { if_error, is_if_error_stated, public, .. } = copy.freshness;
        (copy.status, copy.outdated.is_some(), if_error, is_if_error_stated, public)
    };
    let lag = Duration::from_millis(new.received.saturating_sub(old.received));
    let allowed = (new.freshness.if_error / 10).clamp(Duration::from_millis(10), MAX_LAG);
    lag < allowed && terms(old) == terms(new) && old.request == new.request && old.body == new.body
}

fn names(record: &Record) -> HashSet<u64> {
    record.copies.iter().flat_map(StoredCopy::files).map(|file| file.name).collect()
}
