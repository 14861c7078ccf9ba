//! Turns the sizes in a log back into a flow of bytes.
//!
//! A log shows a download only when it has ended, all in one line. Counted so, one large file would
//! look like a full link. So its bytes are spread over the time that follows, at about its real speed.

use std::collections::BTreeMap;
use std::time::Duration;

use floodway_overlay::time::Time;

/// No response is counted faster than this share of `bandwidth`: it takes several to divert a site.
const FASTEST_SHARE: f64 = 0.2;

/// End times are rounded up to a step, and are at most [`LONGEST`] away. That bounds the memory.
const STEP: Duration = Duration::from_millis(100);
const LONGEST: Duration = Duration::from_mins(10);

pub(super) struct ByteSmoother {
    /// Bytes a second.
    fastest: f64,
    now: Time,
    /// Bytes that are small enough to count at once.
    due: f64,
    /// The bytes a second that are being counted, by when they end.
    speeds: BTreeMap<Time, f64>,
}

impl ByteSmoother {
    pub(super) fn new(bandwidth: Option<u64>) -> Self {
        let fastest = bandwidth.map_or(f64::INFINITY, |speed| speed as f64 * FASTEST_SHARE);
        Self { fastest, now: Time::START, due: 0.0, speeds: BTreeMap::new() }
    }

    pub(super) fn add(&mut self, bytes: u64, took: Option<Duration>) {
        let seconds = (bytes as f64 / self.fastest).max(took.unwrap_or_default().as_secs_f64());
        if seconds <= STEP.as_secs_f64() {
            self.due += bytes as f64;
            return;
        }
        let exact_end =
            self.now - Time::START + Duration::from_secs_f64(seconds.min(LONGEST.as_secs_f64()));
        let end = Time::START + STEP.mul_f64(exact_end.div_duration_f64(STEP).ceil());
        let speed = bytes as f64 / (end - self.now).as_secs_f64();
        *self.speeds.entry(end).or_default() += speed.min(self.fastest);
    }

    /// Advances by `span`, and returns the bytes that fall in it.
    pub(super) fn take(&mut self, span: Duration) -> u64 {
        let (from, until) = (self.now, self.now + span);
        let flowed = |(&end, speed): (&Time, &f64)| speed * (until.min(end) - from).as_secs_f64();
        let bytes = std::mem::take(&mut self.due) + self.speeds.iter().map(flowed).sum::<f64>();
        self.speeds.retain(|&end, _| end > until);
        self.now = until;
        bytes.round() as u64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// The bytes of each of the next seconds, with 1,000 a second as the trigger.
    fn seconds(responses: &[(u64, Option<Duration>)]) -> [u64; 4] {
        let mut smoother = ByteSmoother::new(Some(1000));
        responses.iter().for_each(|&(bytes, took)| smoother.add(bytes, took));
        [(); 4].map(|()| smoother.take(SECOND))
    }

    #[test]
    fn a_large_response_flows_at_its_own_speed_or_a_fifth_of_the_trigger() {
        assert_eq!(seconds(&[(20, None); 100]), [2000, 0, 0, 0]);
        assert_eq!(seconds(&[(500, None)]), [200, 200, 100, 0]);
        assert_eq!(seconds(&[(500, Some(SECOND))]), [200, 200, 100, 0]);
        assert_eq!(seconds(&[(300, Some(3 * SECOND)); 20]), [2000, 2000, 2000, 0]);
        assert_eq!(seconds(&[(u64::MAX, Some(Duration::MAX))]), [200; 4]);
    }

    #[test]
    fn endless_downloads_take_bounded_room() {
        let mut smoother = ByteSmoother::new(Some(1000));
        (0..100_000).for_each(|n| smoother.add(n * 7, None));
        assert!((5900..=6001).contains(&smoother.speeds.len()), "{}", smoother.speeds.len());
    }
}
