//! When a monitor probes its origin, and when failed probes divert the site.

use std::time::Duration;

use crate::protocol::divert::DivertReason;
use crate::time::Time;

const DIRECT_PERIOD: Duration = Duration::from_secs(10);

/// The period while the site is diverted, after a failed probe, and before the first probe.
const ALERT_PERIOD: Duration = Duration::from_secs(2);

/// A single failed probe may only mean that the web server is restarting.
const FAILURES_TO_DIVERT: u32 = 2;

#[derive(Debug)]
pub(super) struct Probes {
    asked: Time,
    latest: Option<ProbeResult>,
}

#[derive(Debug)]
enum ProbeResult {
    Good { at: Time },
    Bad { in_a_row: u32, fault: String },
}

impl Probes {
    pub(super) fn new(now: Time) -> Self {
        Self { asked: now, latest: None }
    }

    pub(super) fn handle_result(&mut self, now: Time, fault: Option<String>) {
        let before = match self.latest {
            Some(ProbeResult::Bad { in_a_row, .. }) => in_a_row,
            _ => 0,
        };
        self.latest = Some(match fault {
            None => ProbeResult::Good { at: now },
            Some(fault) => ProbeResult::Bad { in_a_row: before.saturating_add(1), fault },
        });
    }

    pub(super) fn fault(&self) -> Option<DivertReason> {
        match &self.latest {
            Some(ProbeResult::Bad { in_a_row: count @ FAILURES_TO_DIVERT.., fault }) => {
                Some(DivertReason::PROBE.with(format!("{count} probes in a row failed: {fault}")))
            }
            _ => None,
        }
    }

    pub(super) fn has_just_passed(&self, now: Time) -> bool {
        matches!(self.latest, Some(ProbeResult::Good { at }) if at == now)
    }

    pub(super) fn poll_while_direct(&mut self, now: Time) -> bool {
        self.poll(now, if self.was_good() { DIRECT_PERIOD } else { ALERT_PERIOD })
    }

    pub(super) fn poll_while_diverted(&mut self, now: Time) -> bool {
        self.poll(now, ALERT_PERIOD)
    }

    /// For when a passed probe is the last condition for a return to direct.
    pub(super) fn poll_before_return(&mut self, now: Time) -> bool {
        self.poll(now, if self.was_good() { Duration::ZERO } else { ALERT_PERIOD })
    }

    fn was_good(&self) -> bool {
        matches!(self.latest, Some(ProbeResult::Good { .. }))
    }

    /// Returns whether to probe now.
    fn poll(&mut self, now: Time, period: Duration) -> bool {
        let is_due = now - self.asked >= period;
        if is_due {
            self.asked = now;
        }
        is_due
    }
}
