//! Chunks between peers: getting a body from its holders, and being one of them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_http::policy::bypass::BypassReason;
use floodway_overlay::{Contact, ObjectId};
use futures_util::StreamExt;
use futures_util::future::{join_all, pending};
use futures_util::stream::iter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout};

use super::chunks::Chunks;
use super::cipher::Secret;
use super::head::Head;
use super::share::{Copy, Outcome, may_have};
use super::visit::Visit;
use super::{Peer, cipher};
use crate::directory::{BodyId, Card, Offering, Sources, Word};

/// A holder that waits for a chunk itself says so after this long, to show that it is alive.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
/// A holder that takes longer than this is on a thin line, or has gone. It is asked which.
const SUSPICION: Duration = Duration::from_millis(2500);
const CALL_TIME: Duration = Duration::from_secs(20);
/// For the first chunk of a body of unknown length, which may be a stream that only trickles.
const TRICKLE_TIME: Duration = Duration::from_secs(10);

#[derive(Serialize, Deserialize)]
struct Call {
    key: ObjectId,
    body: BodyId,
    number: usize,
}

#[derive(Serialize, Deserialize)]
enum Answer {
    Chunk(Bytes),
    NotYet,
    Lacking,
}

struct Taking {
    peer: Arc<Peer>,
    secret: Secret,
    card: Card,
    chunks: Arc<Chunks>,
    sources: Mutex<Sources>,
}

/// Waits for the first chunk, since until then the visitor can still be given something else.
pub(super) async fn run(
    peer: &Arc<Peer>,
    visit: &Visit,
    secret: Secret,
    offering: Offering,
    how: &'static str,
) -> Outcome {
    let Offering { card, holders } = offering;
    let entered = match Head::open(&secret, &card) {
        None => Err(Outcome::Alone("unshared")),
        Some(head) if !head.suits(&visit.fields) => Err(Outcome::Varies(head)),
        Some(head) if !may_have(visit, &head) => Err(Outcome::Alone(BypassReason::Cookie.as_str())),
        Some(head) => Some(head)
            .zip(peer.hoard.enter(secret.key, &card))
            .ok_or(Outcome::Alone(BypassReason::TooLarge.as_str())),
    };
    let (head, (chunks, is_new)) = match entered {
        Ok(entered) => entered,
        Err(outcome) => {
            // The keeper counts this peer as a load on the holders until it hears so.
            if peer.hoard.body(secret.key, card.body).is_none() {
                peer.group.tell(secret.key, Word::Lacks { body: card.body, peer: peer.me });
            }
            return outcome;
        }
    };
    let (mut changes, began) = (chunks.progress.subscribe(), Instant::now());
    if is_new {
        let (peer, sources) = (peer.clone(), Sources::new(peer.me, &holders).into());
        tokio::spawn(
            Taking { peer, secret, card: card.clone(), chunks: chunks.clone(), sources }.run(),
        );
    }
    let patience = if card.length.is_some() { Duration::MAX } else { TRICKLE_TIME };
    let first = changes.wait_for(|it| it.is_broken || !it.hashes.is_empty() || !it.tail.is_empty());
    match timeout(patience, first).await.map(|it| it.is_ok_and(|progress| !progress.is_broken)) {
        Ok(true) => {
            Outcome::Shared(Copy { head, card: card.older_by(began.elapsed()), chunks }, how)
        }
        Ok(false) => Outcome::TryAgain,
        Err(_) => Outcome::Alone(BypassReason::Stream.as_str()),
    }
}

impl Taking {
    async fn run(self) {
        self.peer.hoard.fill(self.secret.key, &self.card, &self.chunks, self.take_all()).await;
    }

    async fn take_all(&self) -> Option<()> {
        let numbers = iter(0..self.card.chunks().unwrap_or(usize::MAX));
        let mut arriving = numbers.map(|number| self.take(number)).buffered(self.card.window());
        while self.chunks.length().is_none() {
            let added = self.chunks.add(&self.peer.hoard, arriving.next().await??).await;
            added.inspect_err(|error| self.peer.hoard.complain(error)).ok()?;
        }
        Some(())
    }

    async fn take(&self, number: usize) -> Option<Bytes> {
        let is_sound = |chunk: &Bytes| {
            self.card
                .hashes
                .as_ref()
                .is_none_or(|hashes| hashes.get(number) == Some(&cipher::hash(chunk)))
                && self.secret.open_chunk(self.card.body, number, chunk).is_some()
        };
        let call = encode(&Call { key: self.secret.key, body: self.card.body, number });
        loop {
            let holder = self.sources.lock().pick()?;
            let answer = tokio::select! {
                answer = timeout(CALL_TIME, self.peer.group.call(holder, call.clone())) => answer.ok().and_then(Result::ok),
                () = self.gone(holder) => None,
            };
            self.sources.lock().answered(holder);
            match answer.and_then(|answer| postcard::from_bytes(&answer).ok()) {
                Some(Answer::Chunk(chunk)) if is_sound(&chunk) => return Some(chunk),
                Some(Answer::NotYet) => {}
                _ => self.pass_over(holder),
            }
        }
    }

    /// Ends if a holder that is slow to answer turns out to have gone. All are asked at once, since
    /// laptops tend to be closed together.
    async fn gone(&self, holder: Contact) {
        sleep(SUSPICION).await;
        let holders = self.sources.lock().holders();
        let ask =
            |it| async move { (!self.peer.group.is_there(it).await).then(|| self.pass_over(it)) };
        join_all(holders.into_iter().map(ask)).await;
        if self.sources.lock().holders().contains(&holder) {
            pending().await
        }
    }

    fn pass_over(&self, holder: Contact) {
        if self.sources.lock().failed(holder) {
            self.peer
                .group
                .tell(self.secret.key, Word::Lacks { body: self.card.body, peer: holder });
        }
    }
}

impl Peer {
    /// Gives another peer a chunk that is here or on its way. It never makes this one fetch.
    pub async fn answer_call(&self, call: &[u8]) -> Bytes {
        let find = |Call { key, body, number }| Some((self.hoard.body(key, body)?, number));
        let Some((chunks, number)) = postcard::from_bytes(call).ok().and_then(find) else {
            return encode(&Answer::Lacking);
        };
        let chunk = timeout(LONGEST_SILENCE, chunks.chunk(number)).await;
        encode(&chunk.map_or(Answer::NotYet, |chunk| chunk.map_or(Answer::Lacking, Answer::Chunk)))
    }
}

fn encode(message: &impl Serialize) -> Bytes {
    postcard::to_stdvec(message).expect("a message is plain data").into()
}
