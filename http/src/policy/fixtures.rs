//! Inputs for the tests of this crate and of both caches.

#![allow(clippy::unwrap_used, reason = "only tests call these")]

use std::time::Duration;

use http::HeaderMap;

use super::freshness::ResponseTime;

/// Parses header fields from lines of `Name: value`.
pub fn head(lines: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').unwrap();
        (name.trim().parse().unwrap(), value.trim().parse().unwrap())
    };
    lines.lines().map(field).collect()
}

/// The time of a response that arrives half a second after noon on 1 June 2026, a quarter of a
/// second after its request.
pub fn noon() -> ResponseTime {
    let noon = httpdate::parse_http_date("Mon, 01 Jun 2026 12:00:00 GMT").unwrap();
    ResponseTime { at: noon + Duration::from_millis(500), delay: Duration::from_millis(250) }
}
