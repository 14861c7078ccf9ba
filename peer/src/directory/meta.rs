//! What the directory records about one response.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// Identifies one download of a body. A response that the site has confirmed keeps its id, and so
/// keeps its holders.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BodyId(pub u128);

/// A response's metadata. Its ages count from when the site's answer arrived.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ResponseMeta {
    /// The status and the fields, encrypted.
    pub head: Bytes,
    pub body: BodyId,
    pub length: Option<u64>,
    /// One for each encrypted chunk. `None` while the body is still coming from the site.
    pub hashes: Option<Arc<[[u8; 16]]>>,
    /// How long the site took to answer.
    pub delay: Duration,
    pub age: Duration,
    /// The minor expiry. From this age on, one peer refreshes the response while the others still
    /// use it.
    pub minor: Duration,
    /// The major expiry. From this age on, nobody uses the response.
    pub major: Duration,
}

impl ResponseMeta {
    /// The length of every chunk but the last, which is shorter and may be empty.
    pub const CHUNK_SIZE: usize = 256 << 10;

    /// The same metadata, that much later.
    pub fn older_by(&self, time: Duration) -> Self {
        Self { age: self.age.saturating_add(time), ..self.clone() }
    }

    pub fn chunks(&self) -> Option<usize> {
        Some((self.length? / Self::CHUNK_SIZE as u64) as usize + 1)
    }

    /// How many chunks to ask for at once. A body that is still coming is followed one by one.
    pub fn window(&self) -> usize {
        if self.hashes.is_some() { 4 } else { 1 }
    }

    /// Its approximate size in memory.
    pub fn weight(&self) -> usize {
        size_of::<Self>() + self.head.len() + self.hashes.as_deref().map_or(0, size_of_val)
    }
}
