//! A monitor's rules for one site: divert quickly, and return to direct slowly.

use std::time::Duration;

use super::crowd::Crowd;
use super::origin_health::{OriginHealth, OriginStats};
use super::probes::Probes;
use crate::protocol::divert::{DivertReason, SiteState};
use crate::reports::TrafficSample;
use crate::roster::{ReturnToDirect, Trigger};
use crate::time::Time;

/// A site that is diverted again and again is held for up to this many times `after`.
pub(super) const MAX_BACKOFF: u32 = 8;

/// The number of slots that a meter has for one window.
pub(super) const SLOTS: u32 = 50;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Direct { returned: Option<Time> },
    Diverted { since: Time },
}

/// What a site needs now.
#[derive(Debug, PartialEq)]
pub(super) enum MonitorAction {
    Change(SiteState),
    Probe,
}

/// Proposes changes of state. The ledger has the true state, so a change takes effect here only
/// through [`Self::set_state`].
#[derive(Debug)]
pub(super) struct SiteMonitor {
    after: Duration,
    crowd: Crowd,
    health: OriginHealth,
    probes: Probes,
    phase: Phase,
    backoff: u32,
    /// The last time that a trigger for the origin's health was met.
    last_origin_fault: Time,
}

impl SiteMonitor {
    /// Starts out direct.
    pub(super) fn new(now: Time, trigger: Trigger, return_rule: ReturnToDirect) -> Self {
        Self {
            after: return_rule.after,
            crowd: Crowd::new(trigger, return_rule),
            health: OriginHealth::new(trigger),
            probes: Probes::new(now),
            phase: Phase::Direct { returned: None },
            backoff: 1,
            last_origin_fault: now,
        }
    }

    /// Counts traffic seen anywhere in the pool.
    pub(super) fn count(&mut self, now: Time, sample: &TrafficSample) {
        self.crowd.count(now, sample);
    }

    pub(super) fn handle_origin_stats(&mut self, now: Time, stats: OriginStats) {
        self.health.count(now, stats);
    }

    /// Takes the result of a [`MonitorAction::Probe`]. `fault` is what went wrong, if anything.
    pub(super) fn handle_probe(&mut self, now: Time, fault: Option<String>) {
        self.probes.handle_result(now, fault);
    }

    /// Takes the state in the ledger, whichever node wrote it. A diversion is timed from this call.
    pub(super) fn set_state(&mut self, now: Time, state: &SiteState) {
        match (self.phase, state) {
            (Phase::Direct { returned }, SiteState::Diverted(_)) => {
                let is_relapse =
                    returned.is_some_and(|returned| now - returned <= self.hold_time());
                self.backoff = if is_relapse { MAX_BACKOFF.min(self.backoff * 2) } else { 1 };
                self.phase = Phase::Diverted { since: now };
            }
            (Phase::Diverted { .. }, SiteState::Diverted(_)) => {
                self.phase = Phase::Diverted { since: now };
            }
            (Phase::Diverted { .. }, SiteState::Direct) => {
                self.phase = Phase::Direct { returned: Some(now) };
            }
            (Phase::Direct { .. }, SiteState::Direct) => {}
        }
    }

    pub(super) fn check(&mut self, now: Time) -> Option<MonitorAction> {
        let origin_fault = self.origin_fault(now);
        if origin_fault.is_some() {
            self.last_origin_fault = now;
        }
        // A crowd is named first, since it is the likely cause of any fault at the origin.
        let cause = self.crowd.excess(now).or(origin_fault);
        let wants_probe = match (self.phase, cause) {
            (Phase::Direct { .. }, Some(reason)) => return Some(divert(reason)),
            (Phase::Direct { .. }, None) => self.probes.poll_while_direct(now),
            // A long average can hide a new crowd, so a return also needs every trigger to be
            // clear.
            (Phase::Diverted { since }, None) if self.may_return_to_direct(now, since) => {
                if self.probes.has_just_passed(now) {
                    return Some(MonitorAction::Change(SiteState::Direct));
                }
                self.probes.poll_before_return(now)
            }
            (Phase::Diverted { .. }, _) => self.probes.poll_while_diverted(now),
        };
        wants_probe.then_some(MonitorAction::Probe)
    }

    /// Each condition for a return to direct that is not met yet. The texts follow "it waits for".
    pub(super) fn return_waits_for(&self, now: Time) -> Vec<String> {
        let Phase::Diverted { since } = self.phase else { return Vec::new() };
        let (hold_time, mut unmet) = (self.hold_time(), Vec::new());

        // A fault from before the diversion stops counting before the hold time ends.
        let healthy_at =
            if self.last_origin_fault > since { self.last_origin_fault + self.after } else { now };
        if let Some(fault) = self.origin_fault(now) {
            unmet.push(format!("the origin to recover ({})", fault.detail.unwrap_or_default()));
        } else if healthy_at > now {
            let left = format_duration(healthy_at - now);
            unmet.push(format!("the origin to stay well for {left} more"));
        }
        let hold = format_duration(hold_time);
        if let Some(excess) = self.crowd.excess(now) {
            unmet.push(format!("the crowd to leave ({})", excess.detail.unwrap_or_default()));
        } else if let Some((average, limit)) = self.crowd.above_return_threshold(now, hold_time) {
            unmet.push(format!("the average over {hold} to fall under {limit} (it is {average})"));
        }
        if since + hold_time > now.max(healthy_at) {
            let relapse = if self.backoff > 1 { " after a relapse" } else { "" };
            let left = format_duration(since + hold_time - now);
            unmet.push(format!("{left} more, since a diversion{relapse} lasts at least {hold}"));
        }
        if unmet.is_empty() {
            unmet.push("the origin to pass a probe".into());
        }
        unmet
    }

    fn origin_fault(&self, now: Time) -> Option<DivertReason> {
        self.health.fault(now).or_else(|| self.probes.fault())
    }

    /// The origin must stay healthy for all of `after`. An origin that hovers around a threshold
    /// looks healthy half of the time.
    fn may_return_to_direct(&self, now: Time, diverted: Time) -> bool {
        let hold_time = self.hold_time();
        now - diverted >= hold_time
            && now - self.last_origin_fault >= self.after
            && self.crowd.is_gone(now, hold_time)
    }

    fn hold_time(&self) -> Duration {
        self.after.saturating_mul(self.backoff)
    }
}

fn divert(reason: DivertReason) -> MonitorAction {
    MonitorAction::Change(SiteState::Diverted(reason))
}

/// Rounds up, so that the operator is never told too short a wait.
fn format_duration(duration: Duration) -> String {
    match duration.as_millis().div_ceil(1000) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds => format!("{} min", seconds.div_ceil(60)),
    }
}
