//! The metadata of a key: its latest version, and what that version holds.
//!
//! These types are both sent and stored, so changing one takes a new format.

use std::time::Duration;

use floodway_overlay::content::Blob;
use serde::{Deserialize, Serialize};

use crate::coding::Coding;
use crate::key::Key;
use crate::write_id::WriteId;

const CHECKSUM_LENGTH: usize = 8;

/// Of two entries for one key, the greater version wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Milliseconds since 1970, or one more than the latest version that the writer saw, if
    /// greater.
    timestamp: u64,
    pub(crate) id: WriteId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub key: Key,
    pub version: Version,
    /// `None` for a tombstone. A deleted key keeps its entry, so that a node that returns with the
    /// old value cannot bring it back.
    pub value: Option<ValueMeta>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ValueMeta {
    pub blob: Blob,
    pub coding: Coding,
}

/// An entry as one node has it, with the shard that the node holds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredEntry {
    pub entry: Entry,
    /// The number of the node's shard. `None` if the shard is missing or known to be damaged.
    pub shard: Option<u8>,
}

impl Version {
    /// Makes the version of a write that begins at `wall`, counted from 1970. `random` must be new
    /// each time.
    pub fn new(wall: Duration, random: u128) -> Self {
        Self { timestamp: wall.as_millis() as u64, id: WriteId(random) }
    }

    /// Raises this version above `seen`, so that a writer whose clock is behind still replaces
    /// that.
    pub(crate) fn after(self, seen: Option<&Entry>) -> Self {
        let earliest = seen.map_or(0, |seen| seen.version.timestamp.saturating_add(1));
        Self { timestamp: self.timestamp.max(earliest), ..self }
    }

    pub(crate) fn wall(self) -> Duration {
        Duration::from_millis(self.timestamp)
    }
}

impl Entry {
    /// Returns how many shards the value has. A tombstone has none.
    pub(crate) fn shard_count(&self) -> usize {
        self.value.map_or(0, |value| value.coding.shards())
    }

    /// Encodes the entry with a checksum, since the index does not detect damage when it reads.
    pub(crate) fn to_record(&self) -> Vec<u8> {
        let mut record = postcard::to_stdvec(self).expect("an entry is plain data");
        record.extend_from_slice(&blake3::hash(&record).as_bytes()[..CHECKSUM_LENGTH]);
        record
    }

    pub(crate) fn from_record(record: &[u8]) -> Option<Self> {
        let (entry, checksum) = record.split_last_chunk::<CHECKSUM_LENGTH>()?;
        let is_intact = blake3::hash(entry).as_bytes().starts_with(checksum);
        postcard::from_bytes(entry).ok().filter(|_| is_intact)
    }
}
