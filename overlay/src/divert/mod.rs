//! A monitor's rules for one site: divert fast, release slowly.

mod crowd;
mod health;
mod hot_set;
mod meter;
mod probes;
#[cfg(test)]
mod tests;
mod waiting;

use std::time::Duration;

use self::crowd::Crowd;
use self::health::Health;
pub use self::health::Vitals;
pub use self::hot_set::Hot;
use self::probes::Probes;
use crate::{Reason, Release, Sample, SiteState, Time, Trigger};

/// A site that keeps diverting again is held for up to this many times `after`.
const MAX_BACKOFF: u32 = 8;

/// A window's edge is known to one part in this many.
const SLOTS: u32 = 50;

#[derive(Clone, Copy, Debug)]
enum Phase {
    Direct { released: Option<Time> },
    Diverted { since: Time },
}

/// What a site needs now.
#[derive(Debug, PartialEq)]
pub(crate) enum Verdict {
    Change(SiteState),
    Probe,
}

/// Proposes changes of state. The ledger is the truth, so only [`Flip::follow`] makes one.
#[derive(Debug)]
pub(crate) struct Flip {
    after: Duration,
    crowd: Crowd,
    health: Health,
    probes: Probes,
    phase: Phase,
    backoff: u32,
    /// When the origin was last ill enough to divert the site.
    troubled: Time,
}

impl Flip {
    /// Starts out direct.
    pub(crate) fn new(now: Time, trigger: Trigger, release: Release) -> Self {
        Self {
            after: release.after,
            crowd: Crowd::new(trigger, release),
            health: Health::new(trigger),
            probes: Probes::new(now),
            phase: Phase::Direct { released: None },
            backoff: 1,
            troubled: now,
        }
    }

    /// Counts traffic seen anywhere in the pool.
    pub(crate) fn count(&mut self, now: Time, sample: &Sample) {
        self.crowd.count(now, sample);
    }

    pub(crate) fn handle_vitals(&mut self, now: Time, vitals: Vitals) {
        self.health.count(now, vitals);
    }

    /// `fault` is what was wrong with a [`Verdict::Probe`], if anything.
    pub(crate) fn handle_probe(&mut self, now: Time, fault: Option<String>) {
        self.probes.end(now, fault);
    }

    /// Takes the state on record, whoever wrote it. A diversion is timed from when it is learnt of.
    pub(crate) fn follow(&mut self, now: Time, state: &SiteState) {
        match (self.phase, state) {
            (Phase::Direct { released }, SiteState::Diverted(_)) => {
                let relapse = released.is_some_and(|released| now - released <= self.hold());
                self.backoff = if relapse { MAX_BACKOFF.min(self.backoff * 2) } else { 1 };
                self.phase = Phase::Diverted { since: now };
            }
            (Phase::Diverted { .. }, SiteState::Diverted(_)) => {
                self.phase = Phase::Diverted { since: now };
            }
            (Phase::Diverted { .. }, SiteState::Direct) => {
                self.phase = Phase::Direct { released: Some(now) };
            }
            (Phase::Direct { .. }, SiteState::Direct) => {}
        }
    }

    pub(crate) fn judge(&mut self, now: Time) -> Option<Verdict> {
        let trouble = self.trouble(now);
        if trouble.is_some() {
            self.troubled = now;
        }
        // A crowd comes first, since it is the likely cause of any trouble.
        let cause = self.crowd.excess(now).or(trouble);
        let wants_probe = match (self.phase, cause) {
            (Phase::Direct { .. }, Some(reason)) => return Some(divert(reason)),
            (Phase::Direct { .. }, None) => self.probes.take_calm_turn(now),
            // A long average can hide a new crowd, so no trigger may hold either.
            (Phase::Diverted { since }, None) if self.may_release(now, since) => {
                if self.probes.has_just_passed(now) {
                    return Some(Verdict::Change(SiteState::Direct));
                }
                self.probes.take_last_turn(now)
            }
            (Phase::Diverted { .. }, _) => self.probes.take_alert_turn(now),
        };
        wants_probe.then_some(Verdict::Probe)
    }

    fn trouble(&self, now: Time) -> Option<Reason> {
        self.health.trouble(now).or_else(|| self.probes.trouble())
    }

    /// An origin that wavers about a threshold is below it half of the time, so one good moment
    /// is not enough.
    fn may_release(&self, now: Time, diverted: Time) -> bool {
        let hold = self.hold();
        now - diverted >= hold && now - self.troubled >= self.after && self.crowd.is_gone(now, hold)
    }

    fn hold(&self) -> Duration {
        self.after.saturating_mul(self.backoff)
    }
}

fn divert(reason: Reason) -> Verdict {
    Verdict::Change(SiteState::Diverted(reason))
}
