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

use super::body_reader::BodyReader;
use super::from_site::SiteFetch;
use super::outcome::{Outcome, SharedResponse};
use super::request::RequestContext;
use super::upstream::text_response;
use super::{Peer, from_peers};
use crate::cache::cipher::RequestKeys;
use crate::cache::head::Head;
use crate::directory::{Decision, Report, ResponseMeta};

/// How many times the group is asked for one request, when its holders fail or it has another
/// variant.
const ATTEMPTS: usize = 4;
/// After this long, the group is not asked again.
const TIME_FOR_ATTEMPTS: Duration = Duration::from_secs(15);

pub(super) async fn answer(
    peer: &Arc<Peer>,
    context: &RequestContext,
    body: Option<Body>,
) -> Response<Body> {
    if let Some(reason) = context.bypass_reason(body.is_some()) {
        return bypass(peer, context, body, reason.as_str()).await;
    }
    let (mut variant, mut reason, began) = (Vec::new(), "holders-failed", Instant::now());
    for _ in 0..ATTEMPTS {
        let Some(keys) = context.keys(peer, &variant) else {
            return bypass(peer, context, None, "local").await;
        };
        match attempt(peer, context, keys).await {
            Outcome::Shared(shared, cache_status) if context.may_have(&shared.head) => {
                return with_cache_status(
                    respond(peer, context, keys, shared),
                    cache_status.into(),
                );
            }
            Outcome::Shared(..) => {
                return bypass(peer, context, None, BypassReason::Cookie.as_str()).await;
            }
            Outcome::Unshared(response, reason) => {
                return with_cache_status(response, format!("fwd=miss; detail={reason}"));
            }
            Outcome::Varies(head) => {
                (variant, reason) =
                    (head.variant_for(&context.fields), BypassReason::Variants.as_str())
            }
            Outcome::TryAgain if began.elapsed() >= TIME_FOR_ATTEMPTS => break,
            Outcome::TryAgain => {}
            Outcome::Bypass(reason) => return bypass(peer, context, None, reason).await,
        }
    }
    bypass(peer, context, None, reason).await
}

async fn attempt(peer: &Arc<Peer>, context: &RequestContext, keys: RequestKeys) -> Outcome {
    let is_fresh = |meta: &ResponseMeta| meta.age < meta.minor.min(context.max_age());
    if let Some((meta, chunks)) = peer.cache.newest(keys.lookup).filter(|(meta, _)| is_fresh(meta))
        && (context.wants_whole_body() || chunks.length().is_some())
        && let Some(head) = Head::open(&keys, &meta)
    {
        let is_suited = head.suits(&context.fields);
        return if is_suited {
            Outcome::Shared(SharedResponse { head, meta, chunks }, "hit")
        } else {
            Outcome::Varies(head)
        };
    }
    if fields::lists(&context.fields, CACHE_CONTROL, "only-if-cached") {
        // RFC 9111 §5.2.1.7.
        return Outcome::Unshared(
            text_response(StatusCode::GATEWAY_TIMEOUT, "This peer has no copy.".into()),
            "not-cached",
        );
    }
    if !context.wants_whole_body() {
        return Outcome::Bypass("partial");
    }
    // This runs as a task, so that it reports to the group even if the visitor leaves. Other peers
    // may be waiting.
    let (peer, context, (_here, left)) = (peer.clone(), context.clone(), oneshot::channel::<()>());
    let asking = tokio::spawn(async move {
        let (peer, context) = (&peer, &context);
        match peer.group.ask(keys.lookup, context.max_age()).await {
            Decision::Take(offer) => {
                from_peers::run(peer, context, keys, offer, "fwd=uri-miss; detail=peer").await
            }
            Decision::Fetch(expired) => SiteFetch { peer, context, keys }.run(expired, left).await,
            Decision::Alone => Outcome::Bypass("unshared"),
        }
    });
    asking.await.unwrap_or(Outcome::Bypass("unshared"))
}

async fn bypass(
    peer: &Peer,
    context: &RequestContext,
    body: Option<Body>,
    reason: &str,
) -> Response<Body> {
    let response = match peer
        .sites
        .send(&context.to, context.own_request(body.unwrap_or_else(Body::empty)))
        .await
    {
        Ok(response) => response,
        Err(error) => context.to.unreachable(&error),
    };
    // RFC 9111 §4.4.
    if !context.method.is_safe()
        && response.status().as_u16() < 400
        && let Some(keys) = context.keys(peer, &[])
    {
        peer.cache.forget(keys.lookup);
        peer.group.report(keys.lookup, Report::Outdated);
    }
    with_cache_status(response, format!("fwd=bypass; detail={reason}"))
}

fn respond(
    peer: &Arc<Peer>,
    context: &RequestContext,
    keys: RequestKeys,
    SharedResponse { head, meta, chunks }: SharedResponse,
) -> Response<Body> {
    let (status, mut fields, length) =
        (head.status, head.fields.clone(), chunks.length().or(meta.length));
    fields.insert(AGE, (head.initial_age + meta.age).as_secs().into());
    if status.is_success() && conditional::is_not_modified(&context.fields, &fields) {
        fields::remove_where(&mut fields, |name| !conditional::belongs_in_304(name));
        return response(StatusCode::NOT_MODIFIED, fields, Body::empty());
    }
    if let Some(length) = length.filter(|_| status != StatusCode::NO_CONTENT) {
        fields.insert(CONTENT_LENGTH, length.into());
    }
    if context.method == Method::HEAD {
        return response(status, fields, Body::empty());
    }
    let read = |range| BodyReader::begin(peer.clone(), context.clone(), keys, head, chunks, range);
    let may_cut =
        |_: &u64| status == StatusCode::OK && conditional::allows_range(&context.fields, &fields);
    match length.filter(may_cut).map(|length| (range::select(&context.fields, length), length)) {
        Some((Selection::Bytes(range), length)) => {
            partial(fields, read(range.clone()), range, length)
        }
        Some((Selection::Unsatisfiable, length)) => unsatisfiable(length),
        _ => response(status, fields, read(0..length.unwrap_or(u64::MAX))),
    }
}

fn with_cache_status(mut response: Response<Body>, cache_status: String) -> Response<Body> {
    response.headers_mut().append(CACHE_STATUS, fields::value(format!("floodway; {cache_status}")));
    response
}
