//! The scenario kit: say what the origin does, start a pool, and act as its visitors and operator.
//!
//! ```text
//! let pool = Pool::plan().shield("home").dns("ns").proxies("a b").site("ttl: 1s").start();
//! pool.origin.on("/news", Reply::fresh("a flood"));
//! assert_eq!(pool["a"].get("/news").text(), "a flood");
//! pool["b"].kill();
//! until_eq("who is up", || pool["ns"].sees(), "a home ns");
//! ```
//!
//! Everything blocks, and panics where a story cannot go on. Stories meet at a [`Gate`] or wait
//! [`until`] something holds; they never sleep. One that fails prints its nodes' logs.

mod browser;
mod crowd;
mod dns;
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
mod reply;
mod strait;
mod throng;
mod tls;
mod visitor;
mod wait;
mod wire;

use std::env;
use std::io::{self, Write};

pub(crate) use browser::Browser;
pub(crate) use crowd::Crowd;
pub(crate) use dns::Transport;
pub(crate) use forward::Forwarder;
pub(crate) use gate::Gate;
pub(crate) use member::Member;
pub(crate) use network::{
    ADMIN_PORT, DNS_PORT, HTTP_PORT, HTTPS_PORT, OVERLAY_PORT, Turn, claim_ipv6,
};
pub(crate) use node::Node;
pub(crate) use origin::{Origin, Received};
pub(crate) use pool::{Pool, Ran};
pub(crate) use process::Process;
pub(crate) use reply::Reply;
pub(crate) use strait::Strait;
pub(crate) use throng::Throng;
pub(crate) use tls::{Authority, TlsFront};
pub(crate) use visitor::{Arriving, Request, Response, Sent};
pub(crate) use wait::{throughout_eq, until, until_eq};
pub(crate) use wire::Wire;

/// The site that every pool has.
pub(crate) const SITE: &str = "www.example.test";

/// The program under test: the one that Cargo has built for the tests, unless `FLOODWAY` names another.
pub(crate) fn binary() -> String {
    env::var("FLOODWAY").unwrap_or(env!("CARGO_BIN_EXE_floodway").into())
}

/// Whether this machine has `program`. In CI it must.
pub(crate) fn has(program: &str) -> bool {
    let path = env::var_os("PATH").unwrap_or_default();
    if env::split_paths(&path).any(|folder| folder.join(program).exists()) {
        return true;
    }
    let lack = format!("this test needs {program}, which .ci/run installs");
    assert!(env::var("CI").as_deref() != Ok("true"), "{lack}");
    // Unlike `eprintln!`, this is shown for a test that passes.
    let _ = writeln!(io::stderr(), "skipped: {lack}");
    false
}

/// Bytes in which no two places look alike, and that differ with `seed`.
pub(crate) fn noise(seed: u8, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}
