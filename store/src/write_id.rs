//! The random name of one put or delete. It is both sent and stored.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One put or delete among all. A put's shards are named by it, so no two puts' can mix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct WriteId(pub(crate) u128);

impl fmt::Display for WriteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
