//! Whole stores on a virtual network and virtual time.

mod census;
pub(crate) mod client;
pub(crate) mod cluster;
mod faults;
mod folder;
pub(crate) mod scrub;

use std::collections::BTreeMap;

use floodway_overlay::names::NodeId;

use crate::coding::Coding;
use crate::key::Key;
use crate::layout::Layout;

/// Regions `a`, `b` and so on with that many nodes each, which are `a0`, `a1` and so on.
pub(crate) fn layout(data: u8, parity: u8, sizes: &[usize]) -> Layout {
    let mut regions = BTreeMap::new();
    for (region, &size) in ('a'..).zip(sizes) {
        let nodes = (0..size).map(|n| node(&format!("{region}{n}")));
        regions.extend(nodes.map(|node| (node, region.to_string().parse().unwrap())));
    }
    Layout::new(Coding::new(data, parity).unwrap(), regions).unwrap()
}

fn node(name: &str) -> NodeId {
    name.parse().unwrap()
}

fn key(text: &str) -> Key {
    text.parse().unwrap()
}

/// Pseudorandom bytes that depend on `seed`.
fn bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_be_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}
