//! What must hold of any input, for the fuzz targets and for the seeded tests alike.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

mod lone_proxy;
mod node_fields;

use floodway_http::checks::{heads, request, response};

pub use crate::publish::rules::check::rule_files;
use crate::server::http1::check::against_hyper;

/// The input is a status on one line, and then the fields of a response and of two requests,
/// separated by blank lines. Returns whether the response may be shared.
pub fn cache_fields(input: &[u8]) -> bool {
    let (status, [response, first, second]) = heads::read(input);
    request::check(&first, &second, &response);
    node_fields::check(&first, &response);
    response::check(status, &response, &second)
}

/// The input is what a visitor sends. Returns whether any response was a hit.
pub fn http1(input: &[u8]) -> bool {
    against_hyper(input, async || lone_proxy::start().await.server.clone())
}

#[test]
fn damaged_fields_never_widen_who_gets_a_response() {
    floodway_mutants::survive("cache_fields", 3000, cache_fields);
}

#[test]
fn damaged_requests_are_answered_as_hyper_alone_answers_them() {
    floodway_mutants::survive("http1", 1500, http1);
}
