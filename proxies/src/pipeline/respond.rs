//! Makes a response out of a copy: the whole body in the best coding, a range of it, or a 304.

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::Coding;
use floodway_http::policy::{compressible, conditional, fields, vary};
use floodway_http::refusal::Refusal;
use floodway_http::response::response;
use http::header::{AGE, CONTENT_LENGTH};
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::Instant;

use super::ranges;
use crate::cache::{Cache, CachedResponse, Spool, StoredBody};
use crate::fill::{Fills, PartFailure};
use crate::message::node_fields::Provenance;
use crate::message::{CacheStatus, Caller, Reply, RequestContext};

/// Fails if the copy is not the version that the visitor insists on, or not the origin's any more.
pub(super) async fn with_copy(
    cache: &Arc<Cache>,
    fills: &Arc<Fills>,
    request: &RequestContext,
    copy: &CachedResponse,
    mut cache_status: CacheStatus,
) -> Result<Reply, BypassReason> {
    let (for_node, is_success) =
        (matches!(request.caller, Caller::Node(_)), copy.status.is_success());
    // A cache may ignore a precondition, but only the origin may say that it failed (RFC 9111 §4.3.2).
    if is_success && !conditional::preconditions_hold(&request.headers, &copy.headers) {
        return Err(BypassReason::Precondition);
    }
    let represented = if cache_status == CacheStatus::StaleIfError && must_unpack(request, copy) {
        Box::pin(unpack(cache, copy)).await
    } else {
        Some(represent(cache, request, copy).await)
    };
    let Some((mut headers, compressed)) = represented else {
        return Ok(Refusal::Unreachable.into());
    };
    let mut response = match &copy.body {
        _ if is_success && conditional::is_not_modified(&request.headers, &headers) => {
            // Another node updates its own copy from a 304, and so needs every field.
            fields::remove_where(&mut headers, |name| {
                !for_node && !conditional::belongs_in_304(name)
            });
            headers.remove(CONTENT_LENGTH);
            response(StatusCode::NOT_MODIFIED, headers, Body::empty())
        }
        StoredBody::Whole(body) => {
            let body = compressed.as_ref().unwrap_or(body);
            if cache_status == CacheStatus::Hit && request.is_plain_http_get() {
                cache.note_plain_hit(body);
            }
            let ranged = if ranges::wants_range(request, copy) {
                Box::pin(ranges::of_spool(request, headers, body)).await
            } else {
                Err(headers)
            };
            ranged.unwrap_or_else(|headers| whole(request, copy.status, headers, body))
        }
        StoredBody::Parts(parts) => {
            match Box::pin(ranges::of_parts(fills, request, copy, headers, parts)).await {
                Ok((response, filled)) => {
                    if let Some(filled) = filled.filter(|_| cache_status == CacheStatus::Hit) {
                        cache_status = CacheStatus::Filled(filled);
                    }
                    response
                }
                Err(PartFailure::Changed) => return Err(BypassReason::Changed),
                Err(PartFailure::NoRoom) => return Ok(Refusal::Overloaded.into()),
                Err(PartFailure::Refused(refusal)) => return Ok(refusal.into()),
            }
        }
    };
    let (age, ttl) = age_and_ttl(copy, Instant::now());
    response.headers_mut().insert(AGE, age.into());
    if for_node {
        Provenance::write(copy, cache_status.source(), response.headers_mut());
    }
    Ok(Reply { response, cache_status, ttl: Some(ttl) })
}

/// Returns the fields to send, and the body if it is not the origin's own. Other nodes get the
/// origin's, and make their own codings.
async fn represent(
    cache: &Arc<Cache>,
    request: &RequestContext,
    copy: &CachedResponse,
) -> (HeaderMap, Option<Arc<Spool>>) {
    if !copy.is_compressible || request.caller.visitor().is_none() {
        return (copy.headers.clone(), None);
    }
    let coding = wanted_coding(request, copy);
    let body = match coding {
        Some(coding) => cache.compressed(copy, coding).await,
        None => None,
    };
    (describe(copy, coding.zip(body.as_ref())), body)
}

/// The coding that a visitor should get, if it is not the origin's own.
pub(super) fn wanted_coding(request: &RequestContext, copy: &CachedResponse) -> Option<Coding> {
    copy.is_compressible.then(|| compressible::wanted(&request.headers, &copy.headers))?
}

/// The fields of a copy that has several codings, for the origin's body or for this other one.
pub(super) fn describe(copy: &CachedResponse, other: Option<(Coding, &Arc<Spool>)>) -> HeaderMap {
    let mut headers = copy.headers.clone();
    vary::add_coding(&mut headers);
    if let Some((coding, body)) = other {
        compressible::describe(&mut headers, coding, body.arrived());
    }
    headers
}

/// Both in whole seconds.
pub(super) fn age_and_ttl(copy: &CachedResponse, now: Instant) -> (u64, i64) {
    let age = copy.age(now).as_secs();
    (age, copy.lifetime().as_secs().cast_signed() - age.cast_signed())
}

/// A mirror has only one variant, for all visitors.
fn must_unpack(request: &RequestContext, copy: &CachedResponse) -> bool {
    compressible::needs_unpacking(&request.headers, &copy.headers)
        && !copy.variant.suits(request.selector())
}

async fn unpack(
    cache: &Arc<Cache>,
    copy: &CachedResponse,
) -> Option<(HeaderMap, Option<Arc<Spool>>)> {
    let body = cache.unpacked(copy.body.as_whole()?).await?;
    Some((describe(copy, Some((Coding::Identity, &body))), Some(body)))
}

fn whole(
    request: &RequestContext,
    status: StatusCode,
    mut headers: HeaderMap,
    body: &Arc<Spool>,
) -> Response<Body> {
    if let Some(length) = body.length().filter(|_| status != StatusCode::NO_CONTENT) {
        // A length that was announced is there already.
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let body = if request.method == Method::HEAD { Body::empty() } else { body.read_all() };
    response(status, headers, body)
}
