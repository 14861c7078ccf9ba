//! Makes a response out of a copy: the whole body in the best coding, a range of it, or a 304.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{compressible, conditional, fields, range, vary};
use floodway_http::refusal::Refusal;
use floodway_http::response::{partial, response, unsatisfiable};
use http::header::{AGE, CONTENT_LENGTH, IF_RANGE, RANGE};
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::{Instant, timeout};

use crate::cache::{Cache, CachedResponse, Parts, Spool, StoredBody};
use crate::fill::{Fills, PartFailure, PartReader};
use crate::message::node_fields::Provenance;
use crate::message::{CacheStatus, Caller, Filled, Reply, RequestContext};

/// A range waits this long for the end of a body of unknown length, and then gets the whole body.
const LENGTH_WAIT: Duration = Duration::from_millis(500);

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
    let (mut headers, compressed) = represent(cache, request, copy).await;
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
            if wants_range(request, copy) {
                Box::pin(range_of_spool(request, headers, body)).await
            } else {
                whole(request, copy.status, headers, body)
            }
        }
        StoredBody::Parts(parts) => {
            match Box::pin(from_parts(fills, request, copy, headers, parts)).await {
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
    let age = copy.age(Instant::now());
    response.headers_mut().insert(AGE, age.as_secs().into());
    if for_node {
        Provenance::write(copy, cache_status.source(), response.headers_mut());
    }
    let ttl = copy.lifetime().as_secs().cast_signed() - age.as_secs().cast_signed();
    Ok(Reply { response, cache_status, ttl: Some(ttl) })
}

/// Returns the fields to send, and the body if it is not the origin's own. Other nodes get the
/// origin's, and make their own codings.
async fn represent(
    cache: &Arc<Cache>,
    request: &RequestContext,
    copy: &CachedResponse,
) -> (HeaderMap, Option<Arc<Spool>>) {
    let mut headers = copy.headers.clone();
    if !copy.is_compressible || request.caller.visitor().is_none() {
        return (headers, None);
    }
    vary::add_coding(&mut headers);
    if let Some(coding) = compressible::wanted(&request.headers, &copy.headers)
        && let Some(body) = cache.compressed(copy, coding).await
    {
        compressible::describe(&mut headers, coding, body.arrived());
        return (headers, Some(body));
    }
    (headers, None)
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

fn wants_range(request: &RequestContext, copy: &CachedResponse) -> bool {
    // All codings have one date, so a date does not say which of them the visitor has the start of.
    let is_ambiguous =
        || copy.is_compressible && fields::date(&request.headers, IF_RANGE).is_some();
    request.headers.contains_key(RANGE)
        && request.method == Method::GET
        && copy.status == StatusCode::OK
        && conditional::allows_range(&request.headers, &copy.headers)
        && !is_ambiguous()
}

/// The range may be far from having arrived. A visitor then waits for it. Another node gets the
/// whole body, since it would take the wait for a stall.
async fn range_of_spool(
    request: &RequestContext,
    headers: HeaderMap,
    body: &Arc<Spool>,
) -> Response<Body> {
    let is_for_visitor = request.caller.visitor().is_some();
    if is_for_visitor && body.length().is_none() {
        let _ = timeout(LENGTH_WAIT, body.ended()).await;
    }
    let length = body.length().filter(|_| is_for_visitor || body.is_complete());
    match length.map(|length| (range::select(&request.headers, length), length)) {
        None | Some((Selection::Whole, _)) => whole(request, StatusCode::OK, headers, body),
        Some((Selection::Unsatisfiable, length)) => unsatisfiable(length),
        Some((Selection::Bytes(range), length)) => {
            partial(headers, body.read(range.clone()), range, length)
        }
    }
}

/// Also says how the first part was got, if it had to be fetched.
async fn from_parts(
    fills: &Arc<Fills>,
    request: &RequestContext,
    copy: &CachedResponse,
    headers: HeaderMap,
    parts: &Arc<Parts>,
) -> Result<(Response<Body>, Option<Filled>), PartFailure> {
    let length = parts.version.length;
    let read = async |range: Range<u64>| {
        let mut reader = PartReader::new(fills, request, parts, range);
        reader.prepare().await.map(|filled| (reader.into_body(), filled))
    };
    if request.method == Method::HEAD {
        return Ok((response(StatusCode::OK, headers, Body::empty()), None));
    }
    match wants_range(request, copy).then(|| range::select(&request.headers, length)) {
        Some(Selection::Unsatisfiable) => return Ok((unsatisfiable(length), None)),
        Some(Selection::Bytes(range)) => {
            let (body, filled) = read(range.clone()).await?;
            // As for a spool, a node does not wait for a fetch from the start.
            if request.caller.visitor().is_some() || !parts.ignores_ranges() {
                return Ok((partial(headers, body, range, length), filled));
            }
        }
        None | Some(Selection::Whole) => {}
    }
    let (body, filled) = read(0..length).await?;
    Ok((response(StatusCode::OK, headers, body), filled))
}
