//! What must hold of any input, for the fuzz targets and for the seeded tests alike.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

pub(crate) mod lone_proxy;
mod node_fields;

use floodway_http::checks::{heads, request, response};

pub use crate::publish::rules::check::rule_files;
pub use crate::server::http1::check::http1;

/// The input is a status on one line, and then the fields of a response and of two requests,
/// separated by blank lines. Returns whether the response may be shared.
pub fn cache_fields(input: &[u8]) -> bool {
    let (status, [response, first, second]) = heads::read(input);
    request::check(&first, &second, &response);
    node_fields::check(&first, &response);
    response::check(status, &response, &second)
}

#[test]
fn damaged_fields_never_widen_who_gets_a_response() {
    floodway_mutants::survive("cache_fields", 3000, cache_fields);
}
