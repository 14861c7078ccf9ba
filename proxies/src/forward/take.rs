//! Chunks between peers: getting a body from its holders, and being one of them.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::{BodyId, Card, Contact, ObjectId, Offering, Sources, Word};
use futures_util::StreamExt;
use futures_util::stream::iter;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, timeout};

use super::Peer;
use super::chunks::Chunks;
use super::head::Head;
use super::sealed::{self, Secret};
use super::share::{Copy, Outcome, may_have};
use super::visit::Visit;
use crate::policy::why::Why;

/// A holder that waits for a chunk itself says so after this long, to show that it is alive.
const LONGEST_SILENCE: Duration = Duration::from_secs(2);
const CALL_TIME: Duration = Duration::from_secs(12);
/// For one chunk of a body of unknown length, which may be a stream that only trickles.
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
    let head = match Head::open(&secret, &card) {
        None => return Outcome::Alone("unshared"),
        Some(head) if !head.suits(&visit.fields) => return Outcome::Varies(head),
        Some(head) if !may_have(visit, &head) => return Outcome::Alone(Why::Cookie.as_str()),
        Some(head) => head,
    };
    let entered = card
        .length
        .is_none_or(|it| peer.hoard.could_hold(it))
        .then(|| peer.hoard.enter(secret.key, &card));
    let Some((chunks, is_new)) = entered.flatten() else {
        return Outcome::Alone(Why::TooLarge.as_str());
    };
    let mut changes = chunks.progress.subscribe();
    if is_new {
        let sources = Sources::new(peer.me, &holders).into();
        tokio::spawn(
            Taking {
                peer: peer.clone(),
                secret,
                card: card.clone(),
                chunks: chunks.clone(),
                sources,
            }
            .run(),
        );
    }
    let has_begun =
        changes.wait_for(|it| it.is_broken || !it.hashes.is_empty() || !it.tail.is_empty()).await;
    match has_begun.is_ok_and(|progress| !progress.is_broken) {
        true => Outcome::Shared(Copy { head, card, chunks }, how),
        false => Outcome::TryAgain,
    }
}

impl Taking {
    async fn run(self) {
        let (Self { peer, secret, card, chunks, .. }, began) = (&self, Instant::now());
        match self.take_all().await {
            Some(()) => peer
                .group
                .tell(secret.key, Word::Holds(chunks.complete(card.older_by(began.elapsed())))),
            None => peer.hoard.give_up(secret.key, chunks),
        }
    }

    async fn take_all(&self) -> Option<()> {
        let numbers = iter(0..self.card.chunks().unwrap_or(usize::MAX));
        let mut arriving = numbers.map(|number| self.take(number)).buffered(self.card.window());
        while self.chunks.length().is_none() {
            let chunk = arriving.next().await?.filter(|_| self.chunks.is_wanted())?;
            let added = self.chunks.add(&self.peer.hoard, chunk).await;
            added.inspect_err(|error| self.peer.hoard.complain(error)).ok()?;
        }
        Some(())
    }

    async fn take(&self, number: usize) -> Option<Bytes> {
        let Self { peer, secret, card, .. } = self;
        let is_sound = |chunk: &Bytes| {
            card.hashes
                .as_ref()
                .is_none_or(|hashes| hashes.get(number) == Some(&sealed::hash(chunk)))
                && secret.open_chunk(card.body, number, chunk).is_some()
        };
        loop {
            let holder = self.sources.lock().pick()?;
            if let Some(chunk) = self.call(holder, number).await.filter(is_sound) {
                self.sources.lock().delivered(holder);
                return Some(chunk);
            }
            if self.sources.lock().failed(holder) {
                peer.group.tell(secret.key, Word::Lacks { body: card.body, peer: holder });
            }
        }
    }

    async fn call(&self, holder: Contact, number: usize) -> Option<Bytes> {
        let (call, began) =
            (encode(&Call { key: self.secret.key, body: self.card.body, number }), Instant::now());
        while self.card.length.is_some() || began.elapsed() < TRICKLE_TIME {
            let answer =
                timeout(CALL_TIME, self.peer.group.call(holder, call.clone())).await.ok()?.ok()?;
            match postcard::from_bytes(&answer).ok()? {
                Answer::Chunk(chunk) => return Some(chunk),
                Answer::NotYet => {}
                Answer::Lacking => break,
            }
        }
        None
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
