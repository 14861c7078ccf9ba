//! How a site's live proxies divide its origin's limit, and which of them go upstream for others.

use crate::names::{NodeId, ObjectId};
use crate::placement::rank;

/// The division of a limit among the live proxies, as one node sees them.
///
/// The first proxies by name are holders, with at least one permit each. If there are more proxies
/// than permits, the rest have none.
#[derive(Clone, Copy)]
pub struct LimitShares<'a> {
    proxies: &'a [NodeId],
    /// The number of holders.
    count: usize,
}

impl<'a> LimitShares<'a> {
    /// `proxies` must be sorted by name. `permits` is the origin's limit.
    pub fn new(proxies: &'a [NodeId], permits: usize) -> Self {
        Self { proxies, count: proxies.len().min(permits).max(1) }
    }

    /// The share of `whole` that goes to `node`, or to its gateway if it has a gateway.
    pub fn share_of(self, whole: usize, node: &NodeId) -> usize {
        whole / self.count + usize::from(self.position(node) % self.count < whole % self.count)
    }

    /// The holder whose permits `node` uses, if it has none of its own. A gateway's name always
    /// sorts earlier, so gateways form no cycle even if nodes disagree on which are up.
    pub fn gateway(self, node: &NodeId) -> Option<&'a NodeId> {
        let position = self.position(node);
        self.proxies.get(position % self.count).filter(|_| position >= self.count)
    }

    /// The nodes that `node` asks for `object`, in order, before it goes upstream itself. The
    /// holders come first, by rank. The others follow by name, which is the order in which they
    /// would become holders.
    ///
    /// Two nodes that disagree on the holders can each find the other in this list. So a node that
    /// is asked as home must go upstream, whatever this returns.
    pub fn homes(self, object: ObjectId, node: &NodeId) -> Vec<NodeId> {
        let (holders, others) = self.proxies.split_at(self.count.min(self.proxies.len()));
        let in_order = rank(object, holders).into_iter().chain(others.iter().cloned());
        in_order.take_while(|home| home != node).collect()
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
    fn the_shares_are_even_and_add_up_to_the_whole() {
        let nodes = nodes();
        let shares =
            |whole| nodes.each_ref().map(|node| LimitShares::new(&nodes, 8).share_of(whole, node));
        assert_eq!([shares(8), shares(100)], [[3, 3, 2], [34, 33, 33]]);
    }

    #[test]
    fn a_proxy_without_permits_uses_a_gateway_and_is_nobodys_home() {
        let nodes @ [a, b, c] = &nodes();
        let shares = LimitShares::new(nodes, 2);
        assert_eq!([a, b, c].map(|node| shares.gateway(node)), [None, None, Some(a)]);
        for object in (0..20).map(|n| ObjectId::of(&n.to_string())) {
            let mut asked = [a, b, c].map(|node| shares.homes(object, node).len());
            asked[..2].sort_unstable();
            assert_eq!(asked, [0, 1, 2]);
        }
    }
}
