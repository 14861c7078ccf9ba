//! Which objects a node should hold a copy of, by the demand that passes it.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Every;
use crate::{ObjectId, Time};

/// Objects that are counted and not held. Beyond this the rarest lose their counts (Misra-Gries).
const MAX_WATCHED: usize = 4096;
/// Copies that are watched. More are left to the cache's own eviction.
const MAX_HELD: usize = 65_536;

/// In requests over the window.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Thresholds {
    pub upper: u32,
    pub lower: u32,
    /// Decisions are made twice in each.
    pub window: Duration,
}

impl Default for Thresholds {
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
pub enum Decision<W> {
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
    thresholds: Thresholds,
    watched: BTreeMap<ObjectId, (Count, W)>,
    held: BTreeMap<ObjectId, (Count, Tenure)>,
    decisions: Every,
}

impl Hop {
    /// What so many requests count for, at the node that forwards them and at its neighbours.
    pub fn weigh(self, requests: u32) -> u32 {
        requests.saturating_mul(if self == Self::Last { 2 } else { 1 })
    }
}

impl<W> Demand<W> {
    pub fn new(now: Time, thresholds: Thresholds) -> Self {
        let decisions = Every::new(now, thresholds.window / 2);
        Self { thresholds, watched: BTreeMap::new(), held: BTreeMap::new(), decisions }
    }

    pub fn thresholds(&self) -> Thresholds {
        self.thresholds
    }

    /// Counts requests that this node or a neighbour has forwarded.
    pub fn count(&mut self, object: ObjectId, weight: u32, wanted: impl FnOnce() -> W) {
        let watched = self.watched.get_mut(&object).map(|(count, _)| count);
        if let Some(count) = self.held.get_mut(&object).map(|(count, _)| count).or(watched) {
            return count.add(weight);
        }
        if self.watched.len() < MAX_WATCHED {
            self.watched.insert(object, (Count([weight, 0]), wanted()));
        } else {
            // Each unit taken here was added by an earlier request, which pays for the sweep.
            self.watched.retain(|_, (count, _)| count.lessen());
        }
    }

    /// Counts a request that a copy has answered.
    pub fn count_hit(&mut self, object: ObjectId) {
        self.held.get_mut(&object).into_iter().for_each(|(count, _)| count.add(1));
    }

    /// A miss has left a copy here on its way.
    pub fn note_passing(&mut self, object: ObjectId) {
        if self.held.len() < MAX_HELD && !self.held.contains_key(&object) {
            let count = self.watched.remove(&object).map(|(count, _)| count).unwrap_or_default();
            self.held.insert(object, (count, Tenure::OnTrial));
        }
    }

    /// Nothing, unless half a window has passed since the last decisions.
    pub fn decide(&mut self, now: Time) -> Vec<Decision<W>> {
        if !self.decisions.take_turn(now) {
            return Vec::new();
        }
        let Thresholds { upper, lower, .. } = self.thresholds;
        let is_spare = |_: &_, (count, tenure): &mut (Count, Tenure)| {
            let was_on_trial = std::mem::replace(tenure, Tenure::Settled) == Tenure::OnTrial;
            count.turn() < lower && !was_on_trial
        };
        let spare = self.held.extract_if(.., is_spare);
        let mut decisions = Vec::from_iter(spare.map(|(object, _)| Decision::Drop(object)));
        for (object, (mut count, wanted)) in std::mem::take(&mut self.watched) {
            if count.turn() > upper && self.held.len() < MAX_HELD {
                self.held.insert(object, (count, Tenure::Settled));
                decisions.push(Decision::Take(object, wanted));
            } else if count.sum() > 0 {
                self.watched.insert(object, (count, wanted));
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
    fn lessen(&mut self) -> bool {
        self.0.iter_mut().rfind(|half| **half > 0).into_iter().for_each(|half| *half -= 1);
        self.sum() > 0
    }

    /// Gives the whole window's, and begins a new half.
    fn turn(&mut self) -> u32 {
        std::mem::replace(self, Self([0, self.0[0]])).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    const THRESHOLDS: Thresholds =
        Thresholds { upper: 10, lower: 4, window: Duration::from_secs(2) };

    /// What is decided after each second with so many requests: `+` takes, and `-` drops.
    fn course(is_passing: bool, requests: &[u32]) -> String {
        let (mut demand, object) = (Demand::new(at(0), THRESHOLDS), ObjectId::of("/"));
        if is_passing {
            demand.note_passing(object);
        }
        let second = |(second, &requests): (u64, &u32)| {
            demand.count(object, requests, || ());
            match demand.decide(at(1000 * second))[..] {
                [Decision::Take(..)] => '+',
                [Decision::Drop(_)] => '-',
                _ => '.',
            }
        };
        (1..).zip(requests).map(second).collect()
    }

    #[test]
    fn a_copy_is_taken_over_the_upper_threshold_and_kept_down_to_the_lower() {
        assert_eq!(course(false, &[5, 5, 6, 2, 2, 2, 1, 5, 5]), "..+...-..");
    }

    #[test]
    fn a_copy_that_came_with_a_miss_stays_only_if_it_earns_its_place() {
        assert_eq!(course(true, &[1, 2, 5]), ".-.");
        assert_eq!(course(true, &[1, 3, 2, 2, 0]), "....-");
    }

    #[test]
    fn a_hot_object_is_found_among_any_number_of_cold_ones_in_bounded_memory() {
        let (mut demand, hot) = (Demand::new(at(0), THRESHOLDS), ObjectId::of("hot"));
        for n in 0..50_000 {
            let object = if n % 500 == 0 { hot } else { ObjectId::of(&n.to_string()) };
            demand.count(object, Hop::Onward.weigh(1), || ());
            assert!(demand.watched.len() <= MAX_WATCHED);
        }
        assert_eq!(demand.decide(at(1000)), [Decision::Take(hot, ())]);
    }
}
