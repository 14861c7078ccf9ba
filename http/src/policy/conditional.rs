//! Validators: answering conditional requests, making them, and applying a 304 (RFC 9110 §13, RFC
//! 9111 §3.2 and §4.3).

use std::time::{Duration, SystemTime};

use http::header::{
    AGE, DATE, ETAG, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, IF_UNMODIFIED_SINCE,
    LAST_MODIFIED,
};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::coding::Coding;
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

/// Whether a request has a condition that can end in 412.
pub fn has_preconditions(request: &HeaderMap) -> bool {
    request.contains_key(IF_MATCH) || request.contains_key(IF_UNMODIFIED_SINCE)
}

/// Whether `If-Match`, or else `If-Unmodified-Since`, holds for the `current` representation
/// (§13.2.2).
pub fn preconditions_hold(request: &HeaderMap, current: &HeaderMap) -> bool {
    if request.contains_key(IF_MATCH) {
        let ours = strong_tag(current).map(HeaderValue::as_bytes);
        return fields::members(request, IF_MATCH).any(|it| it == b"*" || Some(it) == ours);
    }
    fields::date(request, IF_UNMODIFIED_SINCE).is_none_or(|since| {
        fields::date(current, LAST_MODIFIED).is_none_or(|modified| modified <= since)
    })
}

/// One version of a file. Ranges of the same version may be joined (§15.3.7.3).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Version {
    validator: Validator,
    pub length: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
enum Validator {
    Tag(Box<[u8]>),
    Date(SystemTime),
}

impl Version {
    /// `None` without a strong validator and a length. Also `None` for a coded body: servers that
    /// compress as they send may give different bytes under one validator.
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let validator = if response.contains_key(ETAG) {
            Validator::Tag(strong_tag(response)?.as_bytes().into())
        } else {
            Validator::Date(strong_date(response)?)
        };
        let length = fields::content_length(response)?;
        (Coding::of(response) == Coding::Identity).then_some(Self { validator, length })
    }

    pub fn has_tag(&self) -> bool {
        matches!(self.validator, Validator::Tag(_))
    }
}

/// Some servers leave out a tag's quotes.
fn strong_tag(response: &HeaderMap) -> Option<&HeaderValue> {
    response.get(ETAG).filter(|tag| !tag.is_empty() && !tag.as_bytes().starts_with(b"W/"))
}

/// §8.8.2.2: within the second of its Date, a file could have changed again.
fn strong_date(response: &HeaderMap) -> Option<SystemTime> {
    let (modified, date) = (fields::date(response, LAST_MODIFIED)?, fields::date(response, DATE)?);
    (date >= modified + Duration::from_secs(1)).then_some(modified)
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether a range may be served: `If-Range` is absent, or a strong validator matches (§13.1.5).
pub fn allows_range(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(condition) = request.get(IF_RANGE) else { return true };
    strong_tag(stored) == Some(condition)
        || strong_date(stored).is_some_and(|date| fields::date(request, IF_RANGE) == Some(date))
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
    fn if_match_needs_a_strong_tag_and_decides_before_a_date() {
        let earlier = "If-Unmodified-Since: Mon, 01 Jun 2026 09:59:59 GMT";
        for (request, stored, wanted) in [
            ("", STORED, true),
            ("If-Match: \"v0\", \"v1\"", STORED, true),
            ("If-Match: *", "", true),
            ("If-Match: \"v0\"", STORED, false),
            ("If-Match: W/\"v1\"", "ETag: W/\"v1\"", false),
            (&format!("If-Match: \"v1\"\n{earlier}"), STORED, true),
            (earlier, STORED, false),
            ("If-Unmodified-Since: Mon, 01 Jun 2026 10:00:00 GMT", STORED, true),
        ] {
            assert_eq!(preconditions_hold(&head(request), &head(stored)), wanted, "{request}");
        }
    }

    #[test]
    fn a_version_is_a_strong_validator_and_a_length() {
        let version = |fields: &str| Version::of(&head(&format!("Content-Length: 9\n{fields}")));
        let dated = STORED.split_once('\n').unwrap().1;
        assert!(version(dated).is_some());
        assert_eq!(version(STORED), version("ETag: \"v1\""));
        assert_ne!(version(STORED), version("ETag: \"v2\""));
        assert_ne!(version(STORED), Version::of(&head("Content-Length: 8\nETag: \"v1\"")));
        for fields in [
            "",
            &format!("ETag: W/\"v1\"\n{dated}"),
            &dated.replace("12:00", "10:00"),
            "ETag: \"v1\"\nContent-Encoding: gzip",
        ] {
            assert_eq!(version(fields), None, "{fields}");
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
