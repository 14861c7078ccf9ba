//! Which objects a node should hold a copy of, by the demand that passes it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::names::ObjectId;
use crate::time::{Periodic, Time};

/// Objects that are counted and not held. Beyond this the rarest lose their counts (Misra-Gries).
const MAX_COUNTED: usize = 4096;
/// Copies that are watched. More are left to the cache's own eviction.
const MAX_HELD: usize = 65_536;

/// In requests over the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DemandThresholds {
    pub upper: u32,
    pub lower: u32,
    /// Decisions are made twice in each.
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
    /// To a node that had a copy. It counts double, so that copies spread towards the demand.
    Last,
}

#[derive(Debug, PartialEq, Eq)]
pub enum CopyDecision<W> {
    Take(ObjectId, W),
    Drop(ObjectId),
}

/// For the half window that has begun, and the one before.
#[derive(Clone, Copy, Default)]
struct Count([u32; 2]);

#[derive(Clone, Copy, PartialEq)]
enum Tenure {
    /// It came with a miss since the last decisions, and has had no time to earn its place.
    OnTrial,
    Settled,
}

/// `W` is what it takes to fetch an object.
pub struct Demand<W> {
    thresholds: DemandThresholds,
    counted: BTreeMap<ObjectId, (Count, W)>,
    held: BTreeMap<ObjectId, (Count, Tenure)>,
    decisions: Periodic,
}

impl Hop {
    /// What so many requests count for, at the node that forwards them and at its neighbours.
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
            // Each unit taken here was added by an earlier request, which pays for the sweep.
            self.counted.retain(|_, (count, _)| count.decrement());
        }
    }

    /// Counts a request that a copy has answered.
    pub fn count_hit(&mut self, object: ObjectId) {
        self.held.get_mut(&object).into_iter().for_each(|(count, _)| count.add(1));
    }

    /// A miss has left a copy here on its way.
    pub fn note_passing(&mut self, object: ObjectId) {
        if self.held.len() < MAX_HELD && !self.held.contains_key(&object) {
            let count = self.counted.remove(&object).map(|(count, _)| count).unwrap_or_default();
            self.held.insert(object, (count, Tenure::OnTrial));
        }
    }

    /// Nothing, unless half a window has passed since the last decisions.
    pub fn decide(&mut self, now: Time) -> Vec<CopyDecision<W>> {
        if !self.decisions.tick(now) {
            return Vec::new();
        }
        let DemandThresholds { upper, lower, .. } = self.thresholds;
        let is_unneeded = |_: &_, (count, tenure): &mut (Count, Tenure)| {
            let was_on_trial = std::mem::replace(tenure, Tenure::Settled) == Tenure::OnTrial;
            count.roll_over() < lower && !was_on_trial
        };
        let unneeded = self.held.extract_if(.., is_unneeded);
        let mut decisions = Vec::from_iter(unneeded.map(|(object, _)| CopyDecision::Drop(object)));
        for (object, (mut count, request)) in std::mem::take(&mut self.counted) {
            if count.roll_over() > upper && self.held.len() < MAX_HELD {
                self.held.insert(object, (count, Tenure::Settled));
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

    /// Says whether any is left.
    fn decrement(&mut self) -> bool {
        self.0.iter_mut().rfind(|half| **half > 0).into_iter().for_each(|half| *half -= 1);
        self.sum() > 0
    }

    /// Gives the whole window's, and begins a new half.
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

    /// What is decided after each second with so many requests: `+` takes, and `-` drops.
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
    fn a_copy_that_came_with_a_miss_stays_only_if_it_earns_its_place() {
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
