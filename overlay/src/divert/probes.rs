//! When a monitor asks its origin for a page, and what it makes of the answers.

use std::time::Duration;

use crate::{Reason, Time};

const CALM_PERIOD: Duration = Duration::from_secs(10);

/// While the site is diverted, after a bad probe, and before the first.
const ALERT_PERIOD: Duration = Duration::from_secs(2);

/// One bad probe may be a web server that is restarting.
const BAD_IN_A_ROW: u32 = 2;

#[derive(Debug)]
pub(super) struct Probes {
    asked: Time,
    latest: Option<Outcome>,
}

#[derive(Debug)]
enum Outcome {
    Good { at: Time },
    Bad { in_a_row: u32, fault: String },
}

impl Probes {
    pub(super) fn new(now: Time) -> Self {
        Self { asked: now, latest: None }
    }

    pub(super) fn end(&mut self, now: Time, fault: Option<String>) {
        let before = match self.latest {
            Some(Outcome::Bad { in_a_row, .. }) => in_a_row,
            _ => 0,
        };
        self.latest = Some(match fault {
            None => Outcome::Good { at: now },
            Some(fault) => Outcome::Bad { in_a_row: before.saturating_add(1), fault },
        });
    }

    pub(super) fn trouble(&self) -> Option<Reason> {
        match &self.latest {
            Some(Outcome::Bad { in_a_row: count @ BAD_IN_A_ROW.., fault }) => {
                Some(Reason::PROBE.with(format!("{count} probes in a row failed: {fault}")))
            }
            _ => None,
        }
    }

    pub(super) fn has_just_passed(&self, now: Time) -> bool {
        matches!(self.latest, Some(Outcome::Good { at }) if at == now)
    }

    pub(super) fn take_calm_turn(&mut self, now: Time) -> bool {
        self.take_turn(now, if self.was_good() { CALM_PERIOD } else { ALERT_PERIOD })
    }

    pub(super) fn take_alert_turn(&mut self, now: Time) -> bool {
        self.take_turn(now, ALERT_PERIOD)
    }

    /// Only a probe stands between the site and its release.
    pub(super) fn take_last_turn(&mut self, now: Time) -> bool {
        self.take_turn(now, if self.was_good() { Duration::ZERO } else { ALERT_PERIOD })
    }

    fn was_good(&self) -> bool {
        matches!(self.latest, Some(Outcome::Good { .. }))
    }

    fn take_turn(&mut self, now: Time, period: Duration) -> bool {
        let is_due = now - self.asked >= period;
        if is_due {
            self.asked = now;
        }
        is_due
    }
}
