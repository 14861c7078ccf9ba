//! The messages of a search for a fresh copy.

use serde::{Deserialize, Serialize};

use crate::names::{NodeId, ObjectId};

/// Drawn at random by the asker, so it is unique across nodes and restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SearchId(pub(crate) u64);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum SearchMessage {
    Query(SearchQuery),
    Found(SearchId),
    Missed(SearchId),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SearchQuery {
    pub(crate) id: SearchId,
    pub(crate) asker: NodeId,
    pub(crate) object: ObjectId,
    pub(crate) hops_left: u8,
}
