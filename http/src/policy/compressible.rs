//! Which shared responses may be compressed, and what that does to their header fields.

use http::header::{
    ACCEPT_RANGES, CACHE_CONTROL, CONTENT_ENCODING, CONTENT_LENGTH, ETAG, IF_MATCH, RANGE,
};
use http::{HeaderMap, HeaderValue};

use super::coding::{Coding, takes_gzip_and_brotli};
use super::fields;

/// Whether a response is of a media type that compression makes smaller.
pub fn is_text(response: &HeaderMap) -> bool {
    const OTHERS: [&str; 12] = [
        "application/javascript",
        "application/json",
        "application/vnd.ms-fontobject",
        "application/wasm",
        "application/x-javascript",
        "application/x-mpegurl",
        "application/vnd.apple.mpegurl",
        "application/xml",
        "font/otf",
        "font/ttf",
        "image/vnd.microsoft.icon",
        "image/x-icon",
    ];
    let Some(essence) = fields::media_type(response) else { return false };
    essence.starts_with(b"text/")
        || [&b"+xml"[..], b"+json"].iter().any(|suffix| essence.ends_with(suffix))
        || fields::has_type(response, &OTHERS)
}

/// Whether a cache may give a response another coding. `no-transform` forbids it (RFC 9110 §7.7),
/// and a digest or a signature would no longer hold.
pub fn may_transform(response: &HeaderMap) -> bool {
    let seals = ["content-digest", "content-md5", "digest", "repr-digest", "signature"];
    is_text(response)
        && matches!(Coding::of(response), Coding::Identity | Coding::Gzip)
        && !fields::lists(response, CACHE_CONTROL, "no-transform")
        && !fields::lists(response, "cdn-cache-control", "no-transform")
        && !seals.iter().any(|name| response.contains_key(*name))
}

/// The coding to make of a `stored` response for this request, if it takes a better one.
///
/// A range or a strong tag is always of the origin's own bytes, which all nodes agree on.
pub fn wanted(request: &HeaderMap, stored: &HeaderMap) -> Option<Coding> {
    if request.contains_key(RANGE)
        || request.contains_key(IF_MATCH)
        || fields::lists(request, CACHE_CONTROL, "no-transform")
    {
        return None;
    }
    match takes_gzip_and_brotli(request) {
        (_, true) => Some(Coding::Brotli),
        (true, _) if Coding::of(stored) == Coding::Identity => Some(Coding::Gzip),
        _ => None,
    }
}

/// Whether a `stored` response is in gzip, which this request does not take.
pub fn needs_unpacking(request: &HeaderMap, stored: &HeaderMap) -> bool {
    Coding::of(stored) == Coding::Gzip && !takes_gzip_and_brotli(request).0
}

/// Makes a response's fields describe its body in `coding`.
///
/// The entity tag becomes weak (RFC 9110 §8.8.3.3). So it still validates the page at any node and
/// at the origin, but never lets a range of one coding be joined to another.
pub fn describe(response: &mut HeaderMap, coding: Coding, length: u64) {
    match coding {
        Coding::Identity => response.remove(CONTENT_ENCODING),
        Coding::Brotli => response.insert(CONTENT_ENCODING, HeaderValue::from_static("br")),
        _ => response.insert(CONTENT_ENCODING, HeaderValue::from_static("gzip")),
    };
    response.insert(CONTENT_LENGTH, length.into());
    response.insert(ACCEPT_RANGES, HeaderValue::from_static("none"));
    if let Some(tag) = response.get_mut(ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::try_from([b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn text_is_compressed_unless_the_origin_forbids_or_has_sealed_it() {
        for (lines, wanted) in [
            ("Content-Type: Text/HTML; charset=utf-8", true),
            ("Content-Type: application/rss+xml", true),
            ("Content-Type: application/json\nContent-Encoding: gzip", true),
            ("Content-Type: text/css\nContent-Encoding: br", false),
            ("Content-Type: text/css\nCache-Control: max-age=5, No-Transform", false),
            ("Content-Type: text/css\nContent-Digest: sha-256=:AA==:", false),
            ("Content-Type: image/png", false),
            ("", false),
        ] {
            assert_eq!(may_transform(&head(lines)), wanted, "{lines}");
        }
    }

    #[test]
    fn a_visitor_gets_the_best_coding_that_they_take_but_never_in_a_range() {
        let gzip = "Content-Encoding: gzip";
        for (request, stored, coding) in [
            ("Accept-Encoding: gzip, br", "", Some(Coding::Brotli)),
            ("Accept-Encoding: gzip, br", gzip, Some(Coding::Brotli)),
            ("Accept-Encoding: br", "", Some(Coding::Brotli)),
            ("Accept-Encoding: gzip", "", Some(Coding::Gzip)),
            ("Accept-Encoding: gzip", gzip, None),
            ("Accept-Encoding: gzip\nRange: bytes=5-", "", None),
            ("Accept-Encoding: gzip\nCache-Control: no-transform", "", None),
            ("", "", None),
        ] {
            assert_eq!(wanted(&head(request), &head(stored)), coding, "{request} / {stored}");
        }
    }
}
