//! The paper's plane: a node in each of 100 by 100 zones, each of which knows the four beside it.

use floodway_overlay::placement::next_hop;
use floodway_overlay::protocol::placement::Coordinate;

const SIDE: usize = 100;
pub(super) const NODES: usize = SIDE * SIDE;
/// The node at (0, 0).
pub(super) const HOME: usize = SIDE / 2 * SIDE + SIDE / 2;
const ZONE: i32 = 100;

/// In the paper's units.
pub(super) fn position(node: usize) -> (i32, i32) {
    let along = |zones: usize| (zones as i32 - SIDE as i32 / 2) * ZONE;
    (along(node % SIDE), along(node / SIDE))
}

pub(super) fn neighbours(node: usize) -> impl Iterator<Item = usize> {
    let (column, row) = (node % SIDE, node / SIDE);
    let sides = [
        (column > 0).then(|| node - 1),
        (column < SIDE - 1).then(|| node + 1),
        (row > 0).then(|| node - SIDE),
        (row < SIDE - 1).then(|| node + SIDE),
    ];
    sides.into_iter().flatten()
}

pub(super) fn within(radius: i32, (east, north): (i32, i32)) -> Vec<usize> {
    let is_inside = |(x, y): (i32, i32)| (x - east).pow(2) + (y - north).pow(2) <= radius.pow(2);
    (0..NODES).filter(|&node| is_inside(position(node))).collect()
}

/// The nearest node of a grid that has every fifth zone each way, the home among them.
pub(super) fn nearest_on_grid(node: usize) -> usize {
    let [row, column] = [node / SIDE, node % SIDE].map(|it| ((it + 2) / 5 * 5).min(SIDE - 5));
    row * SIDE + column
}

/// Where each node sends a miss, on the way to its `goal`. A unit counts as a millisecond.
pub(super) fn routes(goal: fn(usize) -> usize) -> Vec<usize> {
    let coordinate = |node| {
        let (x, y) = position(node);
        Coordinate { x: x * 1000, y: y * 1000, height: 0 }
    };
    let route = |node| {
        let beside = neighbours(node).map(|it| (it, coordinate(it)));
        next_hop(coordinate(node), coordinate(goal(node)), beside).unwrap_or(node)
    };
    (0..NODES).map(route).collect()
}

#[test]
fn every_route_is_a_shortest_one_to_the_home() {
    let routes = routes(|_| HOME);
    for node in 0..NODES {
        let (x, y) = position(node);
        let hops = (x.abs() + y.abs()) / ZONE;
        assert_eq!((0..hops).fold(node, |at, _| routes[at]), HOME, "from ({x}, {y})");
    }
}
