//! The most requested keys in a sliding window, in bounded memory however many keys there are.
//!
//! The window is cut into panes, and each pane is a Misra-Gries summary. A count is never too high.
//! It is too low by less than the pane's requests divided by its number of counters.

use std::borrow::Borrow;
use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::hash::Hash;
use std::time::Duration;

use crate::roster::PushSettings;
use crate::time::Time;

const PANES: u32 = 5;

/// A pane has this many counters for each object that may be pushed, and at least [`MIN_COUNTERS`].
const COUNTERS_PER_OBJECT: usize = 4;
const MIN_COUNTERS: usize = 512;

/// No rate is measured over less time than this, or a single request would look like a crowd.
const MIN_SPAN: Duration = Duration::from_secs(1);

#[expect(clippy::disallowed_types, reason = "no result depends on the order of the counters")]
type Counters<K> = std::collections::HashMap<K, u64, foldhash::fast::RandomState>;

#[derive(Debug)]
pub struct HotSet<K> {
    slot_length: Duration,
    counters: usize,
    /// Each with its slot number, the newest last.
    panes: VecDeque<(u64, Counters<K>)>,
}

impl<K: Hash + Ord + Clone> HotSet<K> {
    /// Has room to find the hottest `objects` keys of the last `window`.
    pub fn new(window: Duration, objects: usize) -> Self {
        Self {
            slot_length: window.max(MIN_SPAN) / PANES,
            counters: objects.saturating_mul(COUNTERS_PER_OBJECT).max(MIN_COUNTERS),
            panes: VecDeque::new(),
        }
    }

    /// Counts `weight` requests, in constant time on average. `key` is cloned only if it is new.
    pub fn count<Q>(&mut self, now: Time, key: &Q, weight: u32)
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned = K> + ?Sized,
    {
        let (room, weight) = (self.counters, u64::from(weight));
        let pane = self.pane(now);
        if let Some(count) = pane.get_mut(key) {
            *count += weight;
        } else if pane.len() < room {
            pane.insert(key.to_owned(), weight);
        } else {
            // Each decrement undoes an earlier increment, so the sweep costs constant time on
            // average.
            pane.retain(|_, count| {
                *count = count.saturating_sub(weight);
                *count > 0
            });
        }
    }

    /// The keys that meet the limits of `push`, the hottest first, each with its requests a second.
    ///
    /// A key's rate is its highest over any span that ends now. An average over the whole window
    /// would hide a crowd that has just arrived.
    pub fn hottest(&self, now: Time, push: PushSettings) -> Vec<(K, f64)> {
        let rates = self.totals(now).into_iter().map(|(key, (_, rate))| (key, rate));
        let mut hot: Vec<_> = rates.filter(|(_, rate)| *rate > push.rate).collect();
        hot.sort_by(|(_, a), (_, b)| b.total_cmp(a));
        hot.into_iter().take(push.objects).map(|(key, rate)| (key.clone(), rate)).collect()
    }

    /// The keys that were counted at least `times` in the window, the most frequent first.
    pub fn commonest(&self, now: Time, times: u64) -> impl Iterator<Item = &K> {
        self.counts(now).take_while(move |(_, count)| *count >= times).map(|(key, _)| key)
    }

    /// Each key's count in the window, the most frequent first.
    pub fn counts(&self, now: Time) -> impl Iterator<Item = (&K, u64)> {
        let counts = self.totals(now).into_iter().map(|(key, (count, _))| (key, count));
        let mut counts: Vec<_> = counts.collect();
        counts.sort_by_key(|(_, count)| Reverse(*count));
        counts.into_iter()
    }

    /// Each key's count, and its rate.
    fn totals(&self, now: Time) -> BTreeMap<&K, (u64, f64)> {
        let oldest = now.slot(self.slot_length).saturating_sub(PANES.into());
        let mut totals = BTreeMap::<&K, (u64, f64)>::new();
        for (slot, pane) in self.panes.iter().rev().take_while(|(slot, _)| *slot >= oldest) {
            let span = MIN_SPAN.max(now - Time::of_slot(*slot, self.slot_length));
            for (key, count) in pane {
                let (total, rate) = totals.entry(key).or_default();
                *total += count;
                *rate = rate.max(*total as f64 / span.as_secs_f64());
            }
        }
        totals
    }

    fn pane(&mut self, now: Time) -> &mut Counters<K> {
        let slot = now.slot(self.slot_length);
        if self.panes.back().is_none_or(|(newest, _)| *newest < slot) {
            self.panes.retain(|(old, _)| slot - old <= PANES.into());
            self.panes.push_back((slot, Counters::default()));
        }
        &mut self.panes.back_mut().expect("a pane was added if there was none").1
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    const PUSH: PushSettings = PushSettings { rate: 1.0, objects: 100 };

    fn keys<K>(hottest: Vec<(K, f64)>) -> Vec<K> {
        hottest.into_iter().map(|(key, _)| key).collect()
    }

    #[test]
    fn a_crowd_half_a_second_old_already_has_its_hot_objects() {
        for (window, start) in [(1, 0), (1, 60_900), (5, 60_000), (5, 60_750)] {
            let mut hot = HotSet::<String>::new(Duration::from_secs(window), 100);
            (0..50).for_each(|n| hot.count(at(start + n * 10), "/", 1));
            (0..4).for_each(|n| hot.count(at(start + 490 + n), "/style.css", 1));
            hot.count(at(start + 499), "/seen-once", 1);
            assert_eq!(keys(hot.hottest(at(start + 500), PUSH)), ["/", "/style.css"]);
        }
    }

    #[test]
    fn hot_keys_stand_out_of_an_endless_tail_in_bounded_memory() {
        let mut hot = HotSet::new(Duration::from_secs(5), 100);
        for n in 0..100_000 {
            hot.count(at(n / 10), &if n % 10 == 0 { n % 30 } else { 1000 + n }, 1);
        }
        assert!(hot.panes.iter().map(|(_, pane)| pane.len()).sum::<usize>() <= 6 * MIN_COUNTERS);
        let hottest = hot.hottest(at(10_000), PUSH);
        assert_eq!(hottest.len(), 3);
        assert!(hottest.iter().all(|(key, rate)| *key < 30 && (310.0..335.0).contains(rate)));
    }

    #[test]
    fn the_hottest_keys_are_limited_by_number_rate_and_age() {
        let mut hot = HotSet::new(Duration::from_secs(5), 2);
        (1..=5).for_each(|key| (0..key * 10).for_each(|_| hot.count(at(0), &key, 1)));
        assert_eq!(keys(hot.hottest(at(1000), PushSettings { rate: 1.0, objects: 2 })), [5, 4]);
        assert_eq!(keys(hot.hottest(at(1000), PushSettings { rate: 45.0, objects: 2 })), [5]);
        assert_eq!(Vec::from_iter(hot.commonest(at(1000), 30)), [&5, &4, &3]);
        assert_eq!(hot.hottest(at(6000), PUSH), []);
    }
}
