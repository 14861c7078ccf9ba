//! Makes a response out of a copy: the whole body, a range of it, or a 304.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{conditional, fields, range};
use floodway_http::response::{partial, response, unsatisfiable};
use http::header::{AGE, CONTENT_LENGTH, RANGE};
use http::{Method, Response, StatusCode};
use tokio::time::{Instant, timeout};

use crate::cache::{CachedResponse, Spool};
use crate::message::node_fields::Provenance;
use crate::message::{CacheStatus, Caller, Reply, RequestContext};

/// A range waits this long for a fill to reach it, and not at all if it is [`FAR_AHEAD`].
const RANGE_WAIT: Duration = Duration::from_millis(500);
const FAR_AHEAD: u64 = 16 << 20;

/// Fails only for a range that the fill is far from reaching.
pub(super) async fn with_copy(
    request: &RequestContext,
    copy: &CachedResponse,
    cache_status: CacheStatus,
) -> Result<Reply, BypassReason> {
    let for_node = matches!(request.caller, Caller::Node(_));
    let mut response = if copy.status.is_success()
        && conditional::is_not_modified(&request.headers, &copy.headers)
    {
        let mut headers = copy.headers.clone();
        // Another node updates its own copy from a 304, and so needs every field.
        fields::remove_where(&mut headers, |name| !for_node && !conditional::belongs_in_304(name));
        headers.remove(CONTENT_LENGTH);
        response(StatusCode::NOT_MODIFIED, headers, Body::empty())
    } else if wants_range(request, copy) {
        Box::pin(part(request, copy)).await?
    } else {
        whole(request, copy)
    };
    let age = copy.age(Instant::now());
    response.headers_mut().insert(AGE, age.as_secs().into());
    if for_node {
        Provenance::write(copy, cache_status.source(), response.headers_mut());
    }
    let ttl = copy.freshness.lifetime.as_secs().cast_signed() - age.as_secs().cast_signed();
    Ok(Reply { response, cache_status, ttl: Some(ttl) })
}

fn whole(request: &RequestContext, copy: &CachedResponse) -> Response<Body> {
    let mut headers = copy.headers.clone();
    if let Some(length) = copy.body.length().filter(|_| copy.status != StatusCode::NO_CONTENT) {
        // A length that was announced is there already.
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let body = if request.method == Method::HEAD { Body::empty() } else { copy.body.read_all() };
    response(copy.status, headers, body)
}

fn wants_range(request: &RequestContext, copy: &CachedResponse) -> bool {
    request.headers.contains_key(RANGE)
        && request.method == Method::GET
        && copy.status == StatusCode::OK
        && conditional::allows_range(&request.headers, &copy.headers)
}

async fn part(
    request: &RequestContext,
    copy: &CachedResponse,
) -> Result<Response<Body>, BypassReason> {
    if copy.body.length().is_none() {
        let _ = timeout(RANGE_WAIT, copy.body.ended()).await;
    }
    let length = copy.body.length().ok_or(BypassReason::RangeAhead)?;
    match range::select(&request.headers, length) {
        Selection::Whole => Ok(whole(request, copy)),
        Selection::Unsatisfiable => Ok(unsatisfiable(length)),
        Selection::Bytes(range) if !arrives_soon(&copy.body, range.start).await => {
            Err(BypassReason::RangeAhead)
        }
        Selection::Bytes(range) => {
            Ok(partial(copy.headers.clone(), copy.body.read(range.clone()), range, length))
        }
    }
}

async fn arrives_soon(body: &Spool, offset: u64) -> bool {
    if offset < body.arrived() + FAR_AHEAD {
        let _ = timeout(RANGE_WAIT, body.reaches(offset)).await;
    }
    body.arrived() >= offset
}
