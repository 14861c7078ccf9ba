//! The virtual clock, and the queue of what is yet to happen.

use std::collections::BTreeMap;

use floodway_overlay::time::Time;

/// Entries that are due at the same time come out in the order in which they were pushed.
pub(crate) struct EventQueue<T> {
    now: Time,
    pushed: u64,
    entries: BTreeMap<(Time, u64), T>,
}

impl<T> EventQueue<T> {
    pub(crate) fn new() -> Self {
        Self { now: Time::START, pushed: 0, entries: BTreeMap::new() }
    }

    pub(crate) fn now(&self) -> Time {
        self.now
    }

    /// The entry is due at `time`, or now if that time has passed.
    pub(crate) fn push(&mut self, time: Time, entry: T) {
        self.pushed += 1;
        self.entries.insert((time.max(self.now), self.pushed), entry);
    }

    /// Returns the next entry if it is due before `end`, and moves the clock to its time.
    pub(crate) fn pop_before(&mut self, end: Time) -> Option<T> {
        let next = self.entries.first_entry().filter(|next| next.key().0 < end)?;
        self.now = next.key().0;
        Some(next.remove())
    }

    /// No entry may be due before `time`.
    pub(crate) fn advance_to(&mut self, time: Time) {
        self.now = self.now.max(time);
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn second(n: u64) -> Time {
        Time::START + Duration::from_secs(n)
    }

    #[test]
    fn entries_come_by_time_and_then_in_the_order_pushed() {
        let mut queue = EventQueue::new();
        for (time, entry) in [(2, 'z'), (1, 'm'), (2, 'a'), (3, 'x')] {
            queue.push(second(time), entry);
        }
        let entries: String = std::iter::from_fn(|| queue.pop_before(second(3))).collect();
        assert_eq!((entries.as_str(), queue.now()), ("mza", second(2)));
    }

    #[test]
    fn time_never_runs_backwards() {
        let mut queue = EventQueue::new();
        queue.push(second(5), "first");
        queue.pop_before(second(9));
        queue.push(second(1), "late");
        assert_eq!((queue.pop_before(second(9)), queue.now()), (Some("late"), second(5)));
    }
}
