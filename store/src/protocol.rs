//! What is asked of a store node. Each request has one reply, and does no harm if it comes twice.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::NodeId;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::block::Block;
use crate::entry::{Entry, StoredEntry};
use crate::key::Key;
use crate::write_id::WriteId;

/// Holdings in one reply, which keeps that under 300 KiB.
pub(crate) const PAGE_SIZE: usize = 256;

/// The way to the store nodes.
pub trait Transport: Send + Sync + 'static {
    /// Gives what that node's [`LocalStore::answer`](crate::Shelf::answer) does. The caller keeps time.
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>>;

    /// A node that is thought to be down is still asked, but last.
    fn seems_up(&self, _node: &NodeId) -> bool {
        true
    }
}

/// It travels behind the digest of the asker's layout, and its [`Reply`] behind whether the node has
/// the same. Variants are only ever added, and at the end.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Request {
    /// Gives a [`LookupReply`].
    Lookup {
        key: Key,
    },
    /// Gives a [`ReadReply`].
    Read {
        id: WriteId,
        stripe: u64,
    },
    /// Says that a shard is still wanted, and gives whether it is retired.
    Renew {
        id: WriteId,
    },
    /// Gives a page of [`StoredEntry`]s, in the order of their keys.
    List {
        from: String,
    },
    /// Gives [`ChangesReply`].
    Changes {
        since: Option<JournalCursor>,
    },
    /// Opens a draft of a shard.
    Begin {
        id: WriteId,
    },
    Write {
        id: WriteId,
        stripe: u64,
        block: Block,
    },
    /// Syncs a draft, which can be read from then on.
    Seal {
        id: WriteId,
        length: u64,
    },
    /// Removes a shard that no node will be told to commit.
    Discard {
        id: WriteId,
    },
    /// Gives whether the node already had a later version.
    Commit {
        entry: Entry,
    },
}

/// A refusal is a sentence about the node.
pub(crate) type Reply<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct LookupReply {
    pub stored: Option<StoredEntry>,
    /// It has the asker's layout, and has taken over all the entries that this gave it. A node that
    /// is new, or has a new disk, knows nothing of a key and must not vouch for that.
    pub is_caught_up: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ReadReply {
    Block(Block),
    NoShard,
    Damaged,
}

/// A place in one node's journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct JournalCursor {
    pub run: u64,
    pub changes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct ChangesReply {
    /// `None` if the journal does not reach back that far, so that the asker must list it all.
    pub stored_entries: Option<Vec<StoredEntry>>,
    /// What to ask with next.
    pub cursor: JournalCursor,
}

impl Request {
    pub(crate) fn timeout(&self) -> Duration {
        match self {
            // Several blocks may share a thin line.
            Self::Read { .. } | Self::Write { .. } => Duration::from_mins(2),
            Self::Seal { .. } => Duration::from_mins(5),
            _ => Duration::from_secs(20),
        }
    }
}

/// Where a listing goes on after `key`: nothing sorts between the two.
pub(crate) fn successor(key: &str) -> String {
    format!("{key}\0")
}

/// Where the page after this one begins, unless it is the last.
pub(crate) fn next_page(page: &[StoredEntry]) -> Option<String> {
    page.get(PAGE_SIZE - 1).map(|last| successor(last.entry.key.as_str()))
}
