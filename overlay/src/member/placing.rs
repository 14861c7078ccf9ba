//! What a [`Member`] knows of where the nodes are, and the choices that follow from it.

use std::sync::Arc;

use super::Member;
use crate::placement::Nearness;
use crate::{Coordinate, Message, NodeId, Wanted, next_hop};

/// As many as a zone of the paper's plane has.
const CREDITED: usize = 4;

impl Member {
    /// `None` until it has been measured.
    pub fn coordinate(&self, node: &NodeId) -> Option<Coordinate> {
        self.membership.coordinate(node)
    }

    /// Where a miss goes next. `above` are the proxies that rank above this one, the home first.
    pub fn next_hop(&self, above: &[NodeId]) -> Option<NodeId> {
        let (here, home) = (self.coordinate(&self.me)?, self.coordinate(above.first()?)?);
        let placed = above.iter().filter_map(|node| Some((node, self.coordinate(node)?)));
        next_hop(here, home, placed).cloned()
    }

    /// Has some neighbours count demand that has gone past them, to `next`. Each gets an
    /// [`Event::Credit`](crate::Event::Credit).
    pub fn credit(&mut self, wanted: &Wanted, weight: u32, next: &NodeId) {
        let is_beside = |node: &&NodeId| *node != next && self.nearness.is_neighbour(node);
        let mut neighbours = Vec::from_iter(self.proxies.iter().filter(is_beside));
        // Each node takes the next by name, or the first few would get every credit.
        neighbours.sort_by_key(|&node| *node < self.me);
        for node in neighbours.into_iter().take(CREDITED) {
            self.out.send(node, Message::Credit(wanted.clone(), weight));
        }
    }

    pub(super) fn review_nearness(&mut self) {
        let Some(here) = self.coordinate(&self.me) else { return };
        let others = self.proxies.iter().filter(|&node| *node != self.me);
        let distances =
            others.filter_map(|node| Some((node.clone(), here.distance(self.coordinate(node)?))));
        self.nearness = Arc::new(Nearness::new(distances));
        (self.search.nearness, self.handover.nearness) =
            (self.nearness.clone(), self.nearness.clone());
    }
}
