//! What may be kept, for how long and for whom, as pure functions of requests and responses.

pub(crate) mod alt_svc;
pub(crate) mod challenge;
pub(crate) mod clock_skew;
pub(crate) mod coding;
pub(crate) mod conditional;
pub(crate) mod directives;
pub(crate) mod escapes;
pub(crate) mod fields;
pub(crate) mod freshness;
pub(crate) mod moving;
pub(crate) mod privacy;
pub(crate) mod purge_request;
pub(crate) mod range;
pub(crate) mod sharing;
pub mod tracking;
pub(crate) mod url;
pub(crate) mod vary;
pub(crate) mod why;

/// Header fields from lines of `Name: value`.
#[cfg(test)]
pub(crate) fn head(lines: &str) -> http::HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.trim().parse().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(field).collect()
}
