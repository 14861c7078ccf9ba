//! When to warn about a certificate. The status page and `doctor` share this rule.

use std::ops::RangeInclusive;

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

/// How long before expiry the warning starts. For a short-lived certificate it is the last quarter
/// of its life, when its renewal is overdue.
const NOTICE: SignedDuration = SignedDuration::from_hours(14 * 24);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Validity {
    Missing,
    NotYet,
    Sound,
    /// It expires within this many days.
    Expiring(usize),
    Expired,
}

impl Validity {
    pub(crate) fn of(life: &RangeInclusive<Timestamp>, now: Timestamp) -> Self {
        let left = life.end().duration_since(now);
        if left.is_negative() {
            Self::Expired
        } else if now < *life.start() {
            Self::NotYet
        } else if left < NOTICE.min(life.end().duration_since(*life.start()) / 4) {
            Self::Expiring(usize::try_from(left.as_hours() / 24).unwrap_or(0) + 1)
        } else {
            Self::Sound
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Validity::{Expired, Expiring, NotYet, Sound};
    use super::*;

    #[test]
    fn notice_is_two_weeks_or_a_quarter_of_a_short_life() {
        let hour = |hours: i64| Timestamp::from_second(hours * 3600).unwrap();
        let at = |days: i64, now| Validity::of(&(hour(0)..=hour(days * 24)), hour(now));
        let long = [-1, 0, 76 * 24, 76 * 24 + 1, 90 * 24, 90 * 24 + 1].map(|now| at(90, now));
        assert_eq!(long, [NotYet, Sound, Sound, Expiring(14), Expiring(1), Expired]);
        assert_eq!([72, 73].map(|now| at(4, now)), [Sound, Expiring(1)]);
    }
}
