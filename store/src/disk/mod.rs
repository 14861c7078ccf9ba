//! Where a shelf keeps its bytes: an index of small records, and a file for each shard.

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
    /// What a shelf knows of itself.
    Metadata,
}

/// A record under its key. `None` removes it.
pub(crate) type Change<'a> = (&'a str, Option<Vec<u8>>);

/// Records and sealed shards outlast a power cut. Drafts are gone after any restart.
pub(crate) trait Disk: Send + Sync {
    /// Whether its calls belong on a thread of their own.
    fn is_blocking(&self) -> bool;

    /// How often it has lost all its records since it was opened.
    fn index_resets(&self) -> u64 {
        0
    }

    fn record(&self, table: Table, key: &str) -> io::Result<Option<Vec<u8>>>;

    /// The first `limit` entries from that key on.
    fn entries(&self, from: &str, limit: usize) -> io::Result<Vec<(String, Vec<u8>)>>;

    fn change(&self, table: Table, changes: &[Change]) -> io::Result<()>;

    fn begin(&self, id: WriteId) -> io::Result<()>;

    fn write(&self, id: WriteId, offset: u64, bytes: &[u8]) -> io::Result<()>;

    /// Makes the draft, which must have this length, the shard of that name.
    fn seal(&self, id: WriteId, length: u64) -> io::Result<()>;

    fn remove_staged(&self, id: WriteId) -> io::Result<()>;

    /// As many of these bytes as a shard has, and its whole length.
    fn read(&self, id: WriteId, offset: u64, length: usize) -> io::Result<(Vec<u8>, u64)>;

    fn remove_shard(&self, id: WriteId) -> io::Result<()>;

    fn shards(&self) -> io::Result<Vec<WriteId>>;
}

fn check_length(found: u64, length: u64) -> io::Result<()> {
    let wrong = || io::Error::other(format!("a draft has {found} of its {length} bytes"));
    (found == length).then_some(()).ok_or_else(wrong)
}
