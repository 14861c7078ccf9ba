//! Network coordinates with heights, by Vivaldi (Dabek et al. 2004), from the membership's probes.
//!
//! Each round trip is a spring between two nodes, and a node moves a little as each one pushes it.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::Coordinate;
use crate::NodeId;

/// The part of a spring's stretch that a node gives way by, and the weight of one error among all.
const STEP: f64 = 0.25;
const ERROR_WEIGHT: f64 = 0.25;
/// A peer's round trip is the least of so many. A busy machine only ever makes one longer.
const SAMPLES: usize = 3;
/// Probes are few, so each new one also lets this many remembered springs push.
const REMEMBERED: usize = 7;
/// In microseconds. A height of nothing could never grow.
const LEAST_HEIGHT: f64 = 50.0;
/// An error is taken as a share of this at least, since less makes no difference to anyone.
const NOTICEABLE: f64 = 5000.0;
/// Only distances count, so a pool is free to drift. This much of the way to the centre stops that.
const GRAVITY: f64 = 1e-4;

/// A coordinate, and how far its node trusts it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Fix {
    coordinate: Coordinate,
    /// Its recent errors, in per cent.
    error: u8,
}

struct Peer {
    fix: Fix,
    round_trips: VecDeque<Duration>,
}

pub(crate) struct Vivaldi {
    /// The two of the plane and the height, finer than a [`Coordinate`] has them.
    place: [f64; 3],
    error: f64,
    has_moved: bool,
    /// A node that is down stays, since others may be chosen for being near it.
    peers: BTreeMap<NodeId, Peer>,
    rng: ChaCha8Rng,
}

impl Vivaldi {
    pub(crate) fn new(rng: ChaCha8Rng) -> Self {
        let place = [0.0, 0.0, LEAST_HEIGHT];
        Self { place, error: 1.0, has_moved: false, peers: BTreeMap::new(), rng }
    }

    /// What to tell others. `None` until a round trip has been measured.
    pub(crate) fn fix(&self) -> Option<Fix> {
        let [x, y, height] = self.place;
        let coordinate = Coordinate { x: x as i32, y: y as i32, height: height as u32 };
        self.has_moved.then_some(Fix { coordinate, error: (self.error * 100.0).ceil() as u8 })
    }

    pub(crate) fn own(&self) -> Option<Coordinate> {
        Some(self.fix()?.coordinate)
    }

    pub(crate) fn of(&self, peer: &NodeId) -> Option<Coordinate> {
        Some(self.peers.get(peer)?.fix.coordinate)
    }

    pub(crate) fn retain(&mut self, is_listed: impl Fn(&NodeId) -> bool) {
        self.peers.retain(|node, _| is_listed(node));
    }

    /// A peer with no fix has just started, and is where every node starts.
    pub(crate) fn hear(&mut self, node: &NodeId, fix: Option<Fix>, round_trip: Option<Duration>) {
        let fix = fix.unwrap_or(Fix { coordinate: Coordinate::default(), error: 100 });
        let new = || Peer { fix, round_trips: VecDeque::new() };
        let peer = self.peers.entry(node.clone()).or_insert_with(new);
        peer.fix = fix;
        let Some(round_trip) = round_trip else { return };
        peer.round_trips.truncate(SAMPLES - 1);
        peer.round_trips.push_front(round_trip);

        let spring = |peer: &Peer| Some((peer.fix, *peer.round_trips.iter().min()?));
        let newest = spring(peer);
        let others = self.peers.iter().filter(|(other, _)| *other != node);
        let springs = others.filter_map(|(_, peer)| spring(peer)).sample(&mut self.rng, REMEMBERED);
        for (fix, round_trip) in springs.into_iter().chain(newest) {
            self.give_way(fix, round_trip.as_secs_f64() * 1e6);
        }
        self.place[..2].iter_mut().for_each(|along| *along -= *along * GRAVITY);
        self.has_moved = true;
    }

    fn give_way(&mut self, Fix { coordinate: theirs, error }: Fix, measured: f64) {
        let [x, y, height] = self.place;
        let mut away = [x - f64::from(theirs.x), y - f64::from(theirs.y)];
        let heights = height + f64::from(theirs.height);
        let length = |[east, north]: [f64; 2]| (east * east + north * north).sqrt();
        // Nodes that are all in one spot, or on one line, could otherwise never leave it.
        away.iter_mut()
            .for_each(|along| *along += self.rng.random_range(-0.01..0.01) * measured.max(1.0));
        let expected = length(away) + heights;

        let weight = self.error / (self.error + f64::from(error.max(1)) / 100.0);
        let missed_by = ((measured - expected).abs() / measured.max(NOTICEABLE)).min(1.0);
        self.error = (self.error + ERROR_WEIGHT * weight * (missed_by - self.error)).max(0.01);
        let push = STEP * weight * (measured - expected) / expected;
        self.place =
            [x + push * away[0], y + push * away[1], LEAST_HEIGHT.max(height + push * heights)];
    }
}
