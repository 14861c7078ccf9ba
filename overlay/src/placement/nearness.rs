//! How near each peer is, in steps coarse enough that peers on one network are equals.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::names::NodeId;

/// Round trips that differ by less than this are alike to a visitor.
pub(super) const RESOLUTION: Duration = Duration::from_millis(5);
/// The peers up to this step, under 20 ms, are a node's neighbours. They are all equals, or the few
/// in the middle of a pool would get most of its work.
const NEIGHBOUR_BAND: u32 = 2;

/// Step 0 is under [`RESOLUTION`], and each further one reaches twice as far.
pub(crate) fn distance_band(distance: Duration) -> u32 {
    (distance.as_micros() / RESOLUTION.as_micros()).checked_ilog2().map_or(0, |power| power + 1)
}

/// A peer whose place is not known yet counts as the furthest.
#[derive(Clone, Debug, Default)]
pub(crate) struct Nearness(BTreeMap<NodeId, u32>);

impl Nearness {
    pub(crate) fn new(distances: impl Iterator<Item = (NodeId, Duration)>) -> Self {
        Self(
            distances
                .map(|(node, distance)| (node, distance_band(distance).max(NEIGHBOUR_BAND)))
                .collect(),
        )
    }

    pub(crate) fn of(&self, node: &NodeId) -> u32 {
        self.0.get(node).copied().unwrap_or(u32::MAX)
    }

    pub(crate) fn is_neighbour(&self, node: &NodeId) -> bool {
        self.of(node) == NEIGHBOUR_BAND
    }

    /// Takes the nearest out of `nodes`, in their order.
    pub(crate) fn take_nearest(&self, nodes: &mut Vec<NodeId>) -> Vec<NodeId> {
        let least = nodes.iter().map(|node| self.of(node)).min();
        nodes.extract_if(.., |node| Some(self.of(node)) == least).collect()
    }
}
