//! What may be kept, for how long and for whom, as pure functions of requests and responses.

pub mod alt_svc;
pub mod bypass;
pub mod challenge;
pub mod clock_skew;
pub mod coding;
pub mod conditional;
pub mod directives;
pub mod escapes;
pub mod fields;
pub mod freshness;
pub mod glob;
pub mod handover;
pub mod privacy;
pub mod purge_request;
pub mod range;
pub mod settings;
pub mod sharing;
pub mod tracking;
pub mod url;
pub mod vary;

/// Header fields from lines of `Name: value`.
#[cfg(any(test, feature = "checks"))]
#[allow(clippy::unwrap_used, reason = "only tests call it")]
pub fn head(lines: &str) -> http::HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.trim().parse().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(field).collect()
}

/// Half a second past noon, a quarter of a second after the request.
#[cfg(any(test, feature = "checks"))]
#[allow(clippy::unwrap_used, reason = "only tests call it")]
pub fn noon() -> freshness::Arrival {
    use std::time::Duration;

    let noon = httpdate::parse_http_date("Mon, 01 Jun 2026 12:00:00 GMT").unwrap();
    freshness::Arrival { at: noon + Duration::from_millis(500), delay: Duration::from_millis(250) }
}
