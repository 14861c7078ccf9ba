//! The work that no request waits for: writing changes, scanning the folder, and carrying out bans.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};
use std::{io, thread};

use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::PurgeMark;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::catalog::ENTRY_BYTES;
use super::files::{self, SHARDS};
use super::format::{self, State};
use super::{Change, Persistence};
use crate::cache::{Cache, Tier, disk};

const WRITE_PERIOD: Duration = Duration::from_secs(1);
/// Records that are written at once, so that the file system can commit them together.
const WRITERS: usize = 8;
/// How often the state is written only for its time, which shows if the clock later goes back.
const HEARTBEAT: Duration = Duration::from_mins(1);
/// How long a purge waits for the disk. After that, only the ledger has it in case of a crash.
const COMMIT_WAIT: Duration = Duration::from_secs(2);
/// Between two passes for bans, the disk rests for this many times as long as a pass takes.
const REST: f64 = 10.0;
/// The catalog may have this fraction of the memory.
const CATALOG_SHARE: u64 = 4;

/// Removes what the bans up to `last_ban` name, a shard at a time.
struct Pass {
    last_ban: u64,
    shards: Range<usize>,
    began: Instant,
    has_failed: bool,
}

impl Cache {
    /// The purges that the copies from the last run have seen. `None` if there are no such copies.
    pub(crate) fn stored_purges(&self) -> Option<PurgeMark> {
        self.persistence.as_ref()?.state.lock().as_ref().map(|state| state.purges.clone())
    }

    /// Makes the purges up to `mark`, which have been applied, outlast a power cut.
    pub(crate) async fn commit_purges(self: &Arc<Self>, mark: PurgeMark, is_caught_up: bool) {
        let Some(persistence) = &self.persistence else { return };
        persistence.tables.lock().purges = mark;
        persistence
            .is_caught_up
            .send_if_modified(|was| is_caught_up && !std::mem::replace(was, true));
        let cache = self.clone();
        let committing = async {
            let permit = persistence.commits.clone().acquire_owned().await;
            let commit = move || {
                let _permit = permit;
                cache.persistence.iter().for_each(|it| it.commit(&cache, Urgency::OnlyBans));
            };
            spawn_blocking(commit).await
        };
        let _ = timeout(COMMIT_WAIT, committing).await;
    }

    /// Has even the copies that have had only one use written, if the disk has room to spare.
    pub fn prepare_to_close(&self) {
        if let Some(persistence) = &self.persistence {
            persistence.is_stopping.store(true, Relaxed);
            self.index.on_probation().into_iter().for_each(|it| persistence.save_soon(it, true));
        }
    }

    /// Writes what it can within `time`, and then leaves the folder to the next run.
    pub async fn close(self: &Arc<Self>, time: Duration) {
        let (cache, deadline) = (self.clone(), Instant::now() + time);
        let flush = move || {
            let persistence = cache.persistence.as_ref()?;
            persistence.write_pending(&cache, deadline);
            cache.prepare_to_close();
            persistence.write_pending(&cache, deadline);
            persistence.close();
            drop(persistence.saving.write());
            Some(())
        };
        let _ = timeout(time + COMMIT_WAIT, spawn_blocking(flush)).await;
        self.persistence.iter().for_each(Persistence::close);
    }

    /// A number that changes with each soft purge of the host by prefix or tag.
    pub(crate) fn last_soft_ban(&self, host: &str) -> Option<u64> {
        self.persistence.as_ref()?.tables.lock().bans.last_soft(host)
    }

    /// How many URLs have copies on disk, as far as the scan has come.
    pub fn stored_objects(&self) -> u64 {
        self.persistence.as_ref().map_or(0, |it| it.tables.lock().catalog.len())
    }
}

/// Which changes of the state are worth a write.
#[derive(Clone, Copy, PartialEq)]
enum Urgency {
    /// A mark that lags only has some purges applied again after a restart.
    OnlyBans,
    Any,
}

impl Persistence {
    /// The thread ends with the cache.
    pub(in crate::cache) fn start(cache: &Arc<Cache>) {
        let Some(persistence) = &cache.persistence else { return };
        let cache = Arc::downgrade(cache);
        let run = move || {
            let (mut unscanned, mut pass) = (0..SHARDS, None);
            let (mut next_write, mut next_pass) = (Instant::now() + WRITE_PERIOD, Instant::now());
            while let Some(cache) = cache.upgrade() {
                let Some(it) = cache.persistence.as_ref().filter(|it| !it.is_closed()) else {
                    return;
                };
                if next_write <= Instant::now() {
                    next_write = Instant::now() + WRITE_PERIOD;
                    it.trim(&cache);
                    it.write_pending(&cache, next_write);
                }
                let is_busy = unscanned.next().map(|shard| drop(it.lock_shard(shard))).is_some()
                    || it.advance(&cache, &mut pass, &mut next_pass);
                drop(cache);
                if !is_busy {
                    thread::sleep(next_write.saturating_duration_since(Instant::now()));
                }
            }
        };
        let spawned = thread::Builder::new().name("disk".into()).spawn(run);
        if let Err(error) = spawned {
            persistence.folder.log_result(Err(&error));
        }
    }

    /// Evicts what is beyond the limits on bytes, on files, and on the catalog's memory.
    fn trim(&self, cache: &Cache) {
        let max_objects = cache.memory.limit() / CATALOG_SHARE / ENTRY_BYTES;
        let is_over = || {
            let catalog = &self.tables.lock().catalog;
            catalog.len() > max_objects || catalog.files() > self.folder.max_files
        };
        while is_over() && self.evict(cache, |_| true) {}
        for tier in [Tier::Memory, Tier::Disk] {
            cache.make_room(tier, 0);
        }
    }

    /// What is not written by the `deadline` stays pending.
    pub(super) fn write_pending(&self, cache: &Cache, deadline: Instant) {
        self.commit(cache, Urgency::Any);
        let mut objects = self.pending(|change| change.needs_save);
        // Each gets its turn, and the mirrors' objects are taken first, from the end.
        objects.shuffle(&mut rand::rng());
        objects.sort_by_cached_key(|&object| cache.mirrored.contains(object));
        self.save_all(cache, objects, Some(deadline));
    }

    fn pending(&self, test: impl Fn(Change) -> bool) -> Vec<ObjectId> {
        let tables = self.tables.lock();
        tables.pending.iter().filter(|(_, change)| test(**change)).map(|(&it, _)| it).collect()
    }

    fn save_all(&self, cache: &Cache, objects: Vec<ObjectId>, deadline: Option<Instant>) {
        let (helpers, objects) = ((objects.len() / WRITERS).min(WRITERS - 1), Mutex::new(objects));
        let next =
            || objects.lock().pop().filter(|_| deadline.is_none_or(|it| Instant::now() < it));
        let work = || {
            while let Some(object) = next() {
                if self.may_wait(object) {
                    continue;
                }
                if let Err(error) = self.save(cache, object) {
                    self.folder.log_result(Err(&error));
                    cache.mirrored.note_change(object);
                }
            }
        };
        thread::scope(|scope| {
            (0..helpers).for_each(|_| drop(thread::Builder::new().spawn_scoped(scope, work)));
            work();
        });
    }

    /// Writes the pending purges, and then the state that says so.
    fn commit(&self, cache: &Cache, urgency: Urgency) {
        let purges = self.tables.lock().purges.clone();
        self.save_all(cache, self.pending(Change::is_purge), None);
        drop(self.saving.write());
        let is_written = self.pending(|change| change.is_purge() && change.has_failed).is_empty();
        if let Err(error) = self.write_state(cache, is_written.then_some(purges), urgency) {
            self.folder.log_result(Err(&error));
        }
    }

    fn write_state(
        &self,
        cache: &Cache,
        purges: Option<PurgeMark>,
        urgency: Urgency,
    ) -> io::Result<()> {
        let mut stored = self.state.lock();
        let (old, hosts) = (stored.clone().unwrap_or_default(), cache.hosts.lock().clone());
        let tables = self.tables.lock();
        let usage = [self.folder.budget.used(), tables.catalog.files()];
        let usage = if tables.catalog.is_complete() { usage } else { old.usage };
        let (bans, has_work) = (tables.bans.clone(), !tables.pending.is_empty());
        drop(tables);
        let purges = purges.unwrap_or_else(|| old.purges.clone());
        let new = State { id: self.id, purges, bans, hosts, written: self.clock.now(), usage };
        let is_old = Duration::from_millis(new.written.saturating_sub(old.written)) > HEARTBEAT;
        let is_due = new.bans != old.bans
            || urgency == Urgency::Any
                && (new.purges != old.purges || new.hosts != old.hosts || is_old);
        if is_due && (stored.is_some() || has_work) && !self.is_closed() {
            disk::make_folder(&self.files.0)?;
            files::replace(&self.files.state(), &format::encode(&new, &[]))?;
            *stored = Some(new);
            self.is_state_current.store(true, SeqCst);
        }
        Ok(())
    }

    /// Takes a pass one shard further, or begins one if it is due. Returns whether there is more to do.
    fn advance(&self, cache: &Cache, pass: &mut Option<Pass>, next_pass: &mut Instant) -> bool {
        let bans = self.tables.lock().bans.clone();
        let Some(Pass { last_ban, shards, began, has_failed }) = pass else {
            let is_due = bans.backlog() > if *next_pass <= Instant::now() { 0.0 } else { 0.5 };
            let (last_ban, began) = (bans.last, Instant::now());
            // A save that began before those bans may still be writing a copy that they name.
            *pass = is_due.then(|| drop(self.saving.write())).map(|()| Pass {
                last_ban,
                shards: 0..SHARDS,
                began,
                has_failed: false,
            });
            return is_due;
        };
        let Some(shard) = shards.next() else {
            self.commit(cache, Urgency::OnlyBans);
            if !*has_failed && self.pending(|change| change.has_failed).is_empty() {
                self.tables.lock().bans.retire(*last_ban);
            }
            *next_pass = Instant::now() + began.elapsed().mul_f64(REST);
            *pass = None;
            return false;
        };
        *has_failed |= self.lock_shard(shard).is_err();
        let objects = self.tables.lock().catalog.objects(shard);
        for object in objects {
            let is_named = match self.read(object) {
                Ok(Some(Ok(mut it))) => {
                    it.copies.iter_mut().any(|copy| !bans.apply(it.last_ban, copy))
                }
                _ => true,
            };
            *has_failed |= is_named && self.save(cache, object).is_err();
        }
        true
    }
}
