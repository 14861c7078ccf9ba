//! Time as the state machines see it.

use std::ops::{Add, AddAssign, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

/// A point on a monotonic clock, counted from whatever start the driver chooses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(Duration);

impl Time {
    pub const START: Self = Self(Duration::ZERO);

    /// The number of the `grain`-long slot that this point falls in.
    pub(crate) fn slot(self, grain: Duration) -> u64 {
        (self.0.as_nanos() / grain.as_nanos()) as u64
    }

    /// Where slot number `slot` begins.
    pub(crate) fn of_slot(slot: u64, grain: Duration) -> Self {
        Self(Duration::from_nanos_u128(grain.as_nanos() * u128::from(slot)))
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

/// Something that is due at a steady pace. Turns that a stalled node missed are not made up for.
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
