//! Validators: answering conditional requests, making them, and applying a 304 (RFC 9110 §13, RFC
//! 9111 §3.2 and §4.3).

use std::time::Duration;

use http::header::{
    AGE, DATE, ETAG, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName};

use super::fields;

/// Whether the visitor already has what the `stored` fields describe.
pub fn is_not_modified(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if request.contains_key(IF_NONE_MATCH) {
        let ours = stored.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        return fields::members(request, IF_NONE_MATCH)
            .any(|theirs| theirs == b"*" || Some(opaque(theirs)) == ours);
    }
    fields::date(request, IF_MODIFIED_SINCE).is_some_and(|since| {
        let modified = fields::date(stored, LAST_MODIFIED).or_else(|| fields::date(stored, DATE));
        modified.is_some_and(|modified| modified <= since)
    })
}

/// Whether `If-Match` is absent, or names the `current` representation strongly (§13.1.1).
pub fn matches(request: &HeaderMap, current: &HeaderMap) -> bool {
    let ours = current.get(ETAG).map(|tag| tag.as_bytes());
    !request.contains_key(IF_MATCH)
        || fields::members(request, IF_MATCH).any(|theirs| theirs == b"*" || Some(theirs) == ours)
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether a range may be served: `If-Range` is absent, or a strong validator matches (§13.1.5).
pub fn allows_range(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(condition) = request.get(IF_RANGE) else { return true };
    if condition.as_bytes().starts_with(b"\"") {
        return stored.get(ETAG) == Some(condition);
    }
    // §8.8.2.2: within the second of its Date, a file could have changed again.
    let is_strong = |modified| {
        fields::date(stored, DATE).is_some_and(|date| date >= modified + Duration::from_secs(1))
    };
    fields::date(stored, LAST_MODIFIED).is_some_and(|modified| {
        fields::date(request, IF_RANGE) == Some(modified) && is_strong(modified)
    })
}

/// Makes `request` conditional on the `stored` response, if that has a validator.
pub fn add_validators(request: &mut HeaderMap, stored: &HeaderMap) {
    for (validator, condition) in [(ETAG, IF_NONE_MATCH), (LAST_MODIFIED, IF_MODIFIED_SINCE)] {
        if let Some(value) = stored.get(validator) {
            request.insert(condition, value.clone());
        }
    }
}

/// Like [`add_validators`], for a response that is known to have changed. Only a strong validator
/// is sure to show that, since a date misses a second change within one second (§8.8.2.2).
pub fn add_strong_validator(request: &mut HeaderMap, stored: &HeaderMap) {
    if let Some(tag) = stored.get(ETAG).filter(|tag| tag.as_bytes().starts_with(b"\"")) {
        request.insert(IF_NONE_MATCH, tag.clone());
    }
}

/// Returns the stored fields, updated with those of a 304.
pub fn updated(stored: &HeaderMap, not_modified: &HeaderMap) -> HeaderMap {
    let mut merged = stored.clone();
    merged.remove(AGE);
    for name in not_modified.keys().filter(|name| !describes_the_bytes(name)) {
        merged.remove(name);
        for value in not_modified.get_all(name) {
            merged.append(name, value.clone());
        }
    }
    merged
}

/// A 304 does not change the stored body, so it must not change the fields that describe its bytes.
fn describes_the_bytes(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "content-length"
            | "content-encoding"
            | "content-range"
            | "content-md5"
            | "content-digest"
            | "etag"
    )
}

/// Whether a field belongs in a 304 (§15.4.5).
pub fn belongs_in_304(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "cache-control"
            | "cdn-cache-control"
            | "content-location"
            | "date"
            | "etag"
            | "expires"
            | "last-modified"
            | "vary"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    const STORED: &str = "ETag: \"v1\"\nLast-Modified: Mon, 01 Jun 2026 10:00:00 GMT\n\
                          Date: Mon, 01 Jun 2026 12:00:00 GMT";

    #[test]
    fn an_entity_tag_decides_before_a_date() {
        for (request, wanted) in [
            ("", false),
            ("If-None-Match: \"v1\"", true),
            ("If-None-Match: \"v0\", W/\"v1\"", true),
            ("If-None-Match: *", true),
            ("If-None-Match: \"v0\"\nIf-Modified-Since: Mon, 01 Jun 2026 11:00:00 GMT", false),
            ("If-Modified-Since: Mon, 01 Jun 2026 10:00:00 GMT", true),
            ("If-Modified-Since: Mon, 01 Jun 2026 09:59:59 GMT", false),
            ("If-Modified-Since: yesterday", false),
        ] {
            assert_eq!(is_not_modified(&head(request), &head(STORED)), wanted, "{request}");
        }
    }

    #[test]
    fn if_range_needs_a_strong_and_exact_match() {
        let just_changed =
            "Last-Modified: Mon, 01 Jun 2026 10:00:00 GMT\nDate: Mon, 01 Jun 2026 10:00:00 GMT";
        for (condition, stored, wanted) in [
            ("\"v1\"", STORED, true),
            ("\"v0\"", STORED, false),
            ("W/\"v1\"", "ETag: W/\"v1\"", false),
            ("Mon, 01 Jun 2026 10:00:00 GMT", STORED, true),
            ("Mon, 01 Jun 2026 11:00:00 GMT", STORED, false),
            ("Mon, 01 Jun 2026 10:00:00 GMT", just_changed, false),
        ] {
            let request = head(&format!("If-Range: {condition}"));
            assert_eq!(allows_range(&request, &head(stored)), wanted, "{condition}");
        }
    }

    #[test]
    fn a_304_updates_all_but_what_describes_the_bytes() {
        let stored = head("ETag: \"v1\"\nContent-Encoding: gzip\nLink: a\nLink: b\nAge: 9\nX: 1");
        let update = head("ETag: \"v1-gzip\"\nContent-Length: 0\nLink: c\nY: 2");
        let wanted = head("ETag: \"v1\"\nContent-Encoding: gzip\nLink: c\nX: 1\nY: 2");
        assert_eq!(updated(&stored, &update), wanted);
    }
}
