//! Makes a response out of some ranges of a copy, or out of a copy that is kept in parts.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{conditional, fields, range};
use floodway_http::response::{self, partial, response, unsatisfiable};
use http::header::{IF_RANGE, RANGE};
use http::{HeaderMap, Method, Response, StatusCode};
use tokio::time::timeout;

use crate::cache::{CachedResponse, PartSet, Spool};
use crate::fill::{Fills, PartFailure, PartReader};
use crate::message::{Filled, RequestContext};

/// A range waits this long for the end of a body of unknown length, and then gets the whole body.
const LENGTH_WAIT: Duration = Duration::from_millis(500);

pub(super) fn wants_range(request: &RequestContext, copy: &CachedResponse) -> bool {
    // All codings have one date, so a date does not say which of them the visitor has the start of.
    let is_ambiguous =
        || copy.is_compressible && fields::date(&request.headers, IF_RANGE).is_some();
    request.headers.contains_key(RANGE)
        && request.method == Method::GET
        && copy.status == StatusCode::OK
        && conditional::allows_range(&request.headers, &copy.headers)
        && !is_ambiguous()
}

/// Gives `headers` back if the response is to be the whole body.
///
/// The range may be far from having arrived. A visitor then waits for it. Another node gets the
/// whole body, since it would take the wait for a stall.
pub(super) async fn of_spool(
    request: &RequestContext,
    headers: HeaderMap,
    body: &Arc<Spool>,
) -> Result<Response<Body>, HeaderMap> {
    let is_for_visitor = request.caller.visitor().is_some();
    if is_for_visitor && body.length().is_none() {
        let _ = timeout(LENGTH_WAIT, body.ended()).await;
    }
    let Some(length) = body.length().filter(|_| is_for_visitor || body.is_complete()) else {
        return Err(headers);
    };
    if let Some(ranges) = range::select_several(&request.headers, length) {
        let body = body.clone();
        return Ok(multipart(headers, ranges, length, move |range| body.read(range)));
    }
    match range::select(&request.headers, length) {
        Selection::Whole => Err(headers),
        Selection::Unsatisfiable => Ok(unsatisfiable(length)),
        Selection::Bytes(range) => Ok(partial(headers, body.read(range.clone()), range, length)),
    }
}

/// Also says how the first part was got, if it had to be fetched.
pub(super) async fn of_parts(
    fills: &Arc<Fills>,
    request: &RequestContext,
    copy: &CachedResponse,
    headers: HeaderMap,
    parts: &Arc<PartSet>,
) -> Result<(Response<Body>, Option<Filled>), PartFailure> {
    if request.method == Method::HEAD {
        return Ok((response(StatusCode::OK, headers, Body::empty()), None));
    }
    let (length, wants_range) = (parts.version.length, wants_range(request, copy));
    let mut all = PartReader::new(fills, request, parts, 0..length);
    if wants_range && let Some(ranges) = range::select_several(&request.headers, length) {
        let filled = all.of_range(ranges[0].clone()).prepare().await?;
        let read = move |range| all.of_range(range).into_body();
        return Ok((multipart(headers, ranges, length, read), filled));
    }
    match wants_range.then(|| range::select(&request.headers, length)) {
        Some(Selection::Unsatisfiable) => return Ok((unsatisfiable(length), None)),
        Some(Selection::Bytes(range)) => {
            let mut reader = all.of_range(range.clone());
            let filled = reader.prepare().await?;
            // As for a spool, a node does not wait for a fetch from the start.
            if request.caller.visitor().is_some() || !parts.ignores_ranges() {
                return Ok((partial(headers, reader.into_body(), range, length), filled));
            }
        }
        None | Some(Selection::Whole) => {}
    }
    let filled = all.prepare().await?;
    Ok((response(StatusCode::OK, headers, all.into_body()), filled))
}

fn multipart(
    headers: HeaderMap,
    ranges: Vec<Range<u64>>,
    length: u64,
    read: impl Fn(Range<u64>) -> Body + Send + 'static,
) -> Response<Body> {
    response::multipart(headers, ranges, length, &format!("{:032x}", rand::random::<u128>()), read)
}
