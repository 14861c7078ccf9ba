//! Keeps copies on disk, so that they outlast their eviction from memory, a restart and a power cut.
//!
//! Each object has one file, its *record*, which is named by its id. So the file system is the index,
//! a node serves as soon as it starts, and damage costs only the object that it hits.
//!
//! - This file notes what has changed in memory, and `worker` has that written in the background.
//! - `merge` decides what an object's record holds, and `save` writes it.
//! - `restore` brings its copies back, and `scrub` looks for damage before that.
//! - `catalog` lists the records, and `bans` the purges that they may not reflect yet.
//! - `format` is what the `files` hold, and `clock` gives their times.
//!
//! Locks are taken in this order: a shard, `barrier`, `tables`, and the memory's index.

mod bans;
mod catalog;
mod clock;
mod files;
mod format;
mod merge;
mod restore;
mod save;
mod scrub;
#[cfg(test)]
mod tests;
mod worker;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::{fs, io};

use floodway_http::budget::Budget;
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::{PurgeMark, PurgeMode};
use foldhash::HashMap;
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockWriteGuard};
use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;
use tracing::warn;

use self::bans::Bans;
use self::catalog::Catalog;
use self::clock::{Clock, Stamp};
use self::files::{Files, SHARDS, shard_of, unless_missing};
use self::format::{Record, State, StoredCopy, Unreadable};
pub(crate) use self::restore::{Restored, Shareable};
use super::disk::Folder;
use super::{Ban, Cache};
use crate::rate_limit::RateLimit;
use crate::settings::Disk;

/// Objects that may wait for their first write. Further ones are written when they are next renewed.
const MAX_PENDING: usize = 65_536;
/// Records that are read at once. Each takes a thread and a descriptor.
const RESTORES_AT_ONCE: usize = 8;

pub(super) struct Persistence {
    pub folder: Arc<Folder>,
    files: Files,
    clock: Clock,
    id: u64,
    tables: Mutex<Tables>,
    /// Held while a shard's files are read or changed.
    shards: Vec<Mutex<()>>,
    /// A ban holds this while it goes through the memory, so that no copy escapes it by moving
    /// between the tiers.
    barrier: RwLock<()>,
    /// Shared by the saves in progress, so that a purge can wait for them.
    saving: RwLock<()>,
    /// As it is on disk. `None` until there is something to store.
    state: Mutex<Option<State>>,
    /// Whether this run has stored the state, which it must before any record.
    is_state_current: AtomicBool,
    /// The node is stopping, and stores even the copies that have had only one use.
    is_stopping: AtomicBool,
    /// Whether the node knows of all purges that it missed while it was away.
    is_caught_up: watch::Sender<bool>,
    /// Rations the writes of copies that replace stored ones.
    rewrites: RateLimit,
    restores: Arc<Semaphore>,
    commits: Arc<Semaphore>,
}

struct Tables {
    catalog: Catalog,
    pending: HashMap<ObjectId, Change>,
    bans: Bans,
    /// The purges that are in `pending` and `bans`, or have been written since.
    purges: PurgeMark,
}

/// What an object's record does not reflect yet.
#[derive(Clone, Copy, Default)]
struct Change {
    /// The copies in the record are gone.
    is_forgotten: bool,
    /// Those that were fetched before this are outdated.
    outdated: Option<Stamp>,
    /// The memory may have newer copies.
    needs_save: bool,
    /// One of them has been pinned.
    has_new_pin: bool,
    has_failed: bool,
}

impl Change {
    fn is_purge(self) -> bool {
        self.is_forgotten || self.outdated.is_some()
    }

    /// Returns whether the copy stays.
    fn apply(self, copy: &mut StoredCopy) -> bool {
        // Stamps are rounded, and a copy from the same millisecond may be the older.
        copy.outdated = copy.outdated.or(self.outdated.filter(|&it| copy.fetched <= it + 1));
        !self.is_forgotten
    }
}

impl Persistence {
    /// Reads only the state, however many records there are.
    pub(super) fn open(disk: &Disk, memory: &Arc<Budget>) -> Self {
        let files = Files(disk.folder.join("copies"));
        let stored = read_state(&files);
        let State { id, purges, mut bans, written, usage, .. } =
            stored.clone().unwrap_or_else(|| State { id: rand::random(), ..State::default() });
        let (folder, clock) = (Arc::new(Folder::open(disk, usage)), Clock::new(written));
        bans.skip_numbers();
        if stored.is_none() && files.0.exists() {
            bans.add(Ban::of_whole(None), PurgeMode::Hard, clock.now());
        } else if clock::wall() < written {
            warn!(
                "the clock has gone back since the last run, so the stored copies count as stale"
            );
            bans.add(Ban::of_whole(None), PurgeMode::Soft, written);
        }
        let mut catalog = Catalog::new(folder.budget.force(0), memory.force(0));
        if !files.0.exists() {
            (0..SHARDS).for_each(|shard| catalog.note_scanned(shard));
        }
        Self {
            tables: Tables { catalog, pending: HashMap::default(), bans, purges }.into(),
            folder,
            files,
            clock,
            id,
            shards: (0..SHARDS).map(|_| Mutex::default()).collect(),
            barrier: RwLock::default(),
            saving: RwLock::default(),
            is_caught_up: watch::Sender::new(false),
            state: stored.into(),
            is_state_current: false.into(),
            is_stopping: false.into(),
            rewrites: RateLimit::new(save::REWRITE_BURST),
            restores: Semaphore::new(RESTORES_AT_ONCE).into(),
            commits: Semaphore::new(1).into(),
        }
    }

    /// The names that the last run served.
    pub(super) fn hosts(&self) -> BTreeSet<String> {
        self.state.lock().as_ref().map(|state| state.hosts.clone()).unwrap_or_default()
    }

    /// Leaves the folder as it is, for the next run.
    pub(super) fn close(&self) {
        self.folder.stored_files.is_closed.store(true, SeqCst);
    }

    fn is_closed(&self) -> bool {
        self.folder.stored_files.is_closed.load(SeqCst)
    }

    /// An object that has a record is saved even if no copy `is_wanted`, since one may replace a
    /// stored copy.
    pub(super) fn save_soon(&self, object: ObjectId, is_wanted: bool) {
        let Tables { catalog, pending, .. } = &mut *self.tables.lock();
        let has_record = catalog.is_scanned(shard_of(object)) && catalog.may_have(object);
        let is_wanted = is_wanted || self.is_stopping.load(SeqCst);
        if has_record || is_wanted && pending.len() < MAX_PENDING {
            pending.entry(object).or_default().needs_save = true;
        }
    }

    pub(super) fn save_pin(&self, object: ObjectId) {
        let mut tables = self.tables.lock();
        let change = tables.pending.entry(object).or_default();
        (change.needs_save, change.has_new_pin) = (true, true);
    }

    pub(super) fn note_unpinned(&self) {
        self.tables.lock().catalog.look_again();
    }

    /// Drops the object's record. No copy of it is saved or restored during `meanwhile`.
    pub(super) fn forget(&self, object: ObjectId, meanwhile: impl FnOnce()) {
        let mut tables = self.tables.lock();
        if tables.catalog.may_have(object) {
            tables.forget(object);
        }
        meanwhile();
    }

    pub(super) fn outdate(&self, object: ObjectId, moment: Instant) {
        let Tables { catalog, pending, .. } = &mut *self.tables.lock();
        if catalog.may_have(object) {
            let outdated = &mut pending.entry(object).or_default().outdated;
            *outdated = Some(self.clock.stamp(moment)).max(*outdated);
        }
    }

    /// Keep the guard until the memory has been swept too.
    pub(super) fn ban(&self, bans: &[Ban], mode: PurgeMode) -> RwLockWriteGuard<'_, ()> {
        let (barrier, mut tables) = (self.barrier.write(), self.tables.lock());
        bans.iter().for_each(|ban| tables.bans.add(ban.clone(), mode, self.clock.now()));
        barrier
    }

    /// Drops the record that has gone unused for longest, if its last use `is_old`.
    pub(super) fn evict(&self, cache: &Cache, is_old: impl Fn(Instant) -> bool) -> bool {
        // Until then the mirrors may not have named their objects.
        if !*self.is_caught_up.borrow() {
            return false;
        }
        let mut tables = self.tables.lock();
        let last_use = |object| cache.index.last_use(object).map(|used| self.clock.stamp(used));
        let oldest = tables.catalog.oldest(|object| cache.mirrored.contains(object), last_use);
        let evicted = oldest.filter(|&(_, used)| self.clock.instant(used).is_none_or(is_old));
        evicted.map(|(object, _)| tables.forget(object)).is_some()
    }

    /// Locks a shard's files, and scans them if that has not been done.
    fn lock_shard(&self, shard: usize) -> io::Result<MutexGuard<'_, ()>> {
        let guard = self.shards[shard].lock();
        if !self.tables.lock().catalog.is_scanned(shard) {
            let found = self.files.scan(shard)?;
            let orphans =
                found.values().filter(|it| it.written.is_none()).flat_map(|it| &it.bodies);
            orphans.for_each(|body| drop(fs::remove_file(body)));
            let catalog = &mut self.tables.lock().catalog;
            catalog.note_scanned(shard);
            for (object, scanned) in found {
                scanned.written.into_iter().for_each(|it| catalog.insert(object, scanned.size, it));
            }
        }
        Ok(guard)
    }

    /// The inner error is for a record that will never be readable.
    fn read(&self, object: ObjectId) -> io::Result<Option<Result<Record, Unreadable>>> {
        match unless_missing(fs::read(self.files.record(object))) {
            Ok(bytes) => Ok(bytes.map(|bytes| format::decode(&bytes, &self.context(object)))),
            Err(error) if files::is_damage(&error) => Ok(Some(Err(Unreadable::Damaged))),
            Err(error) => Err(error),
        }
    }

    fn context(&self, object: ObjectId) -> Vec<u8> {
        [&self.id.to_le_bytes()[..], &object.to_u128().to_be_bytes()].concat()
    }
}

impl Tables {
    fn forget(&mut self, object: ObjectId) {
        self.catalog.remove(object);
        self.pending.entry(object).or_default().is_forgotten = true;
    }

    /// Whether a restore may find something.
    fn may_have(&self, object: ObjectId) -> bool {
        self.catalog.may_have(object)
            && !self.pending.get(&object).is_some_and(|it| it.is_forgotten)
    }
}

fn read_state(files: &Files) -> Option<State> {
    let path = files.state();
    let why = match unless_missing(fs::read(&path)) {
        Ok(bytes) => match format::decode(&bytes?, &[]) {
            Ok(state) => return Some(state),
            Err(why) => why.to_string(),
        },
        Err(error) => format!("cannot be read ({error})"),
    };
    warn!("{} {why}, so the stored copies are dropped", path.display());
    None
}
