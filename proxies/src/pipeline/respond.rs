//! Makes a response out of a copy: the whole body in the best coding, a range of it, or a 304.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{compressible, conditional, fields, range, vary};
use floodway_http::response::{partial, response, unsatisfiable};
use http::header::{AGE, CONTENT_LENGTH, IF_RANGE, RANGE};
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::{Instant, timeout};

use crate::cache::{Cache, CachedResponse, Spool};
use crate::message::node_fields::Provenance;
use crate::message::{CacheStatus, Caller, Reply, RequestContext};

/// A range waits this long for a fill to reach it, and not at all if it is [`FAR_AHEAD`].
const RANGE_WAIT: Duration = Duration::from_millis(500);
const FAR_AHEAD: u64 = 16 << 20;

/// Fails only for a range that the fill is far from reaching.
pub(super) async fn with_copy(
    cache: &Arc<Cache>,
    request: &RequestContext,
    copy: &CachedResponse,
    cache_status: CacheStatus,
) -> Result<Reply, BypassReason> {
    let for_node = matches!(request.caller, Caller::Node(_));
    let (mut headers, compressed) = represent(cache, request, copy).await;
    let body = compressed.as_ref().unwrap_or(&copy.body);
    if cache_status == CacheStatus::Hit && request.is_plain_http_get() {
        cache.note_plain_hit(body);
    }
    let mut response = if copy.status.is_success()
        && conditional::is_not_modified(&request.headers, &headers)
    {
        // Another node updates its own copy from a 304, and so needs every field.
        fields::remove_where(&mut headers, |name| !for_node && !conditional::belongs_in_304(name));
        headers.remove(CONTENT_LENGTH);
        response(StatusCode::NOT_MODIFIED, headers, Body::empty())
    } else if wants_range(request, copy) {
        Box::pin(part(request, headers, body)).await?
    } else {
        whole(request, copy.status, headers, body)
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

async fn part(
    request: &RequestContext,
    headers: HeaderMap,
    body: &Arc<Spool>,
) -> Result<Response<Body>, BypassReason> {
    if body.length().is_none() {
        let _ = timeout(RANGE_WAIT, body.ended()).await;
    }
    let length = body.length().ok_or(BypassReason::RangeAhead)?;
    match range::select(&request.headers, length) {
        Selection::Whole => Ok(whole(request, StatusCode::OK, headers, body)),
        Selection::Unsatisfiable => Ok(unsatisfiable(length)),
        Selection::Bytes(range) if !arrives_soon(body, range.start).await => {
            Err(BypassReason::RangeAhead)
        }
        Selection::Bytes(range) => Ok(partial(headers, body.read(range.clone()), range, length)),
    }
}

async fn arrives_soon(body: &Spool, offset: u64) -> bool {
    if offset < body.arrived() + FAR_AHEAD {
        let _ = timeout(RANGE_WAIT, body.reaches(offset)).await;
    }
    body.arrived() >= offset
}
