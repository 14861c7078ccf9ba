//! Points on the ring, and the peers at those points.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::names::{ObjectId, Region};

/// A position on the ring. A key belongs to the first peer at or after the key's point.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Point(pub u64);

/// A peer. Its point is the hash of its address, so a peer keeps its point when it restarts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Contact {
    pub point: Point,
    address: SocketAddr,
    /// The hash of its region's name.
    pub region: Option<Point>,
}

impl Point {
    pub fn of(bytes: &[u8]) -> Self {
        let hash = blake3::hash(bytes);
        Self(u64::from_be_bytes(std::array::from_fn(|index| hash.as_bytes()[index])))
    }

    /// The distance when going forward round the ring.
    pub(super) fn distance_to(self, other: Self) -> u64 {
        other.0.wrapping_sub(self.0)
    }

    /// Whether this point lies strictly between `from` and `to`, going forward. If those are equal,
    /// the interval is the whole ring.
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
