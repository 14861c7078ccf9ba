//! Builds responses from their parts.

use std::ops::Range;

use futures_util::{StreamExt, stream};
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use http::{HeaderMap, Response, StatusCode};
use http_body_util::BodyStream;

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

/// Builds a 206 with several ranges (RFC 9110 §14.6). `read` is called as each one's turn comes.
/// `boundary` must not occur in the body.
pub fn multipart(
    mut headers: HeaderMap,
    ranges: Vec<Range<u64>>,
    length: u64,
    boundary: &str,
    read: impl Fn(Range<u64>) -> Body + Send + 'static,
) -> Response<Body> {
    let kind = headers.get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let kind = kind.map_or_else(String::new, |kind| format!("Content-Type: {kind}\r\n"));
    let head = |range: &Range<u64>| {
        let (first, last) = (range.start, range.end - 1);
        format!("\r\n--{boundary}\r\n{kind}Content-Range: bytes {first}-{last}/{length}\r\n\r\n")
    };
    let parts = Vec::from_iter(ranges.into_iter().map(|range| (head(&range), range)));
    let end = format!("\r\n--{boundary}--\r\n");
    let sizes = parts.iter().map(|(head, range)| head.len() as u64 + range.end - range.start);
    headers.insert(CONTENT_LENGTH, (sizes.sum::<u64>() + end.len() as u64).into());
    headers
        .insert(CONTENT_TYPE, fields::value(format!("multipart/byteranges; boundary={boundary}")));
    let bodies = parts.into_iter().map(move |(head, range)| read(range).prepend(head.into()));
    let frames = stream::iter(bodies.chain([Body::Whole(end.into())])).flat_map(BodyStream::new);
    response(StatusCode::PARTIAL_CONTENT, headers, Body::Stream(frames.boxed()))
}

/// Builds a 416.
pub fn unsatisfiable(length: u64) -> Response<Body> {
    let headers = [(CONTENT_RANGE, fields::value(format!("bytes */{length}")))];
    response(StatusCode::RANGE_NOT_SATISFIABLE, headers.into_iter().collect(), Body::empty())
}
