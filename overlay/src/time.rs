//! Time as the state machines see it.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A point on a monotonic clock, counted from whatever start the driver chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(Duration);

impl Time {
    pub const START: Self = Self(Duration::ZERO);

    /// The number of the slot that contains this time, if time is cut into slots of `slot_length`.
    pub(crate) fn slot(self, slot_length: Duration) -> u64 {
        (self.0.as_nanos() / slot_length.as_nanos()) as u64
    }

    /// The time at which slot number `slot` begins.
    pub(crate) fn of_slot(slot: u64, slot_length: Duration) -> Self {
        Self(Duration::from_nanos_u128(slot_length.as_nanos() * u128::from(slot)))
    }
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span))
    }
}

impl AddAssign<Duration> for Time {
    fn add_assign(&mut self, span: Duration) {
        *self = *self + span;
    }
}

/// Stops at [`Time::START`].
impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(span))
    }
}

/// Zero if `earlier` is in fact later.
impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

/// A repeating timer. Ticks that a stalled node missed are skipped.
#[derive(Debug)]
pub(crate) struct Periodic {
    period: Duration,
    next: Time,
}

impl Periodic {
    /// First due one `period` from `now`.
    pub(crate) fn new(now: Time, period: Duration) -> Self {
        Self { period, next: now + period }
    }

    /// Returns whether the timer is due. If it is, the next period starts at `now`.
    pub(crate) fn tick(&mut self, now: Time) -> bool {
        let due = now >= self.next;
        if due {
            self.next = now + self.period;
        }
        due
    }

    pub(crate) fn next(&self) -> Time {
        self.next
    }
}

#[cfg(test)]
pub(crate) fn at(milliseconds: u64) -> Time {
    Time(Duration::from_millis(milliseconds))
}
