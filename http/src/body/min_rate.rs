//! How far a transfer has fallen behind the slowest pace that is worth a place on a full node.
//!
//! A time-out alone is no defence, since one byte starts it anew.

use std::time::Duration;

/// Slower than any modem.
const BYTES_PER_SECOND: u64 = 1 << 10;
/// A transfer that is this far behind makes way when the node is short of what it holds.
pub const GRACE: Duration = Duration::from_secs(10);
/// How long a transfer may bring nothing at all, and the furthest that it can fall behind.
pub const STALL: Duration = Duration::from_secs(60);
/// How often a transfer is judged.
pub const TICK: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Default)]
pub struct Shortfall(Duration);

impl Shortfall {
    /// Speed makes up for lost time, but earns none for later.
    pub fn after(self, waited: Duration, bytes: u64) -> Self {
        let earned = Duration::from_micros(bytes.saturating_mul(1_000_000) / BYTES_PER_SECOND);
        Self((self.0 + waited).saturating_sub(earned).min(STALL))
    }

    pub fn reaches(self, limit: Duration) -> bool {
        self.0 >= limit
    }
}
