//! Network coordinates with heights, by Vivaldi (Dabek et al. 2004), from the membership's probes.
//!
//! Each round trip is a spring between two nodes, and a node moves a little as each one pushes it.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::coordinates::Coordinates;
use crate::names::NodeId;
use crate::protocol::placement::{Coordinate, CoordinateEstimate};

/// The part of a spring's stretch that a node gives way by, and the weight of one error among all.
const STEP: f64 = 0.25;
const ERROR_WEIGHT: f64 = 0.25;
/// A peer's round trip is the least of so many. A busy machine only ever makes one longer.
const SAMPLES: usize = 3;
/// Probes are few, so each new one also lets this many remembered springs push.
const REPLAYED_SPRINGS: usize = 7;
/// In microseconds. A height of nothing could never grow.
const MIN_HEIGHT: f64 = 50.0;
/// An error is taken as a share of this at least, since less makes no difference to anyone.
const MIN_ERROR_SCALE: f64 = 5000.0;
/// Only distances count, so a pool is free to drift. This much of the way to the centre stops that.
const GRAVITY: f64 = 1e-4;

struct Remote {
    estimate: CoordinateEstimate,
    round_trips: VecDeque<Duration>,
}

pub(crate) struct Vivaldi {
    /// The two of the plane and the height, finer than a [`Coordinate`] has them.
    position: [f64; 3],
    error: f64,
    is_measured: bool,
    /// A node that is down stays, since others may be chosen for being near it.
    remotes: BTreeMap<NodeId, Remote>,
    /// The coordinates above, in the form that others read. Copied on write if a reader holds them.
    coordinates: Arc<Coordinates>,
    rng: ChaCha8Rng,
}

impl Vivaldi {
    pub(crate) fn new(me: NodeId, rng: ChaCha8Rng) -> Self {
        let position = [0.0, 0.0, MIN_HEIGHT];
        let coordinates = Arc::new(Coordinates { me, by_node: BTreeMap::new() });
        Self {
            position,
            error: 1.0,
            is_measured: false,
            remotes: BTreeMap::new(),
            coordinates,
            rng,
        }
    }

    pub(crate) fn coordinates(&self) -> &Arc<Coordinates> {
        &self.coordinates
    }

    /// What to tell others. `None` until a round trip has been measured.
    pub(crate) fn estimate(&self) -> Option<CoordinateEstimate> {
        let coordinate = self.own_coordinate();
        self.is_measured
            .then_some(CoordinateEstimate { coordinate, error: (self.error * 100.0).ceil() as u8 })
    }

    pub(crate) fn retain(&mut self, is_listed: impl Fn(&NodeId) -> bool) {
        self.remotes.retain(|node, _| is_listed(node));
        let Coordinates { me, by_node } = Arc::make_mut(&mut self.coordinates);
        by_node.retain(|node, _| node == me || is_listed(node));
    }

    /// A peer with no fix has just started, and is where every node starts.
    pub(crate) fn handle_probe(
        &mut self,
        node: &NodeId,
        estimate: Option<CoordinateEstimate>,
        round_trip: Option<Duration>,
    ) {
        let estimate = estimate
            .unwrap_or(CoordinateEstimate { coordinate: Coordinate::default(), error: 100 });
        let new = || Remote { estimate, round_trips: VecDeque::new() };
        let remote = self.remotes.entry(node.clone()).or_insert_with(new);
        remote.estimate = estimate;
        Arc::make_mut(&mut self.coordinates).by_node.insert(node.clone(), estimate.coordinate);
        let Some(round_trip) = round_trip else { return };
        remote.round_trips.truncate(SAMPLES - 1);
        remote.round_trips.push_front(round_trip);

        let spring = |remote: &Remote| Some((remote.estimate, *remote.round_trips.iter().min()?));
        let newest = spring(remote);
        let others = self.remotes.iter().filter(|(other, _)| *other != node);
        let springs =
            others.filter_map(|(_, remote)| spring(remote)).sample(&mut self.rng, REPLAYED_SPRINGS);
        for (estimate, round_trip) in springs.into_iter().chain(newest) {
            self.apply_spring(estimate, round_trip.as_secs_f64() * 1e6);
        }
        self.position[..2].iter_mut().for_each(|along| *along -= *along * GRAVITY);
        self.is_measured = true;

        let own = self.own_coordinate();
        let Coordinates { me, by_node } = Arc::make_mut(&mut self.coordinates);
        by_node.insert(me.clone(), own);
    }

    fn own_coordinate(&self) -> Coordinate {
        let [x, y, height] = self.position;
        Coordinate { x: x as i32, y: y as i32, height: height as u32 }
    }

    fn apply_spring(
        &mut self,
        CoordinateEstimate { coordinate: theirs, error }: CoordinateEstimate,
        measured: f64,
    ) {
        let [x, y, height] = self.position;
        let mut away = [x - f64::from(theirs.x), y - f64::from(theirs.y)];
        let heights = height + f64::from(theirs.height);
        let length = |[east, north]: [f64; 2]| (east * east + north * north).sqrt();
        // Nodes that are all in one spot, or on one line, could otherwise never leave it.
        away.iter_mut()
            .for_each(|along| *along += self.rng.random_range(-0.01..0.01) * measured.max(1.0));
        let expected = length(away) + heights;

        let weight = self.error / (self.error + f64::from(error.max(1)) / 100.0);
        let missed_by = ((measured - expected).abs() / measured.max(MIN_ERROR_SCALE)).min(1.0);
        self.error = (self.error + ERROR_WEIGHT * weight * (missed_by - self.error)).max(0.01);
        let push = STEP * weight * (measured - expected) / expected;
        self.position =
            [x + push * away[0], y + push * away[1], MIN_HEIGHT.max(height + push * heights)];
    }
}
