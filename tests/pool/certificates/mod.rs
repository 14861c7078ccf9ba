//! Certificates: ordered from a real ACME server, followed in files, and left to the origin.

mod files;
mod ordered;
mod origins_own;
mod pebble;
mod resolver;

use crate::kit::{Node, SITE};

fn expiry(node: &Node) -> i64 {
    node.metric(&format!("floodway_certificate_expiry_timestamp_seconds site={SITE}")) as i64
}

fn times_logged(node: &Node, words: &str) -> usize {
    node.log().matches(words).count()
}
