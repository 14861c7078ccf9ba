//! What happens to a message between two nodes: latency, loss, duplicates, cuts and partitions.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use floodway_overlay::time::Time;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

const STRAGGLER_LATENCY: Uniform = Uniform::millis(500..=5000);

/// The links between nodes at addresses `A`. A new network has no faults.
pub struct Network<A, L> {
    pub latency: L,
    /// The share of messages that are lost.
    pub loss: f64,
    /// The share of messages that arrive twice.
    pub duplicates: f64,
    /// The share of messages that take seconds, so that many later messages overtake them.
    pub stragglers: f64,
    /// No message passes from the first node of a pair to the second.
    pub cuts: BTreeSet<(A, A)>,
    /// Messages pass only between nodes on the same side. A node that is not listed is on side 0.
    pub sides: BTreeMap<A, u8>,
}

/// How long a message takes from one node to another.
pub trait Latency<A> {
    fn delay(&mut self, now: Time, from: &A, to: &A, rng: &mut ChaCha8Rng) -> Duration;
}

/// A latency that is drawn anew for each message, and is the same for all pairs of nodes.
pub struct Uniform {
    range: RangeInclusive<u64>,
    unit: fn(u64) -> Duration,
}

impl<A: Clone + Ord, L: Latency<A>> Network<A, L> {
    pub(crate) fn new(latency: L) -> Self {
        let (cuts, sides) = Default::default();
        Self { latency, loss: 0.0, duplicates: 0.0, stragglers: 0.0, cuts, sides }
    }

    pub fn side(&self, node: &A) -> u8 {
        self.sides.get(node).copied().unwrap_or(0)
    }

    /// Whether neither a cut nor a partition stops messages in this direction.
    pub fn reaches(&self, from: &A, to: &A) -> bool {
        self.side(from) == self.side(to)
            && (self.cuts.is_empty() || !self.cuts.contains(&(from.clone(), to.clone())))
    }

    /// Returns how many copies of a message arrive: none, one or two.
    pub(crate) fn copies(&self, from: &A, to: &A, rng: &mut ChaCha8Rng) -> usize {
        if !self.reaches(from, to) || happens(self.loss, rng) {
            return 0;
        }
        1 + usize::from(happens(self.duplicates, rng))
    }

    pub(crate) fn delay(&mut self, now: Time, from: &A, to: &A, rng: &mut ChaCha8Rng) -> Duration {
        if happens(self.stragglers, rng) {
            return STRAGGLER_LATENCY.sample(rng);
        }
        self.latency.delay(now, from, to, rng)
    }
}

/// Draws no random number for a fault that is turned off, so a new kind of fault changes no result.
fn happens(chance: f64, rng: &mut ChaCha8Rng) -> bool {
    chance > 0.0 && rng.random_bool(chance)
}

impl Uniform {
    pub const fn millis(range: RangeInclusive<u64>) -> Self {
        Self { range, unit: Duration::from_millis }
    }

    pub const fn micros(range: RangeInclusive<u64>) -> Self {
        Self { range, unit: Duration::from_micros }
    }

    pub fn sample(&self, rng: &mut ChaCha8Rng) -> Duration {
        (self.unit)(rng.random_range(self.range.clone()))
    }
}

impl<A> Latency<A> for Uniform {
    fn delay(&mut self, _: Time, _: &A, _: &A, rng: &mut ChaCha8Rng) -> Duration {
        self.sample(rng)
    }
}

/// Every message takes exactly this long.
impl<A> Latency<A> for Duration {
    fn delay(&mut self, _: Time, _: &A, _: &A, _: &mut ChaCha8Rng) -> Duration {
        *self
    }
}
