//! How one peer asks another for a chunk, and how the cache answers.

use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::names::ObjectId;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::Cache;
use crate::directory::BodyId;

/// A holder that is itself waiting for the chunk says so after this long, to show that it is alive.
const NOT_YET_AFTER: Duration = Duration::from_secs(2);

#[derive(Serialize, Deserialize)]
pub(crate) struct ChunkRequest {
    pub key: ObjectId,
    pub body: BodyId,
    pub number: usize,
}

#[derive(Serialize, Deserialize)]
pub(crate) enum ChunkReply {
    Chunk(Bytes),
    NotYet,
    Lacking,
}

impl Cache {
    /// Answers a [`ChunkRequest`] with a chunk that is here or on its way. It never starts a fetch.
    pub(crate) async fn answer_chunk_request(&self, request: &[u8]) -> Bytes {
        let find = |ChunkRequest { key, body, number }| Some((self.body(key, body)?, number));
        let Some((chunks, number)) = postcard::from_bytes(request).ok().and_then(find) else {
            return encode(&ChunkReply::Lacking);
        };
        encode(&match timeout(NOT_YET_AFTER, chunks.chunk(number)).await {
            Ok(Some(chunk)) => ChunkReply::Chunk(chunk),
            Ok(None) => ChunkReply::Lacking,
            Err(_) => ChunkReply::NotYet,
        })
    }
}

pub(crate) fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("a message is plain data").into()
}
