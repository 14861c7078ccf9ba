//! Cuts the site's body into sealed chunks as it comes.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use futures_util::{FutureExt, TryFutureExt};
use tokio::time::timeout;
use tracing::debug;

use super::Peer;
use super::chunks::Chunks;
use super::cipher::Secret;
use crate::directory::Card;

/// A body that pauses for longer is shared no more, since the whole group would wait with it.
const LONGEST_PAUSE: Duration = Duration::from_secs(20);

pub(super) struct Download {
    pub peer: Arc<Peer>,
    pub secret: Secret,
    pub card: Card,
    pub chunks: Arc<Chunks>,
}

impl Download {
    pub(super) async fn run(self, body: Body) {
        let Self { peer, secret, card, chunks } = &self;
        let cutting =
            self.cut(body).inspect_err(|error| debug!(%error, "a download has broken off"));
        peer.hoard.fill(secret.key, card, chunks, cutting.map(Result::ok)).await;
    }

    async fn cut(&self, mut body: Body) -> io::Result<()> {
        let Self { peer, secret, card, chunks } = self;
        let (mut piece, mut number) = (Bytes::new(), 0);
        while chunks.length().is_none() {
            let mut filled = 0;
            while filled < Card::CHUNK {
                if piece.is_empty() {
                    let Ok(next) = timeout(LONGEST_PAUSE, body.piece()).await else {
                        // A file is better asked for again. A stream may pause on purpose.
                        chunks.break_off(Some(body).filter(|_| card.length.is_none()));
                        return Err(io::ErrorKind::TimedOut.into());
                    };
                    let Some(next) = next? else { break };
                    piece = next;
                }
                let bytes = piece.split_to(piece.len().min(Card::CHUNK - filled));
                filled += bytes.len();
                chunks.progress.send_modify(|progress| progress.tail.extend_from_slice(&bytes));
            }
            let tail = chunks.progress.borrow().tail.clone();
            if let Err(error) =
                chunks.add(&peer.hoard, secret.seal_chunk(chunks.id, number, tail)).await
            {
                peer.hoard.complain(&error);
                chunks.break_off(Some(body.after(piece)));
                return Err(error);
            }
            number += 1;
        }
        Ok(())
    }
}
