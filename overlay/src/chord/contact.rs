//! Places on the ring, and the peers that stand at them.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::names::{ObjectId, Region};

/// A place in the one key space. A key belongs to the first peer at or after its point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Point(pub u64);

/// A peer. Its address gives its point, so one that restarts is where it was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub point: Point,
    address: SocketAddr,
    /// The point of its region's name.
    pub region: Option<Point>,
}

impl Point {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = blake3::hash(bytes);
        Self(u64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
    }

    /// Going forward, which is the only way round.
    pub(super) fn distance_to(self, other: Self) -> u64 {
        other.0.wrapping_sub(self.0)
    }

    /// Whether it is passed on the way from one to the other. From a point to itself is a whole turn.
    pub fn is_between(self, from: Self, to: Self) -> bool {
        self != from && (from == to || from.distance_to(self) < from.distance_to(to))
    }
}

impl From<ObjectId> for Point {
    fn from(ObjectId(digest): ObjectId) -> Self {
        Self(u64::from_be_bytes(std::array::from_fn(|index| digest[index])))
    }
}

impl Contact {
    pub fn new(address: SocketAddr, region: Option<&Region>) -> Self {
        let region = region.map(|region| Point::of(region.as_str().as_bytes()));
        Self { point: Point::of(address.to_string().as_bytes()), address, region }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }
}
