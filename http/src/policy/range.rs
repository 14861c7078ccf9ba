//! Which part of a body a visitor gets (RFC 9110 §14).

use std::ops::Range;

use http::HeaderMap;
use http::header::RANGE;
use http_range_header::RangeUnsatisfiableError;

#[derive(Debug, PartialEq, Eq)]
pub enum Selection {
    Whole,
    Bytes(Range<u64>),
    Unsatisfiable,
}

/// Several ranges get the whole body, as §14.2 allows, and so does a field that makes no sense.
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
}
