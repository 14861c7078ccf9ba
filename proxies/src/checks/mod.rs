//! What must hold of any input, for the fuzz targets and for the seeded tests alike.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

mod peer;

use floodway_http::checks::{heads, request, response};

pub use crate::release::routing::check::rule_files;

/// A status on a line, and then a response's fields and those of two requests, between blank lines.
/// Says whether the response may be shared.
pub fn cache_fields(input: &[u8]) -> bool {
    let (status, [response, first, second]) = heads::read(input);
    request::check(&first, &second, &response);
    peer::check(&first, &response);
    response::check(status, &response, &second)
}

#[test]
fn damaged_fields_never_widen_who_gets_a_response() {
    floodway_mutants::survive("cache_fields", 3000, cache_fields);
}
