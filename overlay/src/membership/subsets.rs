//! Which few of the others a node deals with, where dealing with all would grow with the pool.
//!
//! Every node works this out alike from the roster and from who is up. While two disagree on that,
//! an offer is rejected or a knock is missed, and no more.

use std::collections::BTreeSet;

use crate::{NodeId, ObjectId, Partners, Role, Roster, rank};

/// A proxy shares work with its two neighbours on each of this many rings. On one ring with a
/// longer reach, a busy stretch would have nowhere to send its work.
const RINGS: usize = 4;

/// Up to this many live proxies are all partners, which costs about what the rings do.
const FEW: usize = 10;

/// How many nodes knock at a proxy's ports. With several, one's firewall shuts out nobody.
const KNOCKERS: usize = 3;

/// The roster's nodes in the orders of several hashes. Like names tend to share a network and a
/// load, so by name they would be the wrong neighbours.
pub(crate) struct Rings {
    proxies: [Vec<NodeId>; RINGS],
    knockers: Vec<NodeId>,
}

impl Rings {
    pub(crate) fn new(roster: &Roster) -> Self {
        let shuffle = |ring: usize, roles: &[Role]| {
            let has_one = |node: &&NodeId| roles.iter().any(|&role| roster.has(node, role));
            let nodes: Vec<_> = roster.nodes.keys().filter(has_one).cloned().collect();
            rank(ObjectId::of(&ring.to_string()), &nodes)
        };
        Self {
            proxies: std::array::from_fn(|ring| shuffle(ring, &[Role::Proxy])),
            knockers: shuffle(0, &[Role::Dns, Role::Monitor]),
        }
    }

    /// The live proxies with which `me` shares work. It is a partner of each of them too.
    pub(crate) fn partners(&self, me: &NodeId, is_up: impl Fn(&NodeId) -> bool) -> Partners {
        let mut neighbours = BTreeSet::new();
        for ring in &self.proxies {
            let Some(place) = ring.iter().position(|node| node == me) else {
                return Partners::default();
            };
            let mut others = round_from(ring, place).filter(|&node| node != me && is_up(node));
            neighbours.extend(others.next().into_iter().chain(others.next_back()));
        }
        let all: BTreeSet<_> = self.proxies[0].iter().filter(|&it| it != me && is_up(it)).collect();
        let are_all = all.len() < FEW;
        let nodes = if are_all { all } else { neighbours };
        Partners { nodes: nodes.into_iter().cloned().collect(), are_all }
    }

    /// The live proxies at whose ports `me` knocks. They are dealt to the live knockers in turn.
    pub(crate) fn to_knock_at(&self, me: &NodeId, is_up: impl Fn(&NodeId) -> bool) -> Vec<NodeId> {
        let knockers: Vec<_> = self.knockers.iter().filter(|node| is_up(node)).cloned().collect();
        let is_mine = |&(place, proxy): &(usize, &NodeId)| {
            let others = round_from(&knockers, place).filter(|&node| node != proxy);
            is_up(proxy) && others.take(KNOCKERS).any(|node| node == me)
        };
        self.proxies[0].iter().enumerate().filter(is_mine).map(|(_, proxy)| proxy.clone()).collect()
    }
}

/// Each of `nodes` once, beginning `place` steps round.
fn round_from(nodes: &[NodeId], place: usize) -> impl DoubleEndedIterator<Item = &NodeId> {
    let (before, after) = nodes.split_at(place.checked_rem(nodes.len()).unwrap_or(0));
    after.iter().chain(before)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Pools of proxies, of which the first few have the `dns` role, and every seventh is down.
    fn pools(dns: usize) -> impl Iterator<Item = (Rings, Vec<NodeId>)> {
        (1..40).map(move |size| {
            let name = |n| format!("n{n}").parse::<NodeId>().unwrap();
            let roles = |n| (n < dns).then_some(Role::Dns).into_iter().chain([Role::Proxy]);
            let nodes = (0..size).map(|n| (name(n), roles(n).collect())).collect();
            let live = (0..size).filter(|n| n % 7 != 6).map(name).collect();
            (Rings::new(&Roster { nodes, ..Roster::default() }), live)
        })
    }

    #[test]
    fn partners_are_live_mutual_and_few() {
        for (rings, live) in pools(0) {
            let partners = |node| rings.partners(node, |node| live.contains(node)).nodes;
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
    fn three_others_knock_at_each_live_proxy_or_all_there_are() {
        for (rings, live) in [0, 1, 3, 8, 40].into_iter().flat_map(pools) {
            let knocks: Vec<_> = live
                .iter()
                .flat_map(|it| rings.to_knock_at(it, |node| live.contains(node)))
                .collect();
            assert!(knocks.iter().all(|proxy| live.contains(proxy)));
            for proxy in &live {
                let able =
                    live.iter().filter(|&node| node != proxy && rings.knockers.contains(node));
                assert_eq!(knocks.iter().filter(|&it| it == proxy).count(), able.count().min(3));
            }
        }
    }
}
