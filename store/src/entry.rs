//! What the store knows of a key: its latest version, and what that is.
//!
//! These types are both sent and stored, so changing one takes a new format.

use std::time::Duration;

use floodway_overlay::Blob;
use serde::{Deserialize, Serialize};

use crate::coding::Coding;
use crate::key::Key;
use crate::write_id::WriteId;

const CHECKSUM_LENGTH: usize = 8;

/// Of two entries for one key, the greater version wins.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Version {
    /// Milliseconds since 1970, or one more than the writer had seen if that is greater.
    timestamp: u64,
    pub(crate) id: WriteId,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Entry {
    pub key: Key,
    pub version: Version,
    /// `None` once it is deleted. The entry stays, to outrank a node that returns with the value.
    pub value: Option<ValueMeta>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct ValueMeta {
    pub blob: Blob,
    pub coding: Coding,
}

/// What one node has of a key.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct StoredEntry {
    pub entry: Entry,
    /// The number of its shard, unless that is missing or known to be damaged.
    pub shard: Option<u8>,
}

impl Version {
    /// For a write that begins at `wall`, counted from 1970. `random` must be new each time.
    pub fn new(wall: Duration, random: u128) -> Self {
        Self { timestamp: wall.as_millis() as u64, id: WriteId(random) }
    }

    /// So that a writer whose clock is behind still replaces what it has seen.
    pub(crate) fn after(self, seen: Option<&Entry>) -> Self {
        let earliest = seen.map_or(0, |seen| seen.version.timestamp.saturating_add(1));
        Self { timestamp: self.timestamp.max(earliest), ..self }
    }

    pub(crate) fn wall(self) -> Duration {
        Duration::from_millis(self.timestamp)
    }
}

impl Entry {
    /// How many shards it has.
    pub(crate) fn shard_count(&self) -> usize {
        self.value.map_or(0, |value| value.coding.shards())
    }

    /// With a checksum, since the index does not look for rot as it reads.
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
