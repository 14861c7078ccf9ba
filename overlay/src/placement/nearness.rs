//! How near the other nodes are, in bands so wide that the nodes on one network are equally near.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::names::NodeId;

/// A visitor cannot notice a difference in round trips that is smaller than this.
pub(super) const RESOLUTION: Duration = Duration::from_millis(5);
/// The nodes up to this band (under 20 ms) are a node's neighbours. They count as equally near.
/// Otherwise the few nodes in the middle of a pool would get most of its work.
const NEIGHBOUR_BAND: u32 = 2;

/// Band 0 ends at [`RESOLUTION`], and each further band reaches twice as far.
pub(crate) fn distance_band(distance: Duration) -> u32 {
    (distance.as_micros() / RESOLUTION.as_micros()).checked_ilog2().map_or(0, |power| power + 1)
}

/// Each node's band. A node with no coordinate yet counts as the furthest.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nearness(BTreeMap<NodeId, u32>);

impl Nearness {
    pub(crate) fn new(distances: impl Iterator<Item = (NodeId, Duration)>) -> Self {
        let band = |distance| distance_band(distance).max(NEIGHBOUR_BAND);
        Self(distances.map(|(node, distance)| (node, band(distance))).collect())
    }

    pub(crate) fn of(&self, node: &NodeId) -> u32 {
        self.0.get(node).copied().unwrap_or(u32::MAX)
    }

    pub(crate) fn is_neighbour(&self, node: &NodeId) -> bool {
        self.of(node) == NEIGHBOUR_BAND
    }

    /// Removes the nodes of the nearest band from `nodes`, and returns them in the same order.
    pub(crate) fn take_nearest(&self, nodes: &mut Vec<NodeId>) -> Vec<NodeId> {
        let least = nodes.iter().map(|node| self.of(node)).min();
        nodes.extract_if(.., |node| Some(self.of(node)) == least).collect()
    }
}
