//! Floodway among the browsers and web servers that its users have, each in a namespace of its own.

#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

mod addresses;
#[path = "../common/mod.rs"]
mod common;
mod downloads;
mod handshakes;
mod origins;
mod stopping;
mod systemd;
mod waiting_room;

use crate::common::namespaces::Host;
use crate::common::pool::{SITE, doctor, start, write_certificate, write_pool_files};

/// The status that curl gets for a path at a node.
fn status(visitor: &Host, node: &Host, path: &str) -> String {
    let options = format!("-sS --max-time 30 -o body -w %{{http_code}} -H Host:{SITE}");
    visitor.run(&format!("curl {options} http://{}{path}", node.address))
}
