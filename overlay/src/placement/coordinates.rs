//! The coordinates of all nodes, as one node knows them.

use std::collections::BTreeMap;

use super::nearness::Nearness;
use super::relay::next_hop;
use crate::names::NodeId;
use crate::protocol::placement::Coordinate;

/// Plain data, so a driver can share it with other threads.
#[derive(Clone, Debug)]
pub struct Coordinates {
    pub(super) me: NodeId,
    pub(super) by_node: BTreeMap<NodeId, Coordinate>,
}

impl Coordinates {
    /// The last known coordinate of `node`, or `None` if it has not been measured yet.
    pub fn of(&self, node: &NodeId) -> Option<Coordinate> {
        self.by_node.get(node).copied()
    }

    /// The node to which this node should relay a miss. `above` are the proxies that rank above
    /// this node for the object, with the home first.
    pub fn next_hop(&self, above: &[NodeId]) -> Option<NodeId> {
        let (here, home) = (self.of(&self.me)?, self.of(above.first()?)?);
        let measured = above.iter().filter_map(|node| Some((node, self.of(node)?)));
        next_hop(here, home, measured).cloned()
    }

    /// How near the other `nodes` are, or `None` if this node has no coordinate yet.
    pub(crate) fn nearness(&self, nodes: &[NodeId]) -> Option<Nearness> {
        let here = self.of(&self.me)?;
        let others = nodes.iter().filter(|&node| *node != self.me);
        let distance = |node: &NodeId| Some((node.clone(), here.distance(self.of(node)?)));
        Some(Nearness::new(others.filter_map(distance)))
    }
}
