//! Asks the site on behalf of the whole group, for a visitor of this peer.

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use floodway_overlay::{Card, Offering, Word};
use http::header::{COOKIE, DATE};
use http::{Response, StatusCode};
use tokio::time::{Instant, timeout};
use tracing::debug;

use super::Peer;
use super::chunks::Chunks;
use super::head::Head;
use super::sealed::{Secret, new_id};
use super::share::{Copy, Outcome};
use super::take;
use super::visit::Visit;
use crate::body::Body;
use crate::policy::freshness::Arrival;
use crate::policy::privacy::Standing;
use crate::policy::why::Why;
use crate::policy::{conditional, fields};

/// For a response's head, and then for each piece of its body.
const PATIENCE: Duration = Duration::from_mins(2);

pub(super) async fn run(
    peer: &Arc<Peer>,
    visit: &Visit,
    secret: Secret,
    expired: Option<Offering>,
) -> Outcome {
    let is_of_use = |head: &Head| head.status.is_success() && head.suits(&visit.fields);
    let expired =
        expired.and_then(|it| Some((Head::open(&secret, &it.card).filter(is_of_use)?, it)));
    let mut request = visit.shared_request();
    expired
        .iter()
        .for_each(|(head, _)| conditional::add_validators(request.headers_mut(), &head.fields));

    let began = Instant::now();
    let mut response = match timeout(PATIENCE, peer.sites.send(&visit.to, request))
        .await
        .unwrap_or_else(|late| Err(late.into()))
    {
        Ok(response) => response,
        Err(error) => {
            peer.group.tell(secret.key, Word::Failed);
            return Outcome::Own(visit.to.unreachable(&error), "unreachable");
        }
    };
    let arrival = Arrival { at: SystemTime::now(), delay: began.elapsed() };
    // RFC 9110 §6.6.1.
    response
        .headers_mut()
        .entry(DATE)
        .or_insert_with(|| fields::value(httpdate::fmt_http_date(arrival.at)));
    let judge = |status, fields| {
        Head::judge((status, fields), (&visit.url, &visit.fields), arrival, &peer.policy)
    };

    if let Some((stored, Offering { card, holders })) =
        expired.filter(|_| response.status() == StatusCode::NOT_MODIFIED)
    {
        let (head, expiries) =
            match judge(stored.status, &conditional::updated(&stored.fields, response.headers())) {
                Ok(judged) => judged,
                Err(why) => return unshareable(peer, visit, secret, None, why),
            };
        let card = Card {
            length: card.length,
            hashes: card.hashes,
            ..head.card(&secret, card.body, expiries)
        };
        peer.group.tell(secret.key, Word::Fetched { card: card.clone(), is_held: false });
        return take::run(
            peer,
            visit,
            secret,
            Offering { card, holders },
            "fwd=stale; fwd-status=304",
        )
        .await;
    }
    let entered = judge(response.status(), response.headers()).and_then(|(head, expiries)| {
        let card = head.card(&secret, new_id(), expiries);
        let entered = card
            .length
            .is_none_or(|it| peer.hoard.could_hold(it))
            .then(|| peer.hoard.enter(secret.key, &card));
        Ok(Copy { head, card, chunks: entered.flatten().ok_or(Why::TooLarge)?.0 })
    });
    match entered {
        Ok(copy) => {
            peer.group.tell(secret.key, Word::Fetched { card: copy.card.clone(), is_held: true });
            tokio::spawn(download(
                peer.clone(),
                secret,
                copy.card.clone(),
                copy.chunks.clone(),
                response.into_body(),
            ));
            Outcome::Shared(copy, "fwd=uri-miss; stored")
        }
        Err(why) => unshareable(peer, visit, secret, Some(response), why),
    }
}

/// The visitor gets the response, unless its cookies might have got it another.
fn unshareable(
    peer: &Peer,
    visit: &Visit,
    secret: Secret,
    response: Option<Response<Body>>,
    why: Why,
) -> Outcome {
    peer.hoard.forget(secret.key);
    peer.group.tell(secret.key, Word::Unshareable);
    let is_its_own = visit.standing == Standing::Anonymous
        && !(why.blames_the_fill() && visit.fields.contains_key(COOKIE));
    response
        .filter(|_| is_its_own)
        .map_or(Outcome::Alone(why.as_str()), |it| Outcome::Own(it, why.as_str()))
}

async fn download(peer: Arc<Peer>, secret: Secret, card: Card, chunks: Arc<Chunks>, body: Body) {
    let began = Instant::now();
    match cut_into_chunks(&peer, &secret, &chunks, body).await {
        Ok(()) => peer
            .group
            .tell(secret.key, Word::Holds(chunks.complete(card.older_by(began.elapsed())))),
        Err(error) => {
            debug!(%error, "a download has broken off");
            peer.hoard.give_up(secret.key, &chunks);
        }
    }
}

async fn cut_into_chunks(
    peer: &Peer,
    secret: &Secret,
    chunks: &Chunks,
    mut body: Body,
) -> io::Result<()> {
    let mut piece = bytes::Bytes::new();
    for number in 0.. {
        let mut filled = 0;
        while filled < Card::CHUNK {
            if piece.is_empty() {
                let Some(next) = timeout(PATIENCE, body.piece()).await?? else { break };
                piece = next;
            }
            if !chunks.is_wanted() {
                return Err(io::Error::other("nobody wants it any more"));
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
        if chunks.length().is_some() {
            break;
        }
    }
    Ok(())
}
