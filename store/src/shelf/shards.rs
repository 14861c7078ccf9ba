//! A shard's life on a shelf: drafted, sealed, read, retired and removed.

use std::io::{self, ErrorKind};
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

use super::{Shelf, State};
use crate::block::{BLOCK, Block};
use crate::entry::{Entry, Id};
use crate::wire::Fetched;

const MAX_DRAFTS: usize = 256;
/// A draft is given up when its writer has been silent for this long.
const DRAFT_LIFE: Duration = Duration::from_mins(10);
/// The same for a retired shard and its readers.
const RETIRED_LIFE: Duration = Duration::from_secs(30);
/// What Linux gives for a sector that cannot be read.
const EIO: i32 = 5;

pub(super) struct Draft {
    used: Instant,
    is_sealed: bool,
}

impl Shelf {
    pub(crate) fn begin(&self, id: Id) -> io::Result<()> {
        let mut state = self.state.lock();
        if state.drafts.len() >= MAX_DRAFTS {
            return Err(io::Error::other(format!("it has {MAX_DRAFTS} puts under way already")));
        }
        state.drafts.insert(id, Draft { used: Instant::now(), is_sealed: false });
        drop(state);
        self.disk.begin(id).map_err(cannot_write)
    }

    pub(crate) fn write(&self, id: Id, stripe: u64, block: &Block) -> io::Result<()> {
        self.use_draft(id, |_| {})?;
        self.disk.write(id, Block::offset(stripe), &block.0).map_err(cannot_write)
    }

    pub(crate) fn seal(&self, id: Id, length: u64) -> io::Result<()> {
        if !self.use_draft(id, |draft| draft.is_sealed)? {
            self.state.lock().retired.remove(&id);
            self.disk.seal(id, length).map_err(cannot_write)?;
            self.state.lock().damaged.remove(&id);
        }
        self.use_draft(id, |draft| draft.is_sealed = true)
    }

    pub(super) fn is_freshly_sealed(&self, id: Id) -> bool {
        let is_fresh = |draft: &Draft| draft.is_sealed && draft.used.elapsed() < DRAFT_LIFE;
        self.state.lock().drafts.get(&id).is_some_and(is_fresh)
    }

    /// Ends a draft, and leaves the shard that it may have become.
    pub(crate) fn close_draft(&self, id: Id) -> io::Result<()> {
        self.state.lock().drafts.remove(&id);
        self.disk.remove_draft(id)
    }

    pub(super) fn discard(&self, id: Id) -> io::Result<()> {
        self.close_draft(id).and_then(|()| self.remove_shard(id))
    }

    pub(crate) fn remove_shard(&self, id: Id) -> io::Result<()> {
        self.state.lock().damaged.remove(&id);
        self.disk.remove_shard(id)
    }

    /// A damaged shard still gives its sound blocks.
    pub(crate) fn read(&self, id: Id, stripe: u64) -> io::Result<Fetched> {
        self.renew(id);
        let block = match self.disk.read(id, Block::offset(stripe), Block::stored_length(BLOCK)) {
            Ok((bytes, _)) => Some(Block(bytes.into())).filter(|it| it.open(id, stripe).is_some()),
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Fetched::NoShard),
            Err(error) if error.raw_os_error() == Some(EIO) => None,
            Err(error) => return Err(error),
        };
        if block.is_none() {
            self.note_damage(id);
        }
        Ok(block.map_or(Fetched::Damaged, Fetched::Block))
    }

    fn note_damage(&self, id: Id) {
        if self.state.lock().damaged.insert(id) {
            warn!("shard {id} of the store is damaged, and will be rebuilt");
            self.metrics.damaged.inc();
            self.news.notify_one();
        }
    }

    pub(crate) fn has_damage(&self) -> bool {
        !self.state.lock().damaged.is_empty()
    }

    /// The number of the shard that is here, as far as can be told without reading it through.
    pub(crate) fn shard_of(&self, entry: &Entry) -> Option<u8> {
        let (id, value) = (entry.version.id, entry.value?);
        let (first, length) = self.disk.read(id, 0, 1).ok()?;
        let is_sound = length == value.coding.shard_length(value.blob.length)
            && !self.state.lock().is_written_off(id);
        first.first().copied().filter(|&shard| is_sound && usize::from(shard) < entry.width())
    }

    /// Keeps a retired shard for a while longer, and says whether it is one.
    pub(super) fn renew(&self, id: Id) -> bool {
        self.state.lock().retired.get_mut(&id).map(|used| *used = Instant::now()).is_some()
    }

    pub(crate) fn retire(&self, id: Id) {
        self.state.lock().retired.insert(id, Instant::now());
    }

    /// Removes the drafts and the retired shards that nobody uses.
    pub(crate) fn tidy(&self) -> io::Result<()> {
        let _changing = self.changing.lock();
        let mut state = self.state.lock();
        let drafts = state.drafts.extract_if(.., |_, draft| draft.used.elapsed() >= DRAFT_LIFE);
        let drafts = Vec::from_iter(drafts.map(|(id, _)| id));
        let retired = state.retired.extract_if(.., |_, used| used.elapsed() >= RETIRED_LIFE);
        let retired = Vec::from_iter(retired.map(|(id, _)| id));
        drop(state);
        drafts.into_iter().try_for_each(|id| self.disk.remove_draft(id))?;
        retired.into_iter().try_for_each(|id| self.remove_shard(id))
    }

    fn use_draft<T>(&self, id: Id, with: impl FnOnce(&mut Draft) -> T) -> io::Result<T> {
        let mut state = self.state.lock();
        let gone = || io::Error::other("it has restarted, or the put has paused for too long");
        let draft = state.drafts.get_mut(&id).ok_or_else(gone)?;
        draft.used = Instant::now();
        Ok(with(draft))
    }
}

impl State {
    fn is_written_off(&self, id: Id) -> bool {
        self.damaged.contains(&id) || self.retired.contains_key(&id)
    }
}

fn cannot_write(error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("it cannot write to its disk: {error}"))
}
