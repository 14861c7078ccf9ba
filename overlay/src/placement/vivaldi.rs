//! Measures network coordinates by Vivaldi with heights (Dabek et al. 2004), from SWIM's probes.
//!
//! Each round trip acts as a spring between two nodes, and each spring moves a node a little.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;

use super::coordinates::Coordinates;
use crate::names::NodeId;
use crate::protocol::placement::{Coordinate, CoordinateEstimate};

/// A node moves by up to this fraction of a spring's stretch.
const STEP: f64 = 0.25;
/// The weight of one sample in the moving average of the error.
const ERROR_WEIGHT: f64 = 0.25;
/// A node's round trip is the shortest of this many samples, since load can only make a sample
/// longer.
const SAMPLES: usize = 3;
/// Probes are rare, so each new sample also applies this many remembered springs.
const REPLAYED_SPRINGS: usize = 7;
/// In microseconds. A height of zero could never grow.
const MIN_HEIGHT: f64 = 50.0;
/// In microseconds. An error is relative to the round trip or to this, whichever is longer, since
/// smaller differences do not matter.
const MIN_ERROR_SCALE: f64 = 5000.0;
/// Only distances matter, so a whole pool could drift. To prevent that, each sample moves a node
/// this fraction of the way to the centre.
const GRAVITY: f64 = 1e-4;

struct Remote {
    estimate: CoordinateEstimate,
    round_trips: VecDeque<Duration>,
}

pub(crate) struct Vivaldi {
    /// The x, the y and the height, with more precision than a [`Coordinate`] has.
    position: [f64; 3],
    error: f64,
    is_measured: bool,
    /// A node that is down is kept, since other nodes may be chosen for being near it.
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

    /// The estimate to send to other nodes, or `None` until a round trip has been measured.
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

    /// A node that sends no estimate has just started, and so is at the origin of the plane.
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
        // Without this noise, nodes that are all at one point, or on one line, could never leave
        // it.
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
