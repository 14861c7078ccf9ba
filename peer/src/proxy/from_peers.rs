//! Gets a response's body from the peers that hold it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::bypass::BypassReason;
use floodway_overlay::chord::Contact;
use futures_util::StreamExt;
use futures_util::future::{join_all, pending};
use futures_util::stream::iter;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, timeout};

use super::Peer;
use super::outcome::{Outcome, SharedResponse};
use super::request::RequestContext;
use crate::cache::chunks::Chunks;
use crate::cache::cipher::{self, RequestKeys};
use crate::cache::head::Head;
use crate::cache::transfer::{ChunkReply, ChunkRequest, encode};
use crate::directory::{ChunkSources, Offer, Report, ResponseMeta};

/// A holder that takes longer than this is either slow or gone. A ping finds out which.
const PING_AFTER: Duration = Duration::from_millis(2500);
const CHUNK_TIMEOUT: Duration = Duration::from_secs(20);
/// For the first chunk of a body of unknown length, which may be a stream that only trickles.
const STREAM_TIMEOUT: Duration = Duration::from_secs(10);

struct PeerDownload {
    peer: Arc<Peer>,
    keys: RequestKeys,
    meta: ResponseMeta,
    chunks: Arc<Chunks>,
    sources: Mutex<ChunkSources>,
}

/// Starts to get the offered response, and waits for its first chunk. Until then, the visitor can
/// still be given another response.
pub(super) async fn run(
    peer: &Arc<Peer>,
    context: &RequestContext,
    keys: RequestKeys,
    offer: Offer,
    cache_status: &'static str,
) -> Outcome {
    let Offer { meta, holders } = offer;
    let inserted = match Head::open(&keys, &meta) {
        None => Err(Outcome::Bypass("unshared")),
        Some(head) if !head.suits(&context.fields) => Err(Outcome::Varies(head)),
        Some(head) if !context.may_have(&head) => {
            Err(Outcome::Bypass(BypassReason::Cookie.as_str()))
        }
        Some(head) => Some(head)
            .zip(peer.cache.insert(keys.lookup, &meta))
            .ok_or(Outcome::Bypass(BypassReason::TooLarge.as_str())),
    };
    let (head, (chunks, is_new)) = match inserted {
        Ok(inserted) => inserted,
        Err(outcome) => {
            // The keeper counts this peer as load on the holders until it gets this report.
            if peer.cache.body(keys.lookup, meta.body).is_none() {
                peer.group.report(keys.lookup, Report::Lacks { body: meta.body, peer: peer.me });
            }
            return outcome;
        }
    };
    let (mut changes, began) = (chunks.progress.subscribe(), Instant::now());
    if is_new {
        let (peer, sources) = (peer.clone(), ChunkSources::new(peer.me, &holders).into());
        tokio::spawn(
            PeerDownload { peer, keys, meta: meta.clone(), chunks: chunks.clone(), sources }.run(),
        );
    }
    let first_chunk_timeout = if meta.length.is_some() { Duration::MAX } else { STREAM_TIMEOUT };
    let first = changes.wait_for(|it| it.is_broken || !it.hashes.is_empty() || !it.tail.is_empty());
    match timeout(first_chunk_timeout, first)
        .await
        .map(|it| it.is_ok_and(|progress| !progress.is_broken))
    {
        Ok(true) => Outcome::Shared(
            SharedResponse { head, meta: meta.older_by(began.elapsed()), chunks },
            cache_status,
        ),
        Ok(false) => Outcome::TryAgain,
        Err(_) => Outcome::Bypass(BypassReason::Stream.as_str()),
    }
}

impl PeerDownload {
    async fn run(self) {
        self.peer.cache.fill(self.keys.lookup, &self.meta, &self.chunks, self.fetch_all()).await;
    }

    async fn fetch_all(&self) -> Option<()> {
        let numbers = iter(0..self.meta.chunks().unwrap_or(usize::MAX));
        let mut arriving =
            numbers.map(|number| self.fetch_chunk(number)).buffered(self.meta.window());
        while self.chunks.length().is_none() {
            let added = self.chunks.add(&self.peer.cache, arriving.next().await??).await;
            added.inspect_err(|error| self.peer.cache.warn_of_write_error(error)).ok()?;
        }
        Some(())
    }

    async fn fetch_chunk(&self, number: usize) -> Option<Bytes> {
        let is_valid = |chunk: &Bytes| {
            self.meta
                .hashes
                .as_ref()
                .is_none_or(|hashes| hashes.get(number) == Some(&cipher::hash(chunk)))
                && self.keys.open_chunk(self.meta.body, number, chunk).is_some()
        };
        let request = encode(&ChunkRequest { key: self.keys.lookup, body: self.meta.body, number });
        loop {
            let holder = self.sources.lock().pick()?;
            let call = self.peer.group.request_chunk(holder, request.clone());
            let answer = tokio::select! {
                answer = timeout(CHUNK_TIMEOUT, call) => answer.ok().and_then(Result::ok),
                () = self.until_holder_is_gone(holder) => None,
            };
            self.sources.lock().answered(holder);
            match answer.and_then(|answer| postcard::from_bytes(&answer).ok()) {
                Some(ChunkReply::Chunk(chunk)) if is_valid(&chunk) => return Some(chunk),
                Some(ChunkReply::NotYet) => {}
                _ => self.drop_holder(holder),
            }
        }
    }

    /// Ends if a holder that is slow to answer turns out to be gone. All the holders are pinged at
    /// once, since laptops tend to be closed together.
    async fn until_holder_is_gone(&self, holder: Contact) {
        sleep(PING_AFTER).await;
        let holders = self.sources.lock().holders();
        let ask =
            |it| async move { (!self.peer.group.ping(it).await).then(|| self.drop_holder(it)) };
        join_all(holders.into_iter().map(ask)).await;
        if self.sources.lock().holders().contains(&holder) {
            pending().await
        }
    }

    fn drop_holder(&self, holder: Contact) {
        if self.sources.lock().failed(holder) {
            self.peer
                .group
                .report(self.keys.lookup, Report::Lacks { body: self.meta.body, peer: holder });
        }
    }
}
