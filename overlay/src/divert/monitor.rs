//! A monitor's rules for one site: divert fast, release slowly.

use std::time::Duration;

use super::crowd::Crowd;
use super::origin_health::{OriginHealth, OriginStats};
use super::probes::Probes;
use crate::protocol::divert::{DivertReason, SiteState};
use crate::reports::TrafficSample;
use crate::roster::{ReturnToDirect, Trigger};
use crate::time::Time;

/// A site that keeps diverting again is held for up to this many times `after`.
pub(super) const MAX_BACKOFF: u32 = 8;

/// A window's edge is known to one part in this many.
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

/// Proposes changes of state. The ledger is the truth, so only [`SiteMonitor::set_state`] makes one.
#[derive(Debug)]
pub(super) struct SiteMonitor {
    after: Duration,
    crowd: Crowd,
    health: OriginHealth,
    probes: Probes,
    phase: Phase,
    backoff: u32,
    /// When the origin was last ill enough to divert the site.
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

    /// `fault` is what was wrong with a [`MonitorAction::Probe`], if anything.
    pub(super) fn handle_probe(&mut self, now: Time, fault: Option<String>) {
        self.probes.handle_result(now, fault);
    }

    /// Takes the state on record, whoever wrote it. A diversion is timed from when it is learnt of.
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
        // A crowd comes first, since it is the likely cause of any trouble.
        let cause = self.crowd.excess(now).or(origin_fault);
        let wants_probe = match (self.phase, cause) {
            (Phase::Direct { .. }, Some(reason)) => return Some(divert(reason)),
            (Phase::Direct { .. }, None) => self.probes.poll_while_direct(now),
            // A long average can hide a new crowd, so no trigger may hold either.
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

    /// Each condition of a release that does not hold yet, to follow "it waits for".
    pub(super) fn return_waits_for(&self, now: Time) -> Vec<String> {
        let Phase::Diverted { since } = self.phase else { return Vec::new() };
        let (hold_time, mut unmet) = (self.hold_time(), Vec::new());

        // Trouble from before the diversion never outlasts the hold.
        let healthy_at =
            if self.last_origin_fault > since { self.last_origin_fault + self.after } else { now };
        if let Some(origin_fault) = self.origin_fault(now) {
            unmet.push(format!(
                "the origin to recover ({})",
                origin_fault.detail.unwrap_or_default()
            ));
        } else if healthy_at > now {
            unmet.push(format!(
                "the origin to stay well for {} more",
                format_duration(healthy_at - now)
            ));
        }
        if let Some(excess) = self.crowd.excess(now) {
            unmet.push(format!("the crowd to leave ({})", excess.detail.unwrap_or_default()));
        } else {
            unmet.extend(self.crowd.above_return_threshold(now, hold_time).map(
                |(average, limit)| {
                    format!(
                        "the average over {} to fall under {limit} (it is {average})",
                        format_duration(hold_time)
                    )
                },
            ));
        }
        if since + hold_time > now.max(healthy_at) {
            let reason = if self.backoff > 1 { " after a relapse" } else { "" };
            let left = format_duration(since + hold_time - now);
            unmet.push(format!(
                "{left} more, since a diversion{reason} lasts at least {}",
                format_duration(hold_time)
            ));
        }
        if unmet.is_empty() {
            unmet.push("the origin to pass a probe".into());
        }
        unmet
    }

    fn origin_fault(&self, now: Time) -> Option<DivertReason> {
        self.health.fault(now).or_else(|| self.probes.fault())
    }

    /// An origin that wavers about a threshold is below it half of the time, so one good moment
    /// is not enough.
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

/// Rounded up, so that nothing is promised too soon.
fn format_duration(duration: Duration) -> String {
    match duration.as_millis().div_ceil(1000) {
        seconds @ ..120 => format!("{seconds} s"),
        seconds => format!("{} min", seconds.div_ceil(60)),
    }
}
