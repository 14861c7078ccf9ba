//! Makes a response out of a published file.

use std::ops::Range;

use floodway_http::body::Body;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::range::Selection;
use floodway_http::policy::{conditional, fields, range};
use floodway_http::refusal::Refusal;
use floodway_http::response::{partial, response, unsatisfiable};
use floodway_overlay::Blob;
use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, CONTENT_TYPE, ETAG, LOCATION,
    VARY,
};
use http::{HeaderMap, HeaderValue, Method, StatusCode};

use super::lookup::File;
use super::pieces::StoredFile;
use crate::ask::Ask;
use crate::proxy::Proxy;
use crate::reply::{Reply, Story};

/// A browser that kept a file without asking would miss the next switch.
const ASK_EACH_TIME: HeaderValue = HeaderValue::from_static("no-cache");

pub(super) async fn with_file(proxy: &Proxy, ask: &Ask, file: File) -> Reply {
    let (blob, mut headers) = represent(&file, AcceptEncoding::of(&ask.headers));
    let reply = |response| Reply::new(response, Story::Published);
    let mut part = Selection::Whole;
    if file.status == StatusCode::OK {
        if !conditional::matches(&ask.headers, &headers) {
            return Refusal::Changed.into();
        }
        if conditional::is_not_modified(&ask.headers, &headers) {
            fields::remove_where(&mut headers, |name| !conditional::belongs_in_304(name));
            return reply(response(StatusCode::NOT_MODIFIED, headers, Body::empty()));
        }
        headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        if ask.method == Method::GET && conditional::allows_range(&ask.headers, &headers) {
            part = range::part(&ask.headers, blob.length);
        }
    } else {
        headers.remove(ETAG);
    }
    let range = match &part {
        Selection::Whole if ask.method == Method::HEAD => 0..0,
        Selection::Whole => 0..blob.length,
        Selection::Bytes(range) => range.clone(),
        Selection::Unsatisfiable => return reply(unsatisfiable(blob.length)),
    };
    let Some(body) = read(proxy, ask, &file, blob, range).await else {
        return Refusal::Damaged.into();
    };
    reply(match part {
        Selection::Bytes(range) => partial(headers, body, range, blob.length),
        _ => response(file.status, headers, body),
    })
}

async fn read(
    proxy: &Proxy,
    ask: &Ask,
    file: &File,
    blob: Blob,
    range: Range<u64>,
) -> Option<Body> {
    let Proxy { cache, releases, .. } = proxy;
    if file.published.is_stored && blob == file.published.plain {
        let (pieces, cache, release) =
            (releases.pieces.clone(), cache.clone(), file.release.clone());
        return Box::pin(StoredFile { pieces, cache, release, blob }.read(range)).await;
    }
    let body = releases.bodies.get(cache, &file.release, blob).await?;
    if ask.wants_the_body_in_plain() {
        cache.note_plain_hit(&body);
    }
    Some(if range.is_empty() { Body::empty() } else { body.read(range) })
}

/// The smallest form that the visitor takes. Each has its own hash, and so its own strong tag.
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
    headers.insert(CACHE_CONTROL, ASK_EACH_TIME);
    if file.gzip.or(file.brotli).is_some() {
        headers.insert(VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    overrides.apply(&mut headers);
    (blob, headers)
}

pub(super) fn without_body(status: StatusCode, location: Option<String>) -> Reply {
    let location = location.map(|location| (LOCATION, fields::value(location)));
    let headers = location.into_iter().chain([(CACHE_CONTROL, ASK_EACH_TIME)]).collect();
    Reply::new(response(status, headers, Body::empty()), Story::Published)
}
