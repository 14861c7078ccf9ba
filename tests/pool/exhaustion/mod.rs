//! A node that runs out of a resource refuses or degrades, stays bounded, and recovers.
//!
//! - What runs out or breaks: [`descriptors`], [`disks`], the [`state`] folder, and the memory of a
//!   [`small_machine`].
//! - What causes it: [`slow_visitors`], [`endless_bodies`], [`distinct_requests`], [`many_copies`],
//!   and strangers at the [`overlay_port`].
//! - Whom the defences must not harm: [`ordinary_visitors`].
//!
//! The ignored tests are the same at full size, and print what they measure. `make exhaust` runs
//! them.

mod descriptors;
mod disks;
mod distinct_requests;
mod endless_bodies;
mod many_copies;
mod ordinary_visitors;
mod overlay_port;
mod slow_visitors;
mod small_machine;
mod state;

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
