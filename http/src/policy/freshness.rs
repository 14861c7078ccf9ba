//! How old a response is, and how long it lives (RFC 9111 §4.2).

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED};
use http::{HeaderMap, StatusCode};

use super::directives::{Directives, seconds};
use super::fields;

/// The limit is short, because the page that changes in an emergency has often not changed for a
/// year.
const LONGEST_GUESS: Duration = Duration::from_secs(60);

/// When a response arrived.
#[derive(Clone, Copy, Debug)]
pub struct ResponseTime {
    /// §4.2.3's `response_time`, but by the origin's clock.
    pub at: SystemTime,
    /// §4.2.3's `response_delay`: the time since the request was sent.
    pub delay: Duration,
}

impl ResponseTime {
    /// For a response whose age does not matter.
    pub fn now() -> Self {
        Self { at: SystemTime::now(), delay: Duration::ZERO }
    }
}

/// The age of a response as it arrives (§4.2.3).
pub(crate) fn initial_age(response: &HeaderMap, response_time: ResponseTime) -> Duration {
    // Date is rounded down to a second, and that rounding is not age.
    let apparent = between(generated_at(response, response_time), response_time.at).as_secs();
    seconds(apparent).max(stated_age(response) + response_time.delay)
}

/// §5.1: the first member of `Age` counts, and one that is no number is ignored.
pub(crate) fn stated_age(response: &HeaderMap) -> Duration {
    seconds(fields::members(response, AGE).next().and_then(fields::number).unwrap_or(0))
}

/// The lifetime that the origin states (§4.2.1).
pub fn stated_lifetime(
    response: &HeaderMap,
    directives: &Directives,
    response_time: ResponseTime,
) -> Option<Duration> {
    let by_expires = || {
        // §5.3: a date that cannot be read, such as 0, is in the past.
        let expires = fields::date(response, EXPIRES).unwrap_or(SystemTime::UNIX_EPOCH);
        (!directives.targeted && response.contains_key(EXPIRES))
            .then(|| between(generated_at(response, response_time), expires))
    };
    directives.s_maxage.or(directives.max_age).or_else(by_expires)
}

/// Returns the heuristic lifetime: a tenth of the time since the last change (§4.2.2).
pub(crate) fn guessed_lifetime(response: &HeaderMap, response_time: ResponseTime) -> Duration {
    fields::date(response, LAST_MODIFIED).map_or(Duration::ZERO, |modified| {
        LONGEST_GUESS.min(between(modified, generated_at(response, response_time)) / 10)
    })
}

/// Whether RFC 9110 §15.1 calls this status heuristically cacheable. 206 is left out.
pub(crate) fn may_guess(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

fn generated_at(response: &HeaderMap, response_time: ResponseTime) -> SystemTime {
    fields::date(response, DATE).unwrap_or(response_time.at)
}

fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    later.duration_since(earlier).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::{head, noon};

    #[test]
    fn age_is_the_larger_of_what_the_clock_and_the_age_field_say() {
        for (lines, millis) in [
            ("", 250),
            ("Date: Mon, 01 Jun 2026 12:00:00 GMT", 250),
            ("Date: Mon, 01 Jun 2026 11:59:00 GMT", 60_000),
            ("Date: Mon, 01 Jun 2026 13:00:00 GMT\nAge: 5", 5_250),
            ("Date: Mon, 01 Jun 2026 11:59:00 GMT\nAge: 90", 90_250),
            ("Age: 7, 900", 7_250),
            ("Age: -7", 250),
            ("Age: old", 250),
        ] {
            assert_eq!(initial_age(&head(lines), noon()).as_millis(), millis, "{lines}");
        }
    }

    #[test]
    fn s_maxage_comes_before_max_age_and_that_before_expires() {
        let dated = "Date: Mon, 01 Jun 2026 11:00:00 GMT\nExpires: Mon, 01 Jun 2026 11:10:00 GMT";
        for (lines, wanted) in [
            (format!("{dated}\nCache-Control: max-age=5, s-maxage=9"), Some(9)),
            (format!("{dated}\nCache-Control: max-age=5"), Some(5)),
            (dated.into(), Some(600)),
            (format!("{dated}\nCDN-Cache-Control: public"), None),
            ("Expires: Monday, 01-Jun-26 12:01:00 GMT".into(), Some(59)),
            ("Expires: Mon Jun  1 12:01:00 2026".into(), Some(59)),
            ("Expires: 0".into(), Some(0)),
            (String::new(), None),
        ] {
            let response = head(&lines);
            let lifetime = stated_lifetime(&response, &Directives::of(&response), noon());
            assert_eq!(lifetime.map(|time| time.as_secs()), wanted, "{lines}");
        }
    }

    #[test]
    fn a_guess_is_a_tenth_of_the_quiet_time_and_a_minute_at_most() {
        for (modified, wanted) in [("11:55:00", 30), ("01:00:00", 60), ("13:00:00", 0)] {
            let response = head(&format!("Last-Modified: Mon, 01 Jun 2026 {modified} GMT"));
            assert_eq!(guessed_lifetime(&response, noon()).as_secs(), wanted, "{modified}");
        }
    }
}
