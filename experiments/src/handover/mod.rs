//! The hand-over experiments of Ito 2009: ten proxies, of which some also serve another site.
//!
//! [`steady`], [`ramp`] and [`replay`] are the scenarios. `demand` makes the visits, `pool`
//! simulates the proxies, and `tally` counts the results.

mod demand;
mod pool;
pub mod ramp;
pub mod replay;
pub mod steady;
mod tally;

use floodway_overlay::roster::HandoverPolicy;

const POLICIES: [(&str, HandoverPolicy); 5] = [
    ("off", HandoverPolicy::Off),
    ("random", HandoverPolicy::Random),
    ("sender", HandoverPolicy::Sender),
    ("receiver", HandoverPolicy::Receiver),
    ("adaptive", HandoverPolicy::Adaptive),
];

/// The thesis gives one rate in its text, and the other in its tables.
const FOREIGN_RATES: [u32; 2] = [25, 40];
const RUNS: u64 = 5;

/// The seeds of a case's runs. Neighbouring values of `seed` have no run in common.
fn seeds(seed: u64) -> impl Iterator<Item = u64> {
    (0..RUNS).map(move |run| seed.wrapping_mul(RUNS).wrapping_add(run))
}
