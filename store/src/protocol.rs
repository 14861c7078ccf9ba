//! The requests to a store node. Each has one reply, and is safe to repeat.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::names::NodeId;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::block::Block;
use crate::entry::{Entry, StoredEntry};
use crate::key::Key;
use crate::write_id::WriteId;

/// The most entries in one reply, which keeps a reply under 300 KiB.
pub(crate) const PAGE_SIZE: usize = 256;

/// Carries requests to the store nodes.
pub trait Transport: Send + Sync + 'static {
    /// Returns what [`LocalStore::handle`](crate::local::LocalStore::handle) returns on that node.
    /// The caller applies the time-out.
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>>;

    /// A node that is thought to be down is still asked, but last.
    fn seems_up(&self, _node: &NodeId) -> bool {
        true
    }
}

/// On the wire, a request follows the digest of the sender's layout. Its [`Reply`] follows a flag
/// that says whether the node has the same layout. Add variants only at the end.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// The reply is a [`LookupReply`].
    Lookup {
        key: Key,
    },
    /// The reply is a [`ReadReply`].
    Read {
        id: WriteId,
        stripe: u64,
    },
    /// Says that a shard is still being read. The reply says whether it is retired.
    Renew {
        id: WriteId,
    },
    /// The reply is a page of [`StoredEntry`] values, in the order of their keys.
    List {
        from: String,
    },
    /// The reply is a [`ChangesReply`].
    Changes {
        since: Option<JournalCursor>,
    },
    /// Creates a staged shard, which cannot be read yet.
    Begin {
        id: WriteId,
    },
    Write {
        id: WriteId,
        stripe: u64,
        block: Block,
    },
    /// Syncs a staged shard to disk. It can be read from then on.
    Seal {
        id: WriteId,
        length: u64,
    },
    /// Removes the shard of a put that will not be committed.
    Discard {
        id: WriteId,
    },
    /// Stores an entry. The reply says whether the node already had a later version.
    Commit {
        entry: Entry,
    },
}

/// An error is a sentence about the node, to be shown after its name.
pub(crate) type Reply<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LookupReply {
    pub stored: Option<StoredEntry>,
    /// Whether the node has the sender's layout, and has fetched all the entries that this layout
    /// gives it. If not, as on a new node or disk, a missing entry does not prove that the key is
    /// absent.
    pub is_caught_up: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ReadReply {
    Block(Block),
    NoShard,
    Damaged,
}

/// A position in one node's journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalCursor {
    pub run: u64,
    pub changes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChangesReply {
    /// `None` if the journal does not reach back that far. The sender must then list all entries.
    pub stored_entries: Option<Vec<StoredEntry>>,
    /// The cursor for the next request.
    pub cursor: JournalCursor,
}

impl Request {
    pub(crate) fn timeout(&self) -> Duration {
        match self {
            // Several blocks may share a slow link.
            Self::Read { .. } | Self::Write { .. } => Duration::from_mins(2),
            Self::Seal { .. } => Duration::from_mins(5),
            _ => Duration::from_secs(20),
        }
    }
}

/// Returns the first string that sorts after `key`, from which a listing continues.
pub(crate) fn successor(key: &str) -> String {
    format!("{key}\0")
}

/// Returns where the next page begins, or `None` if this page is the last.
pub(crate) fn next_page(page: &[StoredEntry]) -> Option<String> {
    page.get(PAGE_SIZE - 1).map(|last| successor(last.entry.key.as_str()))
}
