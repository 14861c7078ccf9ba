//! A request's path: this peer's own copy, then the group's, then the site.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields::CACHE_STATUS;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{conditional, fields, range};
use floodway_http::response::{partial, response, unsatisfiable};
use http::header::{AGE, CACHE_CONTROL, CONTENT_LENGTH};
use http::{Method, Response, StatusCode};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::chunks::Chunks;
use super::cipher::Secret;
use super::fetch::Fetch;
use super::head::Head;
use super::reading::Reading;
use super::site::in_words;
use super::visit::Visit;
use super::{Peer, take};
use crate::directory::{Card, Verdict, Word};

/// How often the group is asked for one request, when its holders fail or its variant is another.
const ATTEMPTS: usize = 4;
/// Nor is it asked again after this long.
const TIME_FOR_ATTEMPTS: Duration = Duration::from_secs(15);

/// A shared response. Its body may still be coming.
pub(super) struct Copy {
    pub head: Head,
    pub card: Card,
    pub chunks: Arc<Chunks>,
}

/// How one attempt has ended. The texts are for `Cache-Status`.
pub(super) enum Outcome {
    Shared(Copy, &'static str),
    /// The site has answered, but not for others.
    Own(Response<Body>, &'static str),
    /// What there is was made for other requests.
    Varies(Head),
    TryAgain,
    Alone(&'static str),
}

pub(super) async fn answer(peer: &Arc<Peer>, visit: &Visit, body: Option<Body>) -> Response<Body> {
    if let Some(why) = visit.why_alone(body.is_some()) {
        return alone(peer, visit, body, why.as_str()).await;
    }
    let (mut variant, mut why, began) = (Vec::new(), "holders-failed", Instant::now());
    for _ in 0..ATTEMPTS {
        let Some(secret) = visit.secret(peer, &variant) else {
            return alone(peer, visit, None, "local").await;
        };
        match attempt(peer, visit, secret).await {
            Outcome::Shared(copy, how) if may_have(visit, &copy.head) => {
                return telling(respond(peer, visit, secret, copy), how.into());
            }
            Outcome::Shared(..) => {
                return alone(peer, visit, None, BypassReason::Cookie.as_str()).await;
            }
            Outcome::Own(response, why) => {
                return telling(response, format!("fwd=miss; detail={why}"));
            }
            Outcome::Varies(head) => {
                (variant, why) = (head.variant_for(&visit.fields), BypassReason::Variants.as_str())
            }
            Outcome::TryAgain if began.elapsed() >= TIME_FOR_ATTEMPTS => break,
            Outcome::TryAgain => {}
            Outcome::Alone(why) => return alone(peer, visit, None, why).await,
        }
    }
    alone(peer, visit, None, why).await
}

async fn attempt(peer: &Arc<Peer>, visit: &Visit, secret: Secret) -> Outcome {
    let is_fresh = |card: &Card| card.age < card.minor.min(visit.within());
    if let Some((card, chunks)) = peer.hoard.newest(secret.key).filter(|(card, _)| is_fresh(card))
        && (visit.wants_it_all() || chunks.length().is_some())
        && let Some(head) = Head::open(&secret, &card)
    {
        let is_suited = head.suits(&visit.fields);
        return if is_suited {
            Outcome::Shared(Copy { head, card, chunks }, "hit")
        } else {
            Outcome::Varies(head)
        };
    }
    if fields::lists(&visit.fields, CACHE_CONTROL, "only-if-cached") {
        // RFC 9111 §5.2.1.7.
        return Outcome::Own(
            in_words(StatusCode::GATEWAY_TIMEOUT, "This peer has no copy.".into()),
            "not-cached",
        );
    }
    if !visit.wants_it_all() {
        return Outcome::Alone("partial");
    }
    // As a task it reports to the group even if the visitor leaves, since others may be waiting.
    let (peer, visit, (_here, left)) = (peer.clone(), visit.clone(), oneshot::channel::<()>());
    let asking = tokio::spawn(async move {
        let (peer, visit) = (&peer, &visit);
        match peer.group.ask(secret.key, visit.within()).await {
            Verdict::Take(offering) => {
                take::run(peer, visit, secret, offering, "fwd=uri-miss; detail=peer").await
            }
            Verdict::Fetch(expired) => Fetch { peer, visit, secret }.run(expired, left).await,
            Verdict::Alone => Outcome::Alone("unshared"),
        }
    });
    asking.await.unwrap_or(Outcome::Alone("unshared"))
}

pub(super) fn may_have(visit: &Visit, head: &Head) -> bool {
    visit.standing.may_have(head.status, &head.fields, false)
}

async fn alone(peer: &Peer, visit: &Visit, body: Option<Body>, why: &str) -> Response<Body> {
    let response =
        match peer.sites.send(&visit.to, visit.own_request(body.unwrap_or_else(Body::empty))).await
        {
            Ok(response) => response,
            Err(error) => visit.to.unreachable(&error),
        };
    // RFC 9111 §4.4.
    if !visit.method.is_safe()
        && response.status().as_u16() < 400
        && let Some(secret) = visit.secret(peer, &[])
    {
        peer.hoard.forget(secret.key);
        peer.group.tell(secret.key, Word::Outdated);
    }
    telling(response, format!("fwd=bypass; detail={why}"))
}

fn respond(
    peer: &Arc<Peer>,
    visit: &Visit,
    secret: Secret,
    Copy { head, card, chunks }: Copy,
) -> Response<Body> {
    let (status, mut fields, length) =
        (head.status, head.fields.clone(), chunks.length().or(card.length));
    fields.insert(AGE, (head.initial_age + card.age).as_secs().into());
    if status.is_success() && conditional::is_not_modified(&visit.fields, &fields) {
        fields::remove_where(&mut fields, |name| !conditional::belongs_in_304(name));
        return response(StatusCode::NOT_MODIFIED, fields, Body::empty());
    }
    if let Some(length) = length.filter(|_| status != StatusCode::NO_CONTENT) {
        fields.insert(CONTENT_LENGTH, length.into());
    }
    if visit.method == Method::HEAD {
        return response(status, fields, Body::empty());
    }
    let read = |range| Reading::begin(peer.clone(), visit.clone(), (secret, head, chunks), range);
    let may_cut =
        |_: &u64| status == StatusCode::OK && conditional::allows_range(&visit.fields, &fields);
    match length.filter(may_cut).map(|length| (range::part(&visit.fields, length), length)) {
        Some((Selection::Bytes(range), length)) => {
            partial(fields, read(range.clone()), range, length)
        }
        Some((Selection::Unsatisfiable, length)) => unsatisfiable(length),
        _ => response(status, fields, read(0..length.unwrap_or(u64::MAX))),
    }
}

fn telling(mut response: Response<Body>, how: String) -> Response<Body> {
    response.headers_mut().append(CACHE_STATUS, fields::value(format!("floodway; {how}")));
    response
}
