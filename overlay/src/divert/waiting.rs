//! What keeps a site diverted, in words for its operator.

use std::time::Duration;

use super::{Flip, Phase};
use crate::Time;

impl Flip {
    /// Each condition of a release that does not hold yet, to follow "it waits for".
    pub(crate) fn release_waits_for(&self, now: Time) -> Vec<String> {
        let Phase::Diverted { since } = self.phase else { return Vec::new() };
        let (hold, mut unmet) = (self.hold(), Vec::new());

        // Trouble from before the diversion never outlasts the hold.
        let well_at = if self.troubled > since { self.troubled + self.after } else { now };
        if let Some(trouble) = self.trouble(now) {
            unmet.push(format!("the origin to recover ({})", trouble.detail.unwrap_or_default()));
        } else if well_at > now {
            unmet.push(format!("the origin to stay well for {} more", span(well_at - now)));
        }
        if let Some(excess) = self.crowd.excess(now) {
            unmet.push(format!("the crowd to leave ({})", excess.detail.unwrap_or_default()));
        } else {
            unmet.extend(self.crowd.above_release(now, hold).map(|(average, limit)| {
                format!("the average over {} to fall under {limit} (it is {average})", span(hold))
            }));
        }
        if since + hold > now.max(well_at) {
            let why = if self.backoff > 1 { " after a relapse" } else { "" };
            let left = span(since + hold - now);
            unmet
                .push(format!("{left} more, since a diversion{why} lasts at least {}", span(hold)));
        }
        if unmet.is_empty() {
            unmet.push("the origin to pass a probe".into());
        }
        unmet
    }
}

/// Rounded up, so that nothing is promised too soon.
fn span(span: Duration) -> String {
    match span.as_millis().div_ceil(1000) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds => format!("{} min", seconds.div_ceil(60)),
    }
}
