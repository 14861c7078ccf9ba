//! Which objects a node should keep a copy of, by the demand that passes through it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::names::ObjectId;
use crate::time::{Periodic, Time};

/// The most objects that are counted without a copy here. Beyond this, the least requested lose
/// their counts (Misra-Gries).
const MAX_COUNTED: usize = 4096;
/// The most copies that are tracked. Further copies are left to the cache's own eviction.
const MAX_HELD: usize = 65_536;

/// A node takes a copy above `upper` requests in a `window`, and drops it below `lower`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DemandThresholds {
    pub upper: u32,
    pub lower: u32,
    /// Decisions are made twice in each window.
    pub window: Duration,
}

impl Default for DemandThresholds {
    fn default() -> Self {
        Self { upper: 8, lower: 4, window: Duration::from_secs(30) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hop {
    Onward,
    /// The hop to a node that had a copy. It counts double, so that copies spread towards the
    /// demand.
    Last,
}

#[derive(Debug, PartialEq, Eq)]
pub enum CopyDecision<W> {
    Take(ObjectId, W),
    Drop(ObjectId),
}

/// The counts of the current half window, and of the previous half.
#[derive(Clone, Copy, Default)]
struct Count([u32; 2]);

#[derive(Clone, Copy, PartialEq)]
enum CopyAge {
    /// The copy came with a miss since the last decisions, so its count is too young to judge.
    New,
    Established,
}

/// `W` is whatever the caller needs to fetch an object.
pub struct Demand<W> {
    thresholds: DemandThresholds,
    counted: BTreeMap<ObjectId, (Count, W)>,
    held: BTreeMap<ObjectId, (Count, CopyAge)>,
    decisions: Periodic,
}

impl Hop {
    /// The weight of `requests`, at the node that forwards them and at its neighbours.
    pub fn weigh(self, requests: u32) -> u32 {
        requests.saturating_mul(if self == Self::Last { 2 } else { 1 })
    }
}

impl<W> Demand<W> {
    pub fn new(now: Time, thresholds: DemandThresholds) -> Self {
        let decisions = Periodic::new(now, thresholds.window / 2);
        Self { thresholds, counted: BTreeMap::new(), held: BTreeMap::new(), decisions }
    }

    pub fn thresholds(&self) -> DemandThresholds {
        self.thresholds
    }

    /// Counts requests that this node or a neighbour has forwarded.
    pub fn count(&mut self, object: ObjectId, weight: u32, request: impl FnOnce() -> W) {
        let counted = self.counted.get_mut(&object).map(|(count, _)| count);
        if let Some(count) = self.held.get_mut(&object).map(|(count, _)| count).or(counted) {
            return count.add(weight);
        }
        if self.counted.len() < MAX_COUNTED {
            self.counted.insert(object, (Count([weight, 0]), request()));
        } else {
            // Each decrement undoes an earlier increment, so the sweep costs constant time on
            // average.
            self.counted.retain(|_, (count, _)| count.decrement());
        }
    }

    /// Counts a request that a copy has answered.
    pub fn count_hit(&mut self, object: ObjectId) {
        self.held.get_mut(&object).into_iter().for_each(|(count, _)| count.add(1));
    }

    /// A miss that passed through this node has left a copy here.
    pub fn note_passing(&mut self, object: ObjectId) {
        if self.held.len() < MAX_HELD && !self.held.contains_key(&object) {
            let count = self.counted.remove(&object).map(|(count, _)| count).unwrap_or_default();
            self.held.insert(object, (count, CopyAge::New));
        }
    }

    /// Returns the copies to take and to drop. It is empty until half a window has passed since the
    /// last decisions.
    pub fn decide(&mut self, now: Time) -> Vec<CopyDecision<W>> {
        if !self.decisions.tick(now) {
            return Vec::new();
        }
        let DemandThresholds { upper, lower, .. } = self.thresholds;
        let is_unneeded = |_: &_, (count, age): &mut (Count, CopyAge)| {
            let was_new = std::mem::replace(age, CopyAge::Established) == CopyAge::New;
            count.roll_over() < lower && !was_new
        };
        let unneeded = self.held.extract_if(.., is_unneeded);
        let mut decisions = Vec::from_iter(unneeded.map(|(object, _)| CopyDecision::Drop(object)));
        for (object, (mut count, request)) in std::mem::take(&mut self.counted) {
            if count.roll_over() > upper && self.held.len() < MAX_HELD {
                self.held.insert(object, (count, CopyAge::Established));
                decisions.push(CopyDecision::Take(object, request));
            } else if count.sum() > 0 {
                self.counted.insert(object, (count, request));
            }
        }
        decisions
    }
}

impl Count {
    fn sum(self) -> u32 {
        self.0[0].saturating_add(self.0[1])
    }

    fn add(&mut self, weight: u32) {
        self.0[0] = self.0[0].saturating_add(weight);
    }

    /// Returns whether the count is still above zero.
    fn decrement(&mut self) -> bool {
        self.0.iter_mut().rfind(|half| **half > 0).into_iter().for_each(|half| *half -= 1);
        self.sum() > 0
    }

    /// Returns the count of the whole window, and starts a new half.
    fn roll_over(&mut self) -> u32 {
        std::mem::replace(self, Self([0, self.0[0]])).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    const THRESHOLDS: DemandThresholds =
        DemandThresholds { upper: 10, lower: 4, window: Duration::from_secs(2) };

    /// The decision after each second with the given requests: `+` takes a copy, and `-` drops it.
    fn decisions(is_passing: bool, requests: &[u32]) -> String {
        let (mut demand, object) = (Demand::new(at(0), THRESHOLDS), ObjectId::of("/"));
        if is_passing {
            demand.note_passing(object);
        }
        let second = |(second, &requests): (u64, &u32)| {
            demand.count(object, requests, || ());
            match demand.decide(at(1000 * second))[..] {
                [CopyDecision::Take(..)] => '+',
                [CopyDecision::Drop(_)] => '-',
                _ => '.',
            }
        };
        (1..).zip(requests).map(second).collect()
    }

    #[test]
    fn a_copy_is_taken_over_the_upper_threshold_and_kept_down_to_the_lower() {
        assert_eq!(decisions(false, &[5, 5, 6, 2, 2, 2, 1, 5, 5]), "..+...-..");
    }

    #[test]
    fn a_copy_that_came_with_a_miss_stays_only_if_there_is_demand() {
        assert_eq!(decisions(true, &[1, 2, 5]), ".-.");
        assert_eq!(decisions(true, &[1, 3, 2, 2, 0]), "....-");
    }

    #[test]
    fn a_hot_object_is_found_among_any_number_of_cold_ones_in_bounded_memory() {
        let (mut demand, hot) = (Demand::new(at(0), THRESHOLDS), ObjectId::of("hot"));
        for n in 0..50_000 {
            let object = if n % 500 == 0 { hot } else { ObjectId::of(&n.to_string()) };
            demand.count(object, Hop::Onward.weigh(1), || ());
            assert!(demand.counted.len() <= MAX_COUNTED);
        }
        assert_eq!(demand.decide(at(1000)), [CopyDecision::Take(hot, ())]);
    }
}
