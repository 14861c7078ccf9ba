//! Virtual time: the steps that are yet to happen, in the order that they will.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::Time;

/// A discrete-event queue. Steps that are due together happen in the order that they were planned.
pub struct Agenda<Step> {
    now: Time,
    planned: u64,
    steps: BTreeMap<(Time, u64), Step>,
}

impl<Step> Default for Agenda<Step> {
    fn default() -> Self {
        Self { now: Time::START, planned: 0, steps: BTreeMap::new() }
    }
}

impl<Step> Agenda<Step> {
    /// When the latest step was due.
    pub fn now(&self) -> Time {
        self.now
    }

    /// Plans `step` for `time`, or for now if that has passed.
    pub fn at(&mut self, time: Time, step: Step) {
        self.planned += 1;
        self.steps.insert((time.max(self.now), self.planned), step);
    }

    pub fn after(&mut self, delay: Duration, step: Step) {
        self.at(self.now + delay, step);
    }

    /// Moves time on to the next step, if one is due before `end`.
    pub fn next_before(&mut self, end: Time) -> Option<Step> {
        let next = self.steps.first_entry().filter(|next| next.key().0 < end)?;
        self.now = next.key().0;
        Some(next.remove())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn second(n: u64) -> Time {
        Time::START + Duration::from_secs(n)
    }

    #[test]
    fn steps_come_by_time_and_then_in_the_order_planned() {
        let mut agenda = Agenda::default();
        for (time, step) in [(2, 'z'), (1, 'm'), (2, 'a'), (3, 'x')] {
            agenda.at(second(time), step);
        }
        let steps: String = std::iter::from_fn(|| agenda.next_before(second(3))).collect();
        assert_eq!((steps.as_str(), agenda.now()), ("mza", second(2)));
    }

    #[test]
    fn time_never_runs_backwards() {
        let mut agenda = Agenda::default();
        agenda.after(Duration::from_secs(5), "first");
        agenda.next_before(second(9));
        agenda.at(second(1), "late");
        assert_eq!((agenda.next_before(second(9)), agenda.now()), (Some("late"), second(5)));
    }
}
