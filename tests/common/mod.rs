//! What several test binaries share.
//!
//! - [`skip`]: skips a test that this machine cannot run, except in CI.
//! - [`wait`]: waits for a condition.
//! - [`namespaces`]: hosts in network namespaces of their own.
//! - [`cgroup`]: a control group, with or without a memory limit.
//! - [`chromium`]: a real browser.
//! - [`web_servers`]: nginx and Apache on such a host.
//! - [`pool`]: Floodway on such hosts.

#![allow(dead_code, reason = "each test binary uses only a part of this")]
#![allow(clippy::unwrap_used, reason = "a panic here fails a test, as it should")]

pub(crate) mod cgroup;
pub(crate) mod chromium;
pub(crate) mod namespaces;
pub(crate) mod pool;
pub(crate) mod skip;
pub(crate) mod wait;
pub(crate) mod web_servers;

/// Returns the path of the program under test: `$FLOODWAY`, or else the one that Cargo has built.
pub(crate) fn binary() -> String {
    std::env::var("FLOODWAY").unwrap_or(env!("CARGO_BIN_EXE_floodway").into())
}
