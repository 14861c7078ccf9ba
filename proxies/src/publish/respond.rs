//! Makes a response out of a published file.

use floodway_http::body::Body;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{conditional, fields, range};
use floodway_http::refusal::Refusal;
use floodway_http::response::{partial, response, unsatisfiable};
use floodway_overlay::content::Blob;
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION,
    VARY,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::Releases;
use super::lookup::File;
use crate::message::{CacheStatus, Reply, RequestContext};

/// A browser that kept a file without revalidating it would miss the next release.
const NO_CACHE: HeaderValue = HeaderValue::from_static("no-cache");

pub(super) async fn with_file(releases: &Releases, request: &RequestContext, file: File) -> Reply {
    let (blob, mut headers) = represent(&file, AcceptEncoding::of(&request.headers));
    let reply = |response| Reply::new(response, CacheStatus::Published);
    let mut part = Selection::Whole;
    if file.status == StatusCode::OK {
        if !conditional::preconditions_hold(&request.headers, &headers) {
            return Refusal::Changed.into();
        }
        if conditional::is_not_modified(&request.headers, &headers) {
            fields::remove_where(&mut headers, |name| !conditional::belongs_in_304(name));
            return reply(response(StatusCode::NOT_MODIFIED, headers, Body::empty()));
        }
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        if request.method == Method::GET && conditional::allows_range(&request.headers, &headers) {
            part = range::select(&request.headers, blob.length);
        }
    } else {
        headers.remove(ETAG);
    }
    let range = match &part {
        Selection::Whole if request.method == Method::HEAD => 0..0,
        Selection::Whole => 0..blob.length,
        Selection::Bytes(range) => range.clone(),
        Selection::Unsatisfiable => return reply(unsatisfiable(blob.length)),
    };
    let Some(body) = releases.read(&file, blob, range).await else {
        return Refusal::Damaged.into();
    };
    reply(match part {
        Selection::Bytes(range) => partial(headers, body, range, blob.length),
        _ => response(file.status, headers, body),
    })
}

/// Picks the smallest form that the visitor accepts, and returns it with its fields. Each form has
/// its own hash, and so its own strong `ETag`.
fn represent(
    File { published: file, overrides, .. }: &File,
    offer: AcceptEncoding,
) -> (Blob, HeaderMap) {
    let brotli =
        file.brotli.filter(|_| offer >= AcceptEncoding::BrotliAndGzip).map(|blob| (blob, "br"));
    let gzip = file.gzip.filter(|_| offer >= AcceptEncoding::Gzip).map(|blob| (blob, "gzip"));
    let coded = brotli.or(gzip);
    let blob = coded.map_or(file.plain, |(blob, _)| blob);
    let mut headers = HeaderMap::with_capacity(10);
    headers.extend(HeaderValue::from_str(&file.media_type).map(|value| (CONTENT_TYPE, value)));
    headers.extend(coded.map(|(_, name)| (CONTENT_ENCODING, HeaderValue::from_static(name))));
    headers.insert(CONTENT_LENGTH, blob.length.into());
    // A 304 cannot take a header away, so a change to `_headers` must change the tag.
    let tag = match overrides.digest() {
        Some(digest) => format!("\"{:.32}-{}\"", blob.hash, &digest.to_hex()[..16]),
        None => format!("\"{:.32}\"", blob.hash),
    };
    headers.insert(ETAG, fields::value(tag));
    headers.insert(CACHE_CONTROL, NO_CACHE);
    if file.gzip.or(file.brotli).is_some() {
        headers.insert(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    overrides.apply(&mut headers);
    (blob, headers)
}

pub(super) fn without_body(status: StatusCode, location: Option<String>) -> Reply {
    let location = location.map(|location| (LOCATION, fields::value(location)));
    let headers = location.into_iter().chain([(CACHE_CONTROL, NO_CACHE)]).collect();
    Reply::new(response(status, headers, Body::empty()), CacheStatus::Published)
}
