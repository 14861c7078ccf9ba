//! Estimates another node's clock, and the delay of a message to that node, from round trips.

use std::time::Duration;

use crate::time::Time;

#[derive(Default)]
pub(super) struct ClockSamples {
    count: usize,
    /// The quickest round trip waited least in queues, so its two directions took the most similar
    /// time.
    quickest: Sample,
    slowest: Duration,
}

#[derive(Default)]
struct Sample {
    round_trip: Duration,
    /// The two clocks at the same moment. The error is half the difference between the two
    /// directions.
    ours: Time,
    theirs: Time,
}

impl ClockSamples {
    pub(super) fn add(&mut self, sent: Time, theirs: Time, now: Time) {
        let round_trip = now - sent;
        if self.count == 0 || round_trip < self.quickest.round_trip {
            self.quickest = Sample { round_trip, ours: sent + round_trip / 2, theirs };
        }
        (self.count, self.slowest) = (self.count + 1, self.slowest.max(round_trip));
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    /// The longest that a message to the node can have taken, if all the extra delay was in that
    /// direction.
    pub(super) fn max_one_way_delay(&self) -> Duration {
        self.slowest - self.quickest.round_trip / 2
    }

    /// Converts `moment` to the other node's clock. It must be later than the samples.
    pub(super) fn on_their_clock(&self, moment: Time) -> Time {
        self.quickest.theirs + (moment - self.quickest.ours)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::time::at;

    #[test]
    fn the_quickest_round_trip_sets_the_clock_and_the_slowest_the_delay() {
        // Their clock is 5 s ahead, each direction takes 10 ms, and the first poll is delayed by 30
        // ms.
        let mut samples = ClockSamples::default();
        samples.add(at(0), at(5040), at(50));
        samples.add(at(100), at(5110), at(120));
        assert_eq!(samples.on_their_clock(at(200)), at(5200));
        assert_eq!(samples.max_one_way_delay(), Duration::from_millis(40));
    }
}
