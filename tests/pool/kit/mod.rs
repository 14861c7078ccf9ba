//! The test kit: script the origin, start a pool, and act as its visitors and its operator.
//!
//! ```text
//! let pool = Pool::plan().shield("home").dns("ns").proxies("a b").site("ttl: 1s").start();
//! pool.origin.on("/news", Reply::fresh("a flood"));
//! assert_eq!(pool["a"].get("/news").text(), "a flood");
//! pool["b"].kill();
//! until_eq("who is up", || pool["ns"].sees(), "a home ns");
//! ```
//!
//! Every call blocks, and panics if the test cannot go on. Tests do not sleep: they hold the origin
//! at a [`Gate`], or wait [`until`] a condition holds. A test that fails prints its nodes' logs.
//!
//! - The pool: [`plan`], [`pool`], [`node`], [`process`] and [`network`].
//! - The origin: [`origin`], [`reply`], [`file`] and [`gate`].
//! - Clients: [`visitor`], [`browser`], [`crowd`], [`flood`], [`raw`], [`dns`] and [`member`].
//! - Between them: [`tls`], [`forward`] and [`delayed_link`]. [`message`] parses HTTP/1.1.
//! - [`busy_proxy`] holds a proxy's queue at a given length.

mod browser;
mod busy_proxy;
mod crowd;
mod delayed_link;
mod dns;
mod file;
mod flood;
mod forward;
mod gate;
mod member;
mod message;
mod network;
mod node;
mod origin;
mod plan;
mod pool;
mod process;
mod raw;
mod reply;
mod tls;
mod visitor;

pub(crate) use browser::Browser;
pub(crate) use busy_proxy::{BusyProxy, HEAVY, until_queue_is};
pub(crate) use crowd::Crowd;
pub(crate) use delayed_link::DelayedLink;
pub(crate) use dns::Transport;
pub(crate) use file::File;
pub(crate) use flood::{ConnectionFlood, raise_descriptor_limit};
pub(crate) use forward::Forwarder;
pub(crate) use gate::Gate;
pub(crate) use member::Member;
pub(crate) use network::{
    ADMIN_PORT, DNS_PORT, HTTP_PORT, HTTPS_PORT, OVERLAY_PORT, PoolSlot, claim_ipv6,
};
pub(crate) use node::Node;
pub(crate) use origin::{Origin, ReceivedRequest};
pub(crate) use pool::{CommandOutput, Pool};
pub(crate) use process::Process;
pub(crate) use raw::RawConnection;
pub(crate) use reply::{LARGE, Reply};
pub(crate) use tls::{Authority, TlsFront};
pub(crate) use visitor::{PartialResponse, Request, Response, SentRequest};

pub(crate) use crate::common::binary;
pub(crate) use crate::common::skip::{require, require_programs, skip};
pub(crate) use crate::common::wait::{throughout_eq, until, until_eq};

/// The site that every pool has.
pub(crate) const SITE: &str = "www.example.test";

/// Returns pseudo-random bytes that depend only on `seed`.
pub(crate) fn noise(seed: u8, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}
