//! Network coordinates: points in a space where distance is round-trip time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// In microseconds. They are integers, so that no sender can make them infinite or NaN.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coordinate {
    pub x: i32,
    pub y: i32,
    /// The delay between the node and the backbone, which all of its packets have.
    pub height: u32,
}

impl Coordinate {
    /// The expected round-trip time.
    pub fn distance(self, other: Self) -> Duration {
        let (east, north) = (self.x.abs_diff(other.x), self.y.abs_diff(other.y));
        let across = (u128::from(east).pow(2) + u128::from(north).pow(2)).isqrt() as u64;
        Duration::from_micros(across + u64::from(self.height) + u64::from(other.height))
    }
}

/// A node's coordinate, and how accurate that node has found it to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct CoordinateEstimate {
    pub(crate) coordinate: Coordinate,
    /// The recent error, in per cent.
    pub(crate) error: u8,
}
