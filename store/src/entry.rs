//! What the store knows of a key: its latest version, and what that is.
//!
//! These types are both sent and stored, so changing one takes a new format.

use std::fmt;
use std::time::Duration;

use floodway_overlay::Blob;
use serde::{Deserialize, Serialize};

use crate::{Coding, Key};

const CHECKSUM: usize = 8;

/// One put or delete among all. A put's shards are named by it, so no two puts' can mix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Id(pub(crate) u128);

/// Of two entries for one key, the greater version wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Milliseconds since 1970, or one more than the writer had seen if that is greater.
    stamp: u64,
    pub(crate) id: Id,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub key: Key,
    pub version: Version,
    /// `None` once it is deleted. The entry stays, to outrank a node that returns with the value.
    pub value: Option<Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Value {
    pub blob: Blob,
    pub coding: Coding,
}

/// What one node has of a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub entry: Entry,
    /// The number of its shard, unless that is missing or known to be damaged.
    pub shard: Option<u8>,
}

impl Version {
    /// For a write that begins at `wall`, counted from 1970. `random` must be new each time.
    pub fn new(wall: Duration, random: u128) -> Self {
        Self { stamp: wall.as_millis() as u64, id: Id(random) }
    }

    /// So that a writer whose clock is behind still replaces what it has seen.
    pub(crate) fn after(self, seen: Option<&Entry>) -> Self {
        let least = seen.map_or(0, |seen| seen.version.stamp.saturating_add(1));
        Self { stamp: self.stamp.max(least), ..self }
    }

    pub(crate) fn wall(self) -> Duration {
        Duration::from_millis(self.stamp)
    }
}

impl Entry {
    /// How many shards it has.
    pub(crate) fn width(&self) -> usize {
        self.value.map_or(0, |value| value.coding.shards())
    }

    /// With a checksum, since the index does not look for rot as it reads.
    pub(crate) fn to_record(&self) -> Vec<u8> {
        let mut record = postcard::to_stdvec(self).expect("an entry is plain data");
        record.extend_from_slice(&blake3::hash(&record).as_bytes()[..CHECKSUM]);
        record
    }

    pub(crate) fn from_record(record: &[u8]) -> Option<Self> {
        let (entry, checksum) = record.split_last_chunk::<CHECKSUM>()?;
        let is_sound = blake3::hash(entry).as_bytes().starts_with(checksum);
        postcard::from_bytes(entry).ok().filter(|_| is_sound)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}
