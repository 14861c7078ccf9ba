//! How far an origin's clock is behind this node's.
//!
//! RFC 9111 §4.2.3 counts the time since a response's `Date` as age. If the origin's clock is two
//! minutes behind, every response would then arrive stale. So the part of that time which all of an
//! origin's responses have in common is taken to be the error of its clock.

use std::time::{Duration, SystemTime};

use http::HeaderMap;
use http::header::DATE;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::fields;
use super::freshness::{self, ResponseTime};

/// `Date` is rounded down to a second, and takes a moment to arrive.
const JITTER: Duration = Duration::from_secs(2);
/// A greater skew is accepted once every response has shown it for this long. A stored response
/// that is sent again with its old `Date` is never accepted, since the skew that it shows keeps
/// growing.
const CONFIRM_AFTER: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct ClockSkew(Mutex<Estimate>);

impl ClockSkew {
    /// Updates the estimate from a response that has just arrived, and returns that response's
    /// time.
    pub fn response_time(&self, response: &HeaderMap, asked: Instant) -> ResponseTime {
        let now = Instant::now();
        let at = self.0.lock().origin_time(response, SystemTime::now(), now);
        ResponseTime { at, delay: now - asked }
    }
}

#[derive(Debug, Default)]
struct Estimate {
    behind: Option<Duration>,
    /// A skew greater than `behind`, and when it was first seen.
    candidate: Option<(Duration, Instant)>,
}

impl Estimate {
    /// Updates the estimate, and returns what the origin's clock shows when this node's shows
    /// `wall`.
    fn origin_time(&mut self, response: &HeaderMap, wall: SystemTime, now: Instant) -> SystemTime {
        let Some(date) = fields::date(response, DATE) else { return wall };
        let since_date = wall.duration_since(date).unwrap_or_default();
        let skew = since_date.saturating_sub(freshness::stated_age(response));
        let behind = self.behind.get_or_insert(skew);
        match self.candidate {
            _ if skew <= *behind => (*behind, self.candidate) = (skew, None),
            Some((seen, since)) if seen.abs_diff(skew) <= JITTER => {
                if now - since >= CONFIRM_AFTER {
                    (*behind, self.candidate) = (skew.min(seen), None);
                }
            }
            _ => self.candidate = Some((skew, now)),
        }
        wall - *behind
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{head, noon};
    use crate::policy::freshness::initial_age;

    /// Returns the initial age of each response. A response is given as its arrival and its `Date`,
    /// both in seconds after noon, and its `Age`.
    fn ages(responses: &[(u64, i64, u64)]) -> Vec<u64> {
        let (mut estimate, start) = (Estimate::default(), Instant::now());
        let age_of = |&(arrives, dated, age): &(u64, i64, u64)| {
            let later = Duration::from_secs(arrives);
            let span = Duration::from_secs(dated.unsigned_abs());
            let date = httpdate::fmt_http_date(if dated < 0 {
                noon().at - span
            } else {
                noon().at + span
            });
            let response = head(&format!("Date: {date}\nAge: {age}"));
            let at = estimate.origin_time(&response, noon().at + later, start + later);
            initial_age(&response, ResponseTime { at, ..noon() }).as_secs()
        };
        responses.iter().map(age_of).collect()
    }

    #[test]
    fn a_clock_that_is_behind_or_ahead_makes_no_response_older() {
        assert_eq!(ages(&[(0, -120, 0), (5, -115, 0), (600, 480, 0)]), [0, 0, 0]);
        assert_eq!(ages(&[(0, 120, 0), (5, 125, 0)]), [0, 0]);
    }

    #[test]
    fn a_response_that_really_is_old_keeps_its_age() {
        assert_eq!(ages(&[(0, 0, 0), (1, -299, 0), (2, 2, 0)]), [0, 300, 0]);
        assert_eq!(ages(&[(0, -120, 0), (1, -419, 0)]), [0, 300]);
        assert_eq!(ages(&[(0, -300, 300), (1, -299, 0)]), [300, 300]);
    }

    #[test]
    fn a_date_that_stands_still_is_not_taken_for_a_clock() {
        assert_eq!(ages(&[(0, 0, 0), (70, 0, 0), (90, 0, 0), (110, 0, 0)]), [0, 70, 90, 110]);
    }

    #[test]
    fn a_clock_that_falls_behind_is_followed_soon_and_one_that_is_put_right_at_once() {
        let steps =
            [(0, 0, 0), (200, 80, 0), (205, 85, 0), (210, 90, 0), (211, 211, 0), (212, 92, 0)];
        assert_eq!(ages(&steps), [0, 120, 120, 0, 0, 120]);
    }
}
