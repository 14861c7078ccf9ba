//! What is asked of a store node. Each request has one reply, and does no harm if it comes twice.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::NodeId;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::Key;
use crate::block::Block;
use crate::entry::{Entry, Holding, Id};

/// Holdings in one reply, which keeps that under 300 KiB.
pub(crate) const PAGE: usize = 256;

/// The way to the store nodes.
pub trait Nodes: Send + Sync + 'static {
    /// Gives what that node's [`Shelf::answer`](crate::Shelf::answer) does. The caller keeps time.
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
    /// Gives a [`Seen`].
    Look {
        key: Key,
    },
    /// Gives a [`Fetched`].
    Read {
        id: Id,
        stripe: u64,
    },
    /// Says that a shard is still wanted, and gives whether it is retired.
    Keep {
        id: Id,
    },
    /// Gives a page of [`Holding`]s, in the order of their keys.
    List {
        from: String,
    },
    /// Gives [`Changes`].
    Changes {
        since: Option<Mark>,
    },
    /// Opens a draft of a shard.
    Begin {
        id: Id,
    },
    Write {
        id: Id,
        stripe: u64,
        block: Block,
    },
    /// Syncs a draft, which can be read from then on.
    Seal {
        id: Id,
        length: u64,
    },
    /// Removes a shard that no node will be told to commit.
    Discard {
        id: Id,
    },
    /// Gives whether the node already had a later version.
    Commit {
        entry: Entry,
    },
}

/// A refusal is a sentence about the node.
pub(crate) type Reply<T> = Result<T, String>;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub holding: Option<Holding>,
    /// It has the asker's layout, and has taken over all the entries that this gave it. A node that
    /// is new, or has a new disk, knows nothing of a key and must not vouch for that.
    pub is_caught_up: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Fetched {
    Block(Block),
    NoShard,
    Damaged,
}

/// A place in one node's journal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub run: u64,
    pub changes: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Changes {
    /// `None` if the journal does not reach back that far, so that the asker must list it all.
    pub holdings: Option<Vec<Holding>>,
    /// What to ask with next.
    pub mark: Mark,
}

impl Request {
    pub(crate) fn patience(&self) -> Duration {
        match self {
            // Several blocks may share a thin line.
            Self::Read { .. } | Self::Write { .. } => Duration::from_mins(2),
            Self::Seal { .. } => Duration::from_mins(5),
            _ => Duration::from_secs(20),
        }
    }
}

/// Where a listing goes on after `key`: nothing sorts between the two.
pub(crate) fn after(key: &str) -> String {
    format!("{key}\0")
}

/// Where the page after this one begins, unless it is the last.
pub(crate) fn next_page(page: &[Holding]) -> Option<String> {
    page.get(PAGE - 1).map(|last| after(last.entry.key.as_str()))
}
