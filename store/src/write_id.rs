//! The id of a write. It is both sent and stored, so changing it takes a new format.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Identifies one put or delete. A put's shards are named by it, so those of two puts cannot mix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct WriteId(pub(crate) u128);

impl fmt::Display for WriteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
