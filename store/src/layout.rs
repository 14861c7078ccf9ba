//! Which nodes are a key's homes.

use std::collections::BTreeMap;

use floodway_overlay::content::ContentHash;
use floodway_overlay::names::{NodeId, ObjectId, Region};
use floodway_overlay::placement::rank;

use crate::coding::Coding;
use crate::entry::Entry;
use crate::key::Key;

/// The store nodes and the coding of new values, as the pool file gives them.
#[derive(Debug, PartialEq, Eq)]
pub struct Layout {
    coding: Coding,
    nodes: Vec<NodeId>,
    regions: BTreeMap<NodeId, Region>,
    /// A hash of the layout, to tell whether another machine has the same one.
    pub(crate) digest: ContentHash,
}

impl Layout {
    /// Returns `None` if there are fewer nodes than shards.
    pub fn new(coding: Coding, regions: BTreeMap<NodeId, Region>) -> Option<Self> {
        let described = postcard::to_stdvec(&(coding, &regions)).expect("names are plain data");
        let (nodes, digest) =
            (Vec::from_iter(regions.keys().cloned()), ContentHash::of(&described));
        (nodes.len() >= coding.shards()).then_some(Self { coding, nodes, regions, digest })
    }

    pub fn coding(&self) -> Coding {
        self.coding
    }

    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    pub(crate) fn region(&self, node: &NodeId) -> Option<&Region> {
        self.regions.get(node)
    }

    /// Returns all nodes in the key's order of preference. The first are its homes, one for each
    /// shard.
    ///
    /// The regions take turns, and each supplies its nodes by rendezvous hashing. So shards are
    /// spread evenly however many there are, and adding or removing a node moves one shard of a
    /// value.
    pub(crate) fn preference_list(&self, key: &Key) -> Vec<NodeId> {
        let mut taken = BTreeMap::new();
        let round = |node: NodeId| {
            let round = taken.entry(self.region(&node)).and_modify(|it| *it += 1).or_insert(0);
            (*round, node)
        };
        let ranked = rank(ObjectId::of(key.as_str()), &self.nodes);
        let mut rounds = Vec::from_iter(ranked.into_iter().map(round));
        rounds.sort_by_key(|(round, _)| *round);
        rounds.into_iter().map(|(_, node)| node).collect()
    }

    /// Returns how many nodes of the preference list keep this entry. A value from before a change
    /// of coding may need more than new values do.
    pub(crate) fn home_count(&self, entry: &Entry) -> usize {
        entry.shard_count().max(self.coding.shards()).min(self.nodes.len())
    }

    /// Returns, for each region, the most shards of any one value that it holds.
    pub fn max_shards_by_region(&self) -> BTreeMap<&Region, usize> {
        let mut sizes = BTreeMap::<_, usize>::new();
        self.regions.values().for_each(|region| *sizes.entry(region).or_default() += 1);
        let taken_before =
            |round: usize| sizes.values().map(|&size| size.min(round)).sum::<usize>();
        let rounds = (0..).take_while(|&round| taken_before(round) < self.coding.shards()).count();
        sizes.iter().map(|(&region, &size)| (region, size.min(rounds))).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::tests::layout;

    fn homes(layout: &Layout) -> impl Iterator<Item = Vec<NodeId>> {
        let key = |n| format!("key {n}").parse().unwrap();
        (0..600).map(move |n| layout.preference_list(&key(n))[..layout.coding.shards()].to_vec())
    }

    #[test]
    fn regions_share_a_value_evenly_and_the_stated_most_is_reached_but_never_passed() {
        for (sizes, most) in [
            (&[6][..], &[6][..]),
            (&[10, 3], &[3, 3]),
            (&[9, 1], &[5, 1]),
            (&[4, 4, 4], &[2, 2, 2]),
            (&[2, 2, 2, 2], &[2, 2, 2, 2]),
            (&[5, 5, 1], &[3, 3, 1]),
        ] {
            let layout = layout(4, 2, sizes);
            assert_eq!(Vec::from_iter(layout.max_shards_by_region().into_values()), most);
            for (region, most) in layout.max_shards_by_region() {
                let is_there = |node: &&NodeId| layout.region(node) == Some(region);
                let held = homes(&layout).map(|homes| homes.iter().filter(is_there).count());
                assert_eq!(held.max(), Some(most), "{sizes:?}");
            }
        }
    }

    #[test]
    fn nodes_of_one_region_get_equal_shares() {
        let layout = layout(4, 2, &[6, 6]);
        for node in layout.nodes() {
            let held = homes(&layout).filter(|homes| homes.contains(node)).count();
            assert!((250..350).contains(&held), "{node} holds {held} of 600");
        }
    }

    #[test]
    fn a_new_node_takes_one_shard_of_a_value_at_most() {
        let [before, after] = [[5, 5], [5, 6]].map(|sizes| layout(4, 2, &sizes));
        for (before, after) in homes(&before).zip(homes(&after)) {
            let [before, after] = [before, after].map(BTreeSet::from_iter);
            assert!(after.difference(&before).count() <= 1);
        }
    }
}
