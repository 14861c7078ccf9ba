//! The life of a shard on a node: staged, sealed, read, retired and removed.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::{LocalStore, State};
use crate::block::{BLOCK_SIZE, Block};
use crate::entry::Entry;
use crate::protocol::ReadReply;
use crate::write_id::WriteId;

const MAX_STAGED_SHARDS: usize = 256;
/// A staged shard is removed when its writer has been silent for this long.
const STAGED_IDLE_TIMEOUT: Duration = Duration::from_mins(10);
/// A retired shard is removed when its readers have been silent for this long.
const RETIRED_IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// Linux's error number for a sector that cannot be read.
const EIO: i32 = 5;

/// A shard whose write has begun, and is not yet committed.
pub(super) struct StagedShard {
    last_used: Instant,
    is_sealed: bool,
}

impl LocalStore {
    pub(crate) fn begin(&self, id: WriteId) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.staged.len() >= MAX_STAGED_SHARDS {
            return Err(io::Error::other(format!(
                "it has {MAX_STAGED_SHARDS} puts under way already"
            )));
        }
        state.staged.insert(id, StagedShard { last_used: Instant::now(), is_sealed: false });
        drop(state);
        self.disk.begin(id).map_err(|error| self.cannot_write(error))
    }

    pub(crate) fn write(&self, id: WriteId, stripe: u64, block: &Block) -> io::Result<()> {
        self.use_staged(id, |_| {})?;
        self.disk
            .write(id, Block::offset(stripe), &block.0)
            .map_err(|error| self.cannot_write(error))
    }

    pub(crate) fn seal(&self, id: WriteId, length: u64) -> io::Result<()> {
        if !self.use_staged(id, |staged| staged.is_sealed)? {
            self.state.lock().retired.remove(&id);
            self.disk.seal(id, length).map_err(|error| self.cannot_write(error))?;
            self.state.lock().damaged.remove(&id);
        }
        self.use_staged(id, |staged| staged.is_sealed = true)
    }

    pub(super) fn is_freshly_sealed(&self, id: WriteId) -> bool {
        let is_fresh = |staged: &StagedShard| {
            staged.is_sealed && staged.last_used.elapsed() < STAGED_IDLE_TIMEOUT
        };
        self.state.lock().staged.get(&id).is_some_and(is_fresh)
    }

    /// Ends the staging of a shard. If the shard was sealed, it stays.
    pub(crate) fn close_staged(&self, id: WriteId) -> io::Result<()> {
        self.state.lock().staged.remove(&id);
        self.disk.remove_staged(id)
    }

    pub(super) fn discard(&self, id: WriteId) -> io::Result<()> {
        self.close_staged(id).and_then(|()| self.remove_shard(id))
    }

    pub(crate) fn remove_shard(&self, id: WriteId) -> io::Result<()> {
        self.state.lock().damaged.remove(&id);
        self.disk.remove_shard(id)
    }

    /// Reads one block. The intact blocks of a damaged shard can still be read.
    pub(crate) fn read(&self, id: WriteId, stripe: u64) -> io::Result<ReadReply> {
        self.renew(id);
        let block =
            match self.disk.read(id, Block::offset(stripe), Block::stored_length(BLOCK_SIZE)) {
                Ok((bytes, _)) => {
                    Some(Block(bytes.into())).filter(|it| it.open(id, stripe).is_some())
                }
                Err(error) if error.kind() == ErrorKind::NotFound => return Ok(ReadReply::NoShard),
                Err(error) if error.raw_os_error() == Some(EIO) => None,
                Err(error) => return Err(error),
            };
        if block.is_none() {
            self.mark_damaged(id);
        }
        Ok(block.map_or(ReadReply::Damaged, ReadReply::Block))
    }

    fn mark_damaged(&self, id: WriteId) {
        if self.state.lock().damaged.insert(id) {
            warn!("shard {id} of the store is damaged, and will be rebuilt");
            self.metrics.damaged.inc();
            self.scrub_wakeup.notify_one();
        }
    }

    pub(crate) fn has_damage(&self) -> bool {
        !self.state.lock().damaged.is_empty()
    }

    /// Returns the number of this node's shard of `entry`, if it looks intact. It reads only one
    /// byte.
    pub(crate) fn shard_number(&self, entry: &Entry) -> Option<u8> {
        let (id, value) = (entry.version.id, entry.value?);
        let (first, length) = self.disk.read(id, 0, 1).ok()?;
        let is_intact = length == value.coding.shard_length(value.blob.length)
            && !self.state.lock().is_damaged_or_retired(id);
        first
            .first()
            .copied()
            .filter(|&shard| is_intact && usize::from(shard) < entry.shard_count())
    }

    /// Keeps a retired shard for a while longer. Returns whether the shard is retired.
    pub(super) fn renew(&self, id: WriteId) -> bool {
        self.state
            .lock()
            .retired
            .get_mut(&id)
            .map(|last_used| *last_used = Instant::now())
            .is_some()
    }

    pub(crate) fn retire(&self, id: WriteId) {
        self.state.lock().retired.insert(id, Instant::now());
    }

    /// Removes the staged and the retired shards that nobody uses.
    pub(crate) fn remove_expired(&self) -> io::Result<()> {
        let _guard = self.write_lock.lock();
        let mut state = self.state.lock();
        let staged = state
            .staged
            .extract_if(.., |_, staged| staged.last_used.elapsed() >= STAGED_IDLE_TIMEOUT);
        let staged = Vec::from_iter(staged.map(|(id, _)| id));
        let retired = state
            .retired
            .extract_if(.., |_, last_used| last_used.elapsed() >= RETIRED_IDLE_TIMEOUT);
        let retired = Vec::from_iter(retired.map(|(id, _)| id));
        drop(state);
        staged.into_iter().try_for_each(|id| self.disk.remove_staged(id))?;
        retired.into_iter().try_for_each(|id| self.remove_shard(id))
    }

    fn cannot_write(&self, error: io::Error) -> io::Error {
        let error = self.note_failed_write(error);
        io::Error::new(error.kind(), format!("it cannot write to its disk: {error}"))
    }

    fn use_staged<T>(
        &self,
        id: WriteId,
        with: impl FnOnce(&mut StagedShard) -> T,
    ) -> io::Result<T> {
        let mut state = self.state.lock();
        let gone = || io::Error::other("it has restarted, or the put has paused for too long");
        let staged = state.staged.get_mut(&id).ok_or_else(gone)?;
        staged.last_used = Instant::now();
        Ok(with(staged))
    }
}

impl State {
    fn is_damaged_or_retired(&self, id: WriteId) -> bool {
        self.damaged.contains(&id) || self.retired.contains_key(&id)
    }
}
