//! A node's place in a space where distance is round-trip time.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// In microseconds, which as whole numbers cannot be infinite or undefined, whoever sends them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Coordinate {
    pub x: i32,
    pub y: i32,
    /// The node's own way to the backbone, which every packet takes whatever its direction.
    pub height: u32,
}

impl Coordinate {
    /// The round trip that is to be expected.
    pub fn distance(self, other: Self) -> Duration {
        let (east, north) = (self.x.abs_diff(other.x), self.y.abs_diff(other.y));
        let across = (u128::from(east).pow(2) + u128::from(north).pow(2)).isqrt() as u64;
        Duration::from_micros(across + u64::from(self.height) + u64::from(other.height))
    }
}
