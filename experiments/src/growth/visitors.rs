//! The crowd at one proxy, which is the same in a pool of any size.

use std::time::Duration;

use floodway_overlay::protocol::reports::Traffic;

/// What the counters gain in a tenth of a second.
pub(super) const TRAFFIC: Traffic = Traffic { requests: 10, bytes: 300_000 };

/// Searches begun a second, and the chance that a proxy which is asked has the copy.
pub(super) const SEARCHES: f64 = 5.0;
pub(super) const HOLDS: f64 = 0.1;

/// A proxy sends one large response at a time, and each takes this long.
pub(super) const RESPONSE_TIME: Duration = Duration::from_millis(50);

/// Large responses asked for a second. Every second proxy is busy, as in the hand-over experiment
/// at the load where the most tasks must move.
pub(super) fn large_requests(proxy: usize) -> f64 {
    if proxy.is_multiple_of(2) { 6.0 + 25.0 } else { 6.0 }
}
