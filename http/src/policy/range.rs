//! Which part of a body a visitor gets, and which part a 206 holds (RFC 9110 §14).

use std::ops::Range;

use http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, RANGE};
use http::response::Parts;
use http::{HeaderMap, HeaderValue, StatusCode};
use http_range_header::RangeUnsatisfiableError;

use super::fields;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Bytes(Range<u64>),
    Unsatisfiable,
}

/// The most ranges that one response holds.
const MAX_RANGES: usize = 256;

/// Several ranges select the whole body, as §14.2 allows, and so does a field that makes no sense.
pub fn select(request: &HeaderMap, length: u64) -> Selection {
    let field = request.get(RANGE).and_then(|field| field.to_str().ok());
    let ranges = field.and_then(|field| http_range_header::parse_range_header(field).ok());
    let Some(ranges) = ranges.filter(|ranges| ranges.len() == 1 && length > 0) else {
        return Selection::Whole;
    };
    match ranges.validate(length).as_deref() {
        Ok([range]) => Selection::Bytes(*range.start()..range.end() + 1),
        Err(RangeUnsatisfiableError::Unsatisfiable) => Selection::Unsatisfiable,
        _ => Selection::Whole,
    }
}

/// The ranges of a request for several. `None` unless they ascend without overlapping, as those of
/// delta updaters do. Any others could ask for the same bytes many times over (§17.15).
pub fn select_several(request: &HeaderMap, length: u64) -> Option<Vec<Range<u64>>> {
    let field = request.get(RANGE)?.to_str().ok().filter(|field| field.contains(','))?;
    let ranges = http_range_header::parse_range_header(field).ok()?;
    let ranges =
        (length > 0 && ranges.len() <= MAX_RANGES).then(|| ranges.validate(length))?.ok()?;
    let ranges = Vec::from_iter(ranges.iter().map(|range| *range.start()..range.end() + 1));
    (ranges.len() > 1 && ranges.is_sorted_by(|a, b| a.end <= b.start)).then_some(ranges)
}

/// Where a request's first range begins, while the body's length is unknown. A range that counts
/// from the end begins at 0, since the length has to be learnt first.
pub fn first_byte(request: &HeaderMap) -> Option<u64> {
    const ANY_LENGTH: u64 = 1 << 62;
    if let Some(ranges) = select_several(request, ANY_LENGTH) {
        return Some(ranges[0].start);
    }
    let Selection::Bytes(range) = select(request, ANY_LENGTH) else { return None };
    let is_suffix = fields::cut(request.get(RANGE)?.as_bytes(), b'=').1?.starts_with(b"-");
    Some(if is_suffix { 0 } else { range.start })
}

pub fn ask_for(request: &mut HeaderMap, range: &Range<u64>) {
    request.insert(RANGE, fields::value(format!("bytes={}-{}", range.start, range.end - 1)));
}

pub fn is_advertised(response: &HeaderMap) -> bool {
    fields::lists(response, ACCEPT_RANGES, "bytes")
}

/// Turns the head of a 206 into that of the whole response (§15.3.7.3), and returns the range that
/// its body holds. `None` if it does not state one range and the complete length.
pub fn describe_whole(head: &mut Parts) -> Option<Range<u64>> {
    let (unit, rest) = fields::cut(head.headers.get(CONTENT_RANGE)?.as_bytes(), b' ');
    let (range, length) = fields::cut(rest?, b'/');
    let (first, last) = fields::cut(range, b'-');
    let [first, last, length] = [first, last?, length?].map(fields::number);
    let (range, length) = (first?..last?.checked_add(1)?, length?);
    let is_sound = unit.eq_ignore_ascii_case(b"bytes")
        && !range.is_empty()
        && range.end <= length
        && fields::content_length(&head.headers).is_none_or(|it| it == range.end - range.start);
    is_sound.then_some(())?;
    head.status = StatusCode::OK;
    head.extensions.remove::<hyper::ext::ReasonPhrase>();
    let of_the_part = ["content-range", "content-digest", "content-md5"];
    fields::remove_where(&mut head.headers, |name| of_the_part.contains(&name.as_str()));
    head.headers.insert(CONTENT_LENGTH, length.into());
    head.headers.insert(ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    Some(range)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn one_range_is_cut_to_fit_the_body() {
        for (value, wanted) in [
            ("bytes=0-0", Selection::Bytes(0..1)),
            ("bytes=10-19", Selection::Bytes(10..20)),
            ("bytes=90-", Selection::Bytes(90..100)),
            ("bytes=90-500", Selection::Bytes(90..100)),
            ("bytes=-10", Selection::Bytes(90..100)),
            ("bytes=-500", Selection::Bytes(0..100)),
            ("bytes=100-", Selection::Unsatisfiable),
            ("bytes=-0", Selection::Unsatisfiable),
            ("bytes=20-10", Selection::Whole),
            ("bytes=0-1,5-6", Selection::Whole),
            ("lines=1-2", Selection::Whole),
            ("bytes=a-b", Selection::Whole),
        ] {
            assert_eq!(select(&head(&format!("Range: {value}")), 100), wanted, "{value}");
        }
    }

    #[test]
    fn several_ranges_are_taken_only_in_order_and_apart() {
        for (value, wanted) in [
            ("bytes=0-1, 2-4,-10", Some(vec![0..2, 2..5, 90..100])),
            ("bytes=0-5,5-9", None),
            ("bytes=7-9,0-1", None),
            ("bytes=0-1", None),
        ] {
            assert_eq!(select_several(&head(&format!("Range: {value}")), 100), wanted, "{value}");
        }
    }

    #[test]
    fn a_range_has_a_first_byte_before_the_length_is_known() {
        for (value, wanted) in [
            ("bytes=7-9", Some(7)),
            ("bytes=7-", Some(7)),
            ("bytes=-7", Some(0)),
            ("bytes=3-4,7-9", Some(3)),
            ("bytes=7-9,3-4", None),
            ("lines=7-9", None),
        ] {
            assert_eq!(first_byte(&head(&format!("Range: {value}"))), wanted, "{value}");
        }
    }

    #[test]
    fn a_206_describes_the_whole_only_if_its_numbers_agree() {
        for (fields, wanted) in [
            ("bytes 10-19/100\nContent-Length: 10\nContent-MD5: x", Some(10..20)),
            ("bytes 0-99/100", Some(0..100)),
            ("bytes 10-19/100\nContent-Length: 11", None),
            ("bytes 10-19/*", None),
            ("bytes 10-100/100", None),
            ("bytes 19-10/100", None),
            ("lines 10-19/100", None),
        ] {
            let (mut partial, ()) = http::Response::new(()).into_parts();
            partial.headers = head(&format!("Content-Range: {fields}"));
            assert_eq!(describe_whole(&mut partial), wanted, "{fields}");
            let whole = head("Content-Length: 100\nAccept-Ranges: bytes");
            assert_eq!(partial.headers == whole, wanted.is_some(), "{fields}");
        }
    }
}
