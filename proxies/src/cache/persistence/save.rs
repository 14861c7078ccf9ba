//! Brings one object's record up to date with the memory and with the purges.

use std::collections::HashSet;
use std::path::Path;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;
use std::{fs, io};

use bytes::Bytes;
use floodway_http::durable;
use floodway_overlay::names::ObjectId;

use super::catalog::Size;
use super::files::{self, shard_of};
use super::format::{self, Record, StoredCopy};
use super::merge::Sources;
use super::{Change, Persistence};
use crate::cache::spool::Contents;
use crate::cache::{Cache, Tier, disk, has_earned_disk};

/// Many pages differ at each renewal, if only by a time in them. To spare the disk, copies that
/// replace stored ones are written at this many bytes a second, after a burst of 64 MiB.
const REWRITE_RATE: u32 = 128 << 10;
pub(super) const REWRITE_BURST: Duration = Duration::from_secs(512);

enum WriteError {
    /// Within `disk`, even after evictions.
    NoRoom,
    Failed(io::Error),
}

impl From<io::Error> for WriteError {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Persistence {
    /// Whether the object's change only renews a record, while too much of that has been written.
    pub(super) fn may_wait(&self, object: ObjectId) -> bool {
        let tables = self.tables.lock();
        let is_urgent =
            tables.pending.get(&object).is_some_and(|it| it.is_purge() || it.has_new_pin);
        tables.catalog.may_have(object)
            && !is_urgent
            && !self.is_stopping.load(Relaxed)
            && !self.rewrites.has_room()
    }

    /// It blocks. A purge that fails stays pending, so that no restore misses it.
    pub(super) fn save(&self, cache: &Cache, object: ObjectId) -> io::Result<()> {
        // This can take seconds, so it is done before any lock is held. A failure comes again later.
        let earned = cache.index.peek(object).into_iter().filter(|copy| has_earned_disk(copy));
        earned.flat_map(|copy| copy.body.files()).for_each(|file| drop(file.sync()));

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
        let attempt = |held| -> Result<(), WriteError> {
            let before = self.read_or_remove(object)?;
            let mut copies = before.copies.clone();
            copies.retain_mut(|copy| {
                change.apply(copy)
                    && bans.apply(before.last_ban, copy)
                    && copy.retain_files(|file| self.files.body(object, file.name).exists())
            });
            let (record, sources) =
                self.merge(cache, object, &Record { last_ban: bans.last, copies }, held);
            let written = self.write(cache, object, &before, &record, sources)?;
            if !before.copies.is_empty() && !change.has_new_pin && !change.is_purge() {
                self.rewrites.spend(Duration::from_secs(written) / REWRITE_RATE);
            }
            let pinned = |record: &Record| record.copies.iter().find(|it| it.is_pinned).cloned();
            if pinned(&record).is_none() || pinned(&record) != pinned(&before) {
                cache.mirrored.note_change(object);
            }
            Ok(())
        };
        let Err(failure) = attempt(&held) else { return Ok(()) };
        // The new copies were not written, and the old ones must still lose what was purged.
        if attempt(&[]).is_err() {
            self.retry(object, change);
        }
        match failure {
            WriteError::NoRoom => Ok(()),
            WriteError::Failed(error) => Err(error),
        }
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

    /// Replaces the record `before`, and returns how many bytes that wrote. The new bodies go first and
    /// the old ones last, so that a power cut leaves one of the two records whole.
    fn write(
        &self,
        cache: &Cache,
        object: ObjectId,
        before: &Record,
        record: &Record,
        mut sources: Sources,
    ) -> Result<u64, WriteError> {
        let bytes = format::encode(record, &self.context(object));
        let was_there =
            |copy: &StoredCopy| before.copies.iter().any(|it| it.received == copy.received);
        let (old, new, mut size) = (names(before), names(record), Size::default());
        sources.retain(|&name, _| {
            new.contains(&name) && !(old.contains(&name) && self.files.body(object, name).exists())
        });
        let is_changed = record.copies != before.copies || !sources.is_empty();
        if is_changed && record.copies.is_empty() {
            files::remove(&self.files.record(object))?;
        } else if is_changed {
            size.add_file(bytes.len() as u64);
            for source in sources.values() {
                if let Contents::Memory(blocks) = source {
                    size.add_file(blocks.iter().map(|block| block.len() as u64).sum());
                }
            }
            let is_only_purged = sources.is_empty() && record.copies.iter().all(was_there);
            let _room = match before.copies[..] {
                // A purge needs no room.
                _ if is_only_purged => None,
                // A copy that is stored only because the node stops evicts nothing.
                [] if self.is_stopping.load(Relaxed) => {
                    Some(self.folder.budget.take(size.bytes()).ok_or(WriteError::NoRoom)?)
                }
                _ => Some(cache.make_room(Tier::Disk, size.bytes()).ok_or(WriteError::NoRoom)?),
            };
            self.write_files(object, &bytes, sources).inspect_err(|_| {
                new.difference(&old).for_each(|&it| self.remove_body(&self.files.body(object, it)));
            })?;
            self.folder.log_result(Ok(()));
        }
        old.difference(&new).for_each(|&name| self.remove_body(&self.files.body(object, name)));
        self.account(object, record, bytes.len());
        Ok(size.bytes())
    }

    fn write_files(&self, object: ObjectId, record: &[u8], bodies: Sources) -> io::Result<()> {
        disk::make_folder(&self.files.shard(shard_of(object)))?;
        for (name, source) in bodies {
            let path = self.files.body(object, name);
            match source {
                Contents::Memory(blocks) => {
                    durable::write(&path, blocks.iter().map(Bytes::as_ref))?
                }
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
    /// counted by its spool.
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

fn names(record: &Record) -> HashSet<u64> {
    record.copies.iter().flat_map(StoredCopy::files).map(|file| file.name).collect()
}
