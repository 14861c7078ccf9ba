//! Chooses a few other nodes for work that would cost too much with all nodes of a large pool.
//!
//! Every node works out the same subsets from the roster and from which nodes are up. While two
//! nodes disagree, at worst an offer is rejected or a port check is missed.

use std::collections::BTreeSet;

use crate::names::{NodeId, ObjectId};
use crate::placement::rank;
use crate::roster::{Role, Roster};

/// A proxy's partners are its two neighbours on each of this many rings. With more neighbours on a
/// single ring, a busy stretch of that ring would have nowhere to send its work.
const RINGS: usize = 4;

/// With up to this many live proxies, all are partners. That costs about as much as the rings.
const MAX_FULL_MESH: usize = 10;

/// How many nodes check a proxy's ports. With several, a firewall at one checker does not take the
/// proxy out of DNS.
const PORT_CHECKERS: usize = 3;

/// The proxies that a node tells its load to. It hands tasks over only to and from these.
#[derive(Debug, Default)]
pub struct Partners {
    pub nodes: Vec<NodeId>,
    /// The partners are all the other live proxies, so every proxy sees the same queues.
    pub are_all: bool,
}

/// The roster's nodes, ordered by several hashes. Nodes with similar names tend to share a network
/// and a load, so they would make poor partners.
pub(crate) struct Subsets {
    proxies: [Vec<NodeId>; RINGS],
    port_checkers: Vec<NodeId>,
}

impl Subsets {
    pub(crate) fn new(roster: &Roster) -> Self {
        let shuffle = |ring: usize, roles: &[Role]| {
            let has_role = |node: &&NodeId| roles.iter().any(|&role| roster.has(node, role));
            let nodes: Vec<_> = roster.nodes.keys().filter(has_role).cloned().collect();
            rank(ObjectId::of(&ring.to_string()), &nodes)
        };
        Self {
            proxies: std::array::from_fn(|ring| shuffle(ring, &[Role::Proxy])),
            port_checkers: shuffle(0, &[Role::Dns, Role::Monitor]),
        }
    }

    /// The live proxies with which `me` shares work. Each of them has `me` as a partner too.
    pub(crate) fn partners(&self, me: &NodeId, is_up: impl Fn(&NodeId) -> bool) -> Partners {
        let mut neighbours = BTreeSet::new();
        for ring in &self.proxies {
            let Some(index) = ring.iter().position(|node| node == me) else {
                return Partners::default();
            };
            let mut others = rotated(ring, index).filter(|&node| node != me && is_up(node));
            neighbours.extend(others.next().into_iter().chain(others.next_back()));
        }
        let all: BTreeSet<_> = self.proxies[0].iter().filter(|&it| it != me && is_up(it)).collect();
        let are_all = all.len() < MAX_FULL_MESH;
        let nodes = if are_all { all } else { neighbours };
        Partners { nodes: nodes.into_iter().cloned().collect(), are_all }
    }

    /// The live proxies whose ports `me` checks. The proxies are assigned to the live checkers in
    /// rotation.
    pub(crate) fn port_check_targets(
        &self,
        me: &NodeId,
        is_up: impl Fn(&NodeId) -> bool,
    ) -> Vec<NodeId> {
        let port_checkers: Vec<_> =
            self.port_checkers.iter().filter(|node| is_up(node)).cloned().collect();
        let is_mine = |&(index, proxy): &(usize, &NodeId)| {
            let others = rotated(&port_checkers, index).filter(|&node| node != proxy);
            is_up(proxy) && others.take(PORT_CHECKERS).any(|node| node == me)
        };
        self.proxies[0].iter().enumerate().filter(is_mine).map(|(_, proxy)| proxy.clone()).collect()
    }
}

/// All of `nodes`, starting at `index` and wrapping round.
fn rotated(nodes: &[NodeId], index: usize) -> impl DoubleEndedIterator<Item = &NodeId> {
    let (before, after) = nodes.split_at(index.checked_rem(nodes.len()).unwrap_or(0));
    after.iter().chain(before)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pools of 1 to 39 proxies. The first `dns` of them also have the `dns` role, and every
    /// seventh is down.
    fn pools(dns: usize) -> impl Iterator<Item = (Subsets, Vec<NodeId>)> {
        (1..40).map(move |size| {
            let name = |n| format!("n{n}").parse::<NodeId>().unwrap();
            let roles = |n| (n < dns).then_some(Role::Dns).into_iter().chain([Role::Proxy]);
            let nodes = (0..size).map(|n| (name(n), roles(n).collect())).collect();
            let live = (0..size).filter(|n| n % 7 != 6).map(name).collect();
            (Subsets::new(&Roster { nodes, ..Roster::default() }), live)
        })
    }

    #[test]
    fn partners_are_live_mutual_and_few() {
        for (subsets, live) in pools(0) {
            let partners = |node| subsets.partners(node, |node| live.contains(node)).nodes;
            for node in &live {
                let own = partners(node);
                let expected =
                    if live.len() <= 10 { live.len() - 1..=live.len() - 1 } else { 3..=8 };
                assert!(expected.contains(&own.len()), "{own:?} of {}", live.len());
                let mutual =
                    live.iter().filter(|&it| own.contains(it) && partners(it).contains(node));
                assert_eq!(mutual.count(), own.len());
            }
        }
    }

    #[test]
    fn each_live_proxy_is_checked_by_three_other_nodes_or_all_there_are() {
        for (subsets, live) in [0, 1, 3, 8, 40].into_iter().flat_map(pools) {
            let targets: Vec<_> = live
                .iter()
                .flat_map(|it| subsets.port_check_targets(it, |node| live.contains(node)))
                .collect();
            assert!(targets.iter().all(|proxy| live.contains(proxy)));
            for proxy in &live {
                let checkers = live
                    .iter()
                    .filter(|&node| node != proxy && subsets.port_checkers.contains(node));
                assert_eq!(
                    targets.iter().filter(|&it| it == proxy).count(),
                    checkers.count().min(3)
                );
            }
        }
    }
}
