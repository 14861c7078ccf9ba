//! Which proxy is an object's home, by rendezvous hashing.

use std::cmp::Reverse;

use crate::names::{NodeId, ObjectId};

/// Sorts `nodes` for `object`, with its home first.
///
/// Any two nodes have the same order, whichever other nodes are up. So when a home dies, only its
/// own objects move, each to the next in rank. And if nodes wait only on nodes that rank above
/// them, their waits form no cycle.
pub fn rank(object: ObjectId, nodes: &[NodeId]) -> Vec<NodeId> {
    let mut ranked = nodes.to_vec();
    ranked.sort_by_cached_key(|node| {
        let mut weight = blake3::Hasher::new();
        weight.update(&object.0).update(node.as_str().as_bytes());
        Reverse(*weight.finalize().as_bytes())
    });
    ranked
}

#[cfg(test)]
mod tests {
    use super::*;

    fn nodes() -> Vec<NodeId> {
        ["a", "b", "c", "d"].map(|name| name.parse().unwrap()).into()
    }

    fn objects() -> impl Iterator<Item = ObjectId> {
        (0..2000).map(|n| ObjectId::of(&format!("http://example.org/{n}")))
    }

    #[test]
    fn homes_are_spread_evenly() {
        let nodes = nodes();
        for node in &nodes {
            let homed = objects().filter(|&object| rank(object, &nodes)[0] == *node).count();
            assert!((430..570).contains(&homed), "{node} is home to {homed} of 2000");
        }
    }

    #[test]
    fn losing_a_node_leaves_the_order_of_the_others() {
        let nodes = nodes();
        for object in objects() {
            let mut before = rank(object, &nodes);
            before.retain(|node| *node != nodes[0]);
            assert_eq!(before, rank(object, &nodes[1..]));
        }
    }
}
