//! Why the store could not do something, with each node's own reason.

use std::collections::BTreeMap;
use std::{fmt, io};

use floodway_overlay::names::NodeId;

/// The most nodes that are listed, so that the list does not hide the message.
const MAX_SHOWN: usize = 12;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the store has no such key")]
    NoSuchKey,
    #[error("too few store nodes answer to tell what is the latest{0}")]
    NoReadQuorum(Failures),
    #[error("it takes {needed} nodes and only {had} could, so nothing has changed{failures}")]
    NotWritten { needed: usize, had: usize, failures: Failures },
    #[error(
        "{had} of the {needed} nodes that it takes confirmed, so it may or may not take effect; do it again{failures}"
    )]
    Unconfirmed { needed: usize, had: usize, failures: Failures },
    #[error("only {had} of the {needed} shards that it takes are sound at byte {offset}{failures}")]
    Unreadable { offset: u64, needed: usize, had: usize, failures: Failures },
    #[error("its bytes do not have the hash that they should")]
    Mismatch,
    #[error(transparent)]
    Input(io::Error),
}

/// The nodes that failed, each with its first reason. It displays as a line for each.
#[derive(Clone, Debug, Default)]
pub struct Failures(BTreeMap<NodeId, String>);

impl Failures {
    pub(crate) fn add(&mut self, node: NodeId, reason: impl Into<String>) {
        self.0.entry(node).or_insert_with(|| reason.into());
    }

    pub fn nodes(&self) -> impl Iterator<Item = &NodeId> {
        self.0.keys()
    }

    pub fn reason(&self, node: &NodeId) -> Option<&str> {
        self.0.get(node).map(String::as_str)
    }

    pub(crate) fn contains(&self, node: &NodeId) -> bool {
        self.0.contains_key(node)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl fmt::Display for Failures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .take(MAX_SHOWN)
            .try_for_each(|(node, reason)| write!(f, "\n  {node}: {reason}"))?;
        match self.len().saturating_sub(MAX_SHOWN) {
            0 => Ok(()),
            more => write!(f, "\n  and {more} more"),
        }
    }
}
