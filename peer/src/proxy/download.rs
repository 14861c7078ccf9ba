//! Cuts the site's body into encrypted chunks as it arrives.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::timeout;
use tracing::debug;

use super::Peer;
use crate::cache::chunks::Chunks;
use crate::cache::cipher::RequestKeys;
use crate::directory::ResponseMeta;

/// A body that pauses for longer is no longer shared, since the whole group would wait with it.
const MAX_PAUSE: Duration = Duration::from_secs(20);

pub(super) struct Download {
    pub peer: Arc<Peer>,
    pub keys: RequestKeys,
    pub meta: ResponseMeta,
    pub chunks: Arc<Chunks>,
}

impl Download {
    pub(super) async fn run(self, body: Body) {
        let Self { peer, keys, meta, chunks } = &self;
        let cutting =
            self.cut(body).inspect_err(|error| debug!(%error, "a download has broken off"));
        peer.cache.fill(keys.lookup, meta, chunks, cutting.map(Result::ok)).await;
    }

    async fn cut(&self, mut body: Body) -> io::Result<()> {
        let Self { peer, keys, meta, chunks } = self;
        let (mut piece, mut number) = (Bytes::new(), 0);
        while chunks.length().is_none() {
            let mut filled = 0;
            while filled < ResponseMeta::CHUNK_SIZE {
                if piece.is_empty() {
                    let Ok(next) = timeout(MAX_PAUSE, body.piece()).await else {
                        // A body of known length is better requested again. A stream may pause on
                        // purpose, so its visitor keeps it.
                        chunks.break_off(Some(body).filter(|_| meta.length.is_none()));
                        return Err(io::ErrorKind::TimedOut.into());
                    };
                    let Some(next) = next? else { break };
                    piece = next;
                }
                let bytes = piece.split_to(piece.len().min(ResponseMeta::CHUNK_SIZE - filled));
                filled += bytes.len();
                chunks.progress.send_modify(|progress| progress.tail.extend_from_slice(&bytes));
            }
            let tail = chunks.progress.borrow().tail.clone();
            if let Err(error) =
                chunks.add(&peer.cache, keys.seal_chunk(chunks.id, number, tail)).await
            {
                peer.cache.warn_of_write_error(&error);
                chunks.break_off(Some(body.prepend(piece)));
                return Err(error);
            }
            number += 1;
        }
        Ok(())
    }
}
