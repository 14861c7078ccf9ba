//! Builds responses from their parts.

use std::ops::Range;

use http::header::{CONTENT_LENGTH, CONTENT_RANGE};
use http::{HeaderMap, Response, StatusCode};

use crate::body::Body;
use crate::policy::fields;

pub fn response(status: StatusCode, headers: HeaderMap, body: Body) -> Response<Body> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    response
}

/// Builds a 206. `body` holds only `range`, and `length` is that of the whole representation.
pub fn partial(
    mut headers: HeaderMap,
    body: Body,
    range: Range<u64>,
    length: u64,
) -> Response<Body> {
    let (first, last) = (range.start, range.end - 1);
    headers.insert(CONTENT_RANGE, fields::value(format!("bytes {first}-{last}/{length}")));
    headers.insert(CONTENT_LENGTH, (range.end - range.start).into());
    response(StatusCode::PARTIAL_CONTENT, headers, body)
}

/// Builds a 416.
pub fn unsatisfiable(length: u64) -> Response<Body> {
    let headers = [(CONTENT_RANGE, fields::value(format!("bytes */{length}")))];
    response(StatusCode::RANGE_NOT_SATISFIABLE, headers.into_iter().collect(), Body::empty())
}
