//! A node that runs out of a resource refuses or degrades, stays bounded, and recovers.
//!
//! The ignored tests are the same at full size, and print what they measure. `make exhaust` runs
//! them.

mod descriptors;
mod disks;
mod endless;
mod honest;
mod overlay_port;
mod slowness;
mod state;
mod variety;

use std::thread;

use crate::kit::{Node, Request};

const MIB: usize = 1 << 20;

fn is_served(request: &Request) -> bool {
    request.try_fetch().is_ok_and(|response| response.status == 200)
}

/// Returns by how much the node's peak resident memory exceeds `before`.
fn growth(node: &Node, before: usize) -> usize {
    node.peak_memory().saturating_sub(before)
}

fn in_mib(bytes: usize) -> String {
    format!("{:.1} MiB", bytes as f64 / MIB as f64)
}

/// Runs the cases in parallel. It is for tests that mostly wait for a node's time-outs.
fn side_by_side<T: Send>(cases: impl IntoIterator<Item = T>, scenario: impl Fn(T) + Sync) {
    thread::scope(|scope| cases.into_iter().for_each(|case| drop(scope.spawn(|| scenario(case)))));
}
