//! Any `Range` selects what a plain reading of RFC 9110 §14.1 does, or else the whole body.

use http::header::RANGE;
use http::{HeaderMap, HeaderValue};

use crate::policy::range::{Selection, select};

/// The input is the field's value. Returns whether it is a single range.
pub fn range(input: &[u8]) -> bool {
    let Ok(value) = HeaderValue::from_bytes(input.trim_ascii()) else { return false };
    let text = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
    let request = HeaderMap::from_iter([(RANGE, value)]);
    // A server may ignore any range, but a field as short as real clients send must be honoured.
    let is_ordinary = text.len() <= 20;
    for length in [0, 1, 100, 1 << 32, u64::MAX] {
        let (found, wanted) = (select(&request, length), model(&text, length));
        assert!(
            found == wanted || found == Selection::Whole && !is_ordinary,
            "{found:?} of {length}"
        );
        if let Selection::Bytes(bytes) = found {
            assert!(bytes.start < bytes.end && bytes.end <= length);
        }
    }
    model(&text, 100) != Selection::Whole
}

fn model(text: &str, length: u64) -> Selection {
    let list = text.strip_prefix("bytes=").unwrap_or_default().split(',');
    let ranges: Vec<_> = list.map(str::trim_ascii).filter(|range| !range.is_empty()).collect();
    let ([range], 1..) = (&ranges[..], length) else { return Selection::Whole };
    let Some((first, last)) = range.split_once('-') else { return Selection::Whole };
    if !first.bytes().chain(last.bytes()).all(|byte| byte.is_ascii_digit()) {
        return Selection::Whole;
    }
    let number = |digits: &str| (!digits.is_empty()).then(|| digits.parse().unwrap_or(u64::MAX));
    let bytes = match (number(first), number(last)) {
        (Some(first), Some(last)) if first <= last => first..length.min(last.saturating_add(1)),
        (Some(first), None) => first..length,
        (None, Some(count)) => length.saturating_sub(count)..length,
        _ => return Selection::Whole,
    };
    if bytes.is_empty() { Selection::Unsatisfiable } else { Selection::Bytes(bytes) }
}

#[test]
fn a_damaged_range_lies_inside_the_body_and_is_the_one_asked_for() {
    floodway_mutants::survive("range", 20_000, range);
}
