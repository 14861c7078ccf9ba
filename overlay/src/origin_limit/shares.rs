//! How a site's live proxies divide its origin's limit, and which of them goes upstream for whom.

use crate::names::{NodeId, ObjectId};
use crate::placement::rank;

/// The live proxies as one node sees them. The first by name have a place each at least, and any
/// others are their heirs.
#[derive(Clone, Copy)]
pub struct LimitShares<'a> {
    proxies: &'a [NodeId],
    count: usize,
}

impl<'a> LimitShares<'a> {
    /// `proxies` are in the order of their names, and `permits` is the origin's limit.
    pub fn new(proxies: &'a [NodeId], permits: usize) -> Self {
        Self { proxies, count: proxies.len().min(permits).max(1) }
    }

    /// The part of `whole` that falls to `node`, or to its gateway if it has one.
    pub fn share_of(self, whole: usize, node: &NodeId) -> usize {
        whole / self.count + usize::from(self.position(node) % self.count < whole % self.count)
    }

    /// The sharer whose places `node` uses, if it has none of its own. Its name comes earlier, so
    /// gateways form no cycle even where views differ.
    pub fn gateway(self, node: &NodeId) -> Option<&'a NodeId> {
        let position = self.position(node);
        self.proxies.get(position % self.count).filter(|_| position >= self.count)
    }

    /// Whom `node` asks for `object`, in turn, before it goes upstream itself. Heirs come last,
    /// in the order in which they inherit a place.
    ///
    /// Nodes that see different heirs can each find the other here. So one that is asked as home
    /// must go upstream, whatever this says.
    pub fn homes(self, object: ObjectId, node: &NodeId) -> Vec<NodeId> {
        let (sharers, others) = self.proxies.split_at(self.count.min(self.proxies.len()));
        let in_turn = rank(object, sharers).into_iter().chain(others.iter().cloned());
        in_turn.take_while(|home| home != node).collect()
    }

    fn position(self, node: &NodeId) -> usize {
        self.proxies.partition_point(|proxy| proxy < node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes() -> [NodeId; 3] {
        ["a", "b", "c"].map(|name| name.parse().unwrap())
    }

    #[test]
    fn the_parts_are_even_and_add_up_to_the_whole() {
        let nodes = nodes();
        let shares =
            |whole| nodes.each_ref().map(|node| LimitShares::new(&nodes, 8).share_of(whole, node));
        assert_eq!([shares(8), shares(100)], [[3, 3, 2], [34, 33, 33]]);
    }

    #[test]
    fn an_heir_goes_through_a_sharer_and_is_nobodys_home() {
        let nodes @ [a, b, c] = &nodes();
        let sharers = LimitShares::new(nodes, 2);
        assert_eq!([a, b, c].map(|node| sharers.gateway(node)), [None, None, Some(a)]);
        for object in (0..20).map(|n| ObjectId::of(&n.to_string())) {
            let mut asked = [a, b, c].map(|node| sharers.homes(object, node).len());
            asked[..2].sort_unstable();
            assert_eq!(asked, [0, 1, 2]);
        }
    }
}
