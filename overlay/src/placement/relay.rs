//! Where a miss goes next on its way to the object's home.

use super::nearness::{Nearness, RESOLUTION, distance_band};
use crate::names::NodeId;
use crate::protocol::placement::Coordinate;

/// How many neighbours are credited with demand. A zone of the paper's plane has this many.
const CREDITED: usize = 4;

/// Returns the nearest of the `neighbours` that is no further from `home` than `here` is, allowing
/// for the error of the coordinates. A tie goes to the neighbour that is nearest to `home`, and
/// then to the first.
///
/// Short hops make the misses of one region meet before they cross a long link. The caller must
/// make sure that a route ends: a proxy passes only the nodes that rank above it for the object.
pub fn next_hop<N>(
    here: Coordinate,
    home: Coordinate,
    neighbours: impl IntoIterator<Item = (N, Coordinate)>,
) -> Option<N> {
    let furthest = here.distance(home) * 9 / 8 + RESOLUTION;
    let on_the_way = neighbours.into_iter().filter(|(_, there)| there.distance(home) <= furthest);
    let cost = |there: Coordinate| {
        let remaining = there.distance(home).as_micros() / RESOLUTION.as_micros();
        (distance_band(here.distance(there)), remaining)
    };
    on_the_way.min_by_key(|(_, there)| cost(*there)).map(|(neighbour, _)| neighbour)
}

/// The neighbours that should also count the demand that `me` has relayed to `next`.
pub(crate) fn neighbours_to_credit<'a>(
    me: &NodeId,
    next: &NodeId,
    proxies: &'a [NodeId],
    nearness: &Nearness,
) -> Vec<&'a NodeId> {
    let is_bypassed = |node: &&NodeId| *node != next && nearness.is_neighbour(node);
    let mut neighbours = Vec::from_iter(proxies.iter().filter(is_bypassed));
    // Each node starts after its own name. Otherwise the first few names would get every credit.
    neighbours.sort_by_key(|&node| node < me);
    neighbours.truncate(CREDITED);
    neighbours
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The nodes are on a line. Each number is a node's distance from the home, in milliseconds.
    fn hop(here: i32, neighbours: &[i32]) -> Option<i32> {
        let at = |milliseconds: i32| Coordinate { x: milliseconds * 1000, y: 0, height: 0 };
        next_hop(at(here), at(0), neighbours.iter().map(|&it| (it, at(it))))
    }

    #[test]
    fn a_miss_goes_to_a_near_node_first_but_never_away_from_the_home() {
        assert_eq!(hop(200, &[0, 100, 202]), Some(202));
        assert_eq!(hop(200, &[0, 100, 260]), Some(100));
        assert_eq!(hop(200, &[1, 0]), Some(1));
        assert_eq!(hop(2, &[0, 1, 3]), Some(0));
        assert_eq!(hop(2, &[100]), None);
    }
}
