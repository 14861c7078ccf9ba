//! Where a node keeps its bytes: an index of small records, and a file for each shard.
//!
//! [`folder`] is the real [`Disk`], with its database in [`index`]. [`memory`] is for simulations.

mod folder;
mod index;
mod memory;

use std::io;

pub(crate) use self::folder::FolderDisk;
pub(crate) use self::memory::MemoryDisk;
use crate::write_id::WriteId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Table {
    Entries,
    /// The node's own state, such as how far the scrub has come.
    Metadata,
}

/// A record under its key. `None` removes it.
pub(crate) type Change<'a> = (&'a str, Option<Vec<u8>>);

/// Records and sealed shards survive a power cut. Staged shards are gone after any restart.
pub(crate) trait Disk: Send + Sync {
    /// Whether its methods block, and so must run on a blocking thread.
    fn is_blocking(&self) -> bool;

    /// Returns how often the index was found damaged and emptied, since the disk was opened.
    fn index_resets(&self) -> u64 {
        0
    }

    /// Returns how many more bytes of shards fit, if that is known. It writes nothing, but fails if
    /// it can tell that a write would.
    fn room(&self) -> io::Result<Option<u64>> {
        Ok(None)
    }

    fn record(&self, table: Table, key: &str) -> io::Result<Option<Vec<u8>>>;

    /// Returns the first `limit` entries, starting at the key `from`.
    fn entries(&self, from: &str, limit: usize) -> io::Result<Vec<(String, Vec<u8>)>>;

    fn change(&self, table: Table, changes: &[Change]) -> io::Result<()>;

    fn begin(&self, id: WriteId) -> io::Result<()>;

    fn write(&self, id: WriteId, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Turns a staged shard, which must have this length, into a readable one.
    fn seal(&self, id: WriteId, length: u64) -> io::Result<()>;

    fn remove_staged(&self, id: WriteId) -> io::Result<()>;

    /// Returns the part of this range that the shard has, and the shard's whole length.
    fn read(&self, id: WriteId, offset: u64, length: usize) -> io::Result<(Vec<u8>, u64)>;

    fn remove_shard(&self, id: WriteId) -> io::Result<()>;

    fn shards(&self) -> io::Result<Vec<WriteId>>;
}

fn check_length(found: u64, length: u64) -> io::Result<()> {
    let wrong = || io::Error::other(format!("a draft has {found} of its {length} bytes"));
    (found == length).then_some(()).ok_or_else(wrong)
}
