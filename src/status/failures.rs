//! How many of a site's requests fail, over the whole pool.

use std::time::Duration;

use serde::Serialize;

use super::stats::{Counts, MINUTE, RECENT, SiteStats};

/// With fewer requests in the last seconds, the last minute is judged instead.
const FEWEST_RECENT: u64 = 20;

/// A smaller share of failures is normal in a crowd.
const WORRYING_SHARE: f64 = 0.01;

/// Fewer requests than this do not show that an origin is down, or that nothing is answered.
const FEWEST_TO_JUDGE: u64 = 3;

/// An origin is down if this share of its requests fail. It is less than 1, since some requests to
/// a dead origin have not timed out yet.
const DOWN_SHARE: f64 = 0.9;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub(crate) struct Failures {
    pub(super) share: f64,
    failed: u64,
    requests: u64,
    seconds: u64,
}

impl Failures {
    /// `None` if no visitor has come for a minute.
    pub(super) fn of(parts: &[&SiteStats]) -> Option<Self> {
        let (span, counts) = latest(parts, |counts| counts.arrived >= FEWEST_RECENT);
        let unserved = counts.unserved.min(counts.requests);
        let (answered, waiting) = (counts.requests - unserved, counts.arrived - counts.requests);
        // Some requests are always slow, some visitors always leave, and robots get 429.
        // So these count as failures only if there are many.
        let if_many = |count: u64, one_in: u64| {
            let all = answered + count;
            (count >= FEWEST_TO_JUDGE && count.saturating_mul(one_in) >= all).then_some(count)
        };
        let lost = if_many(unserved + waiting, 2).or(if_many(unserved, 4)).unwrap_or(0);
        let (failed, requests) = (counts.failed.saturating_add(lost), answered + lost);
        let (share, seconds) = (failed as f64 / requests as f64, span.as_secs());
        (requests > 0).then_some(Self { share, failed, requests, seconds })
    }

    pub(super) fn are_worrying(&self) -> bool {
        self.share >= WORRYING_SHARE
    }

    /// It never rounds to 0% or to 100%.
    pub(super) fn percent(&self) -> String {
        match self.failed {
            0 => "0%".into(),
            failed if failed >= self.requests => "100%".into(),
            _ => format!("{:.1}%", (100.0 * self.share).clamp(0.1, 99.9)),
        }
    }

    pub(super) fn describe(&self, site: &str) -> String {
        let (Self { failed, requests, seconds, .. }, cause) =
            (self, "got an error or no whole answer");
        format!("{failed} of {requests} requests to {site} {cause} in the last {seconds} s.")
    }
}

/// Describes the failed requests to the origin, if so many failed that it must be down.
pub(super) fn at_the_origin(parts: &[&SiteStats]) -> Option<String> {
    let (span, Counts { origin, origin_failed: failed, .. }) =
        latest(parts, |counts| counts.origin >= FEWEST_TO_JUDGE);
    (failed >= FEWEST_TO_JUDGE && failed as f64 >= DOWN_SHARE * origin as f64).then(|| {
        let (sent, seconds) = (origin.max(failed), span.as_secs());
        format!("{failed} of {sent} requests to it failed in the last {seconds} s")
    })
}

/// The last seconds show the start and the end of an outage sooner than the last minute does.
fn latest(parts: &[&SiteStats], is_enough: impl Fn(&Counts) -> bool) -> (Duration, Counts) {
    // An older node counts only the minute. Unless it was idle, the minute must then be used.
    let if_idle = |minute| Some(minute).filter(|it| *it == Counts::default());
    let recent: Option<Vec<_>> = parts.iter().map(|it| it.recent.or(if_idle(it.minute))).collect();
    match recent.map(sum).filter(is_enough) {
        Some(recent) => (RECENT, recent),
        None => (MINUTE, sum(parts.iter().map(|part| part.minute).collect())),
    }
}

/// An older node counts no arrivals.
fn sum(parts: Vec<Counts>) -> Counts {
    let mut sum = Counts::default();
    parts.into_iter().for_each(|it| sum += Counts { arrived: it.arrived.max(it.requests), ..it });
    sum
}
