//! The minimum rate of a transfer. A node that is nearly full ends transfers that are slower.
//!
//! A time-out alone is no defence, since a single byte restarts it.

use std::time::Duration;

/// Slower than any modem.
const BYTES_PER_SECOND: u64 = 1 << 10;
/// A transfer that is this far behind is ended if the node is running out of a resource that the
/// transfer holds.
pub const MAX_SHORTFALL_WHEN_FULL: Duration = Duration::from_secs(10);
/// How long a transfer may move no bytes at all. It is also the largest [`Shortfall`].
pub const STALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a transfer's rate is checked.
pub const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// How far a transfer has fallen behind the minimum rate, as a time.
#[derive(Clone, Copy, Default)]
pub struct Shortfall(Duration);

impl Shortfall {
    /// Returns the shortfall after `bytes` more took `waited` to move. A fast transfer catches up,
    /// but builds no credit for later.
    pub fn after(self, waited: Duration, bytes: u64) -> Self {
        let earned = Duration::from_micros(bytes.saturating_mul(1_000_000) / BYTES_PER_SECOND);
        Self((self.0 + waited).saturating_sub(earned).min(STALL_TIMEOUT))
    }

    pub fn reaches(self, limit: Duration) -> bool {
        self.0 >= limit
    }
}
