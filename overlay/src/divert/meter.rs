//! Counts over a sliding window, in the same memory however long the window is.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::time::Time;

/// Amounts by time slot. A window's edge may fall inside a slot, so a sum has a lower and an upper
/// bound.
#[derive(Debug)]
pub(super) struct Meter {
    span: Duration,
    slot_length: Duration,
    slots: BTreeMap<u64, f64>,
}

impl Meter {
    /// Remembers the last `span`, in `slots` parts.
    pub(super) fn new(span: Duration, slots: u32) -> Self {
        let slot_length = (span / slots).max(Duration::from_millis(10));
        Self { span, slot_length, slots: BTreeMap::new() }
    }

    /// Spreads `amount` evenly between `from` and `until`. `until` may be a little later than
    /// `now`.
    pub(super) fn add(&mut self, now: Time, from: Time, until: Time, amount: f64) {
        let oldest = (now - self.span).slot(self.slot_length);
        self.slots = self.slots.split_off(&oldest);
        for slot in from.slot(self.slot_length).max(oldest)..=until.slot(self.slot_length) {
            let begins = Time::of_slot(slot, self.slot_length);
            let overlap = until.min(begins + self.slot_length) - from.max(begins);
            let share = if from < until { overlap.div_duration_f64(until - from) } else { 1.0 };
            *self.slots.entry(slot).or_default() += amount * share;
        }
    }

    /// The lower bound of the amount in the last `window`.
    pub(super) fn at_least(&self, now: Time, window: Duration) -> f64 {
        let edge = now - window;
        let slot = edge.slot(self.slot_length);
        self.sum(slot + u64::from(Time::of_slot(slot, self.slot_length) < edge), now)
    }

    /// The upper bound of the amount in the last `window`.
    pub(super) fn at_most(&self, now: Time, window: Duration) -> f64 {
        self.sum((now - window).slot(self.slot_length), now)
    }

    /// Like [`Self::at_least`], for amounts that were each added at a single instant. An amount
    /// that is exactly on the edge belongs to the previous window.
    pub(super) fn within(&self, now: Time, window: Duration) -> f64 {
        let edge_slot = (now - window).slot(self.slot_length);
        self.sum(edge_slot + u64::from(now - Time::START >= window), now)
    }

    fn sum(&self, first: u64, now: Time) -> f64 {
        let last = now.slot(self.slot_length);
        self.slots.range(first..).take_while(|(slot, _)| **slot <= last).map(|(_, n)| n).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn the_true_count_lies_between_the_bounds() {
        let mut meter = Meter::new(Duration::from_secs(10), 10);
        meter.add(at(8000), at(0), at(8000), 800.0);
        let window = Duration::from_millis(2500);
        assert_eq!(
            (meter.at_least(at(8000), window), meter.at_most(at(8000), window)),
            (200.0, 300.0)
        );
    }

    #[test]
    fn a_day_of_counts_takes_no_more_room_than_a_window() {
        let mut meter = Meter::new(Duration::from_secs(3600), 50);
        for now in (0..86_400).step_by(10).map(|second| at(second * 1000)) {
            meter.add(now, now, now, 1.0);
        }
        assert_eq!(meter.slots.len(), 51);
    }
}
