//! A monitor's rules for one site: divert fast, release slowly.

use std::time::Duration;

use crate::meter::Meter;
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

/// Proposes changes of state. The ledger is the truth, so only [`Flip::follow`] makes one.
#[derive(Debug)]
pub struct Flip {
    trigger: Trigger,
    release: Release,
    /// The whole pool's requests, over the trigger's window and over the longest hold.
    recent: Meter,
    history: Meter,
    phase: Phase,
    backoff: u32,
}

impl Flip {
    /// Starts out direct.
    pub fn new(trigger: Trigger, release: Release) -> Self {
        Self {
            trigger,
            release,
            recent: Meter::new(trigger.window, SLOTS),
            history: Meter::new(release.after.saturating_mul(MAX_BACKOFF), SLOTS * MAX_BACKOFF),
            phase: Phase::Direct { released: None },
            backoff: 1,
        }
    }

    /// Counts traffic seen anywhere in the pool.
    pub fn count(&mut self, now: Time, sample: &Sample) {
        for meter in [&mut self.recent, &mut self.history] {
            meter.add(now, sample.from, sample.until, sample.traffic.requests as f64);
        }
    }

    /// Takes the state on record, whoever wrote it. A diversion is timed from when it is learnt of.
    pub fn follow(&mut self, now: Time, state: &SiteState) {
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

    /// The state that the site should now change to, if any.
    pub fn verdict(&self, now: Time) -> Option<SiteState> {
        match self.phase {
            Phase::Direct { .. } => self.triggered(now).map(SiteState::Diverted),
            Phase::Diverted { since } => self.may_release(now, since).then_some(SiteState::Direct),
        }
    }

    fn triggered(&self, now: Time) -> Option<Reason> {
        let Trigger { rate, window } = self.trigger;
        // Requests are whole, and only spreading them over slots makes fractions.
        let requests = self.recent.at_least(now, window).round();
        (requests > rate * window.as_secs_f64()).then_some(Reason::RATE)
    }

    fn may_release(&self, now: Time, diverted: Time) -> bool {
        let hold = self.hold();
        now - diverted >= hold
            && self.is_calm(now, hold)
            // A long average can hide a new crowd, which would divert the site again at once.
            && self.triggered(now).is_none()
    }

    /// No traffic at all is calm, even under a release rate of zero.
    fn is_calm(&self, now: Time, span: Duration) -> bool {
        let requests = self.history.at_most(now, span);
        requests == 0.0 || requests < self.release.rate * span.as_secs_f64()
    }

    fn hold(&self) -> Duration {
        self.release.after.saturating_mul(self.backoff)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Traffic;

    const TICK: Duration = Duration::from_millis(100);

    /// A site that diverts above 100 a second over 5 s, and is released under 20 over a minute.
    struct Site {
        flip: Flip,
        now: Time,
    }

    impl Site {
        fn new() -> Self {
            let trigger = Trigger { rate: 100.0, window: Duration::from_secs(5) };
            let release = Release { rate: 20.0, after: Duration::from_secs(60) };
            Self { flip: Flip::new(trigger, release), now: Time::START }
        }

        /// Sends `rate` requests a second until the state flips, and says after how many seconds.
        fn flips(&mut self, rate: u64, within_seconds: u32) -> Option<f64> {
            (1..=within_seconds * 10).find_map(|tick| {
                let (from, until) = (self.now, self.now + TICK);
                let traffic = Traffic { requests: rate / 10, bytes: 0 };
                self.now = until;
                self.flip
                    .count(until, &Sample { site: "a".parse().unwrap(), traffic, from, until });
                let state = self.flip.verdict(until)?;
                self.flip.follow(until, &state);
                Some(f64::from(tick) / 10.0)
            })
        }

        /// Diverts the site with a burst, and says for how many whole minutes it is then held.
        fn minutes_held(&mut self) -> f64 {
            assert_eq!(self.flips(6000, 1), Some(0.1));
            self.flips(0, 1000).unwrap() / 60.0
        }
    }

    #[test]
    fn traffic_at_the_trigger_rate_diverts_nothing() {
        assert_eq!(Site::new().flips(100, 600), None);
    }

    #[test]
    fn a_site_diverts_as_soon_as_the_window_holds_too_many_requests() {
        assert_eq!(Site::new().flips(110, 10), Some(4.6));
        assert_eq!(Site::new().flips(2000, 10), Some(0.3));
    }

    #[test]
    fn a_site_stays_diverted_between_the_two_rates() {
        let mut site = Site::new();
        site.flips(2000, 10).unwrap();
        assert_eq!(site.flips(30, 3600), None);
    }

    #[test]
    fn release_waits_until_the_average_is_low() {
        let mut site = Site::new();
        site.flips(2000, 10).unwrap();
        assert_eq!(site.flips(60, 300), None);
        // The last minute must hold under 1,200 requests, which is 20 s of the crowd.
        let released = site.flips(0, 60).unwrap();
        assert!((40.0..41.5).contains(&released), "{released}");
    }

    #[test]
    fn a_diversion_by_another_node_is_held_from_when_it_is_learnt_of() {
        let mut site = Site::new();
        assert_eq!(site.flips(0, 600), None);
        site.flip.follow(site.now, &SiteState::Diverted(Reason::SILENT));
        assert_eq!(site.flips(0, 600), Some(60.0));
    }

    #[test]
    fn a_new_crowd_blocks_a_release_that_the_average_would_allow() {
        let mut site = Site::new();
        site.flip.follow(site.now, &SiteState::Diverted(Reason::SILENT));
        assert_eq!(site.flips(0, 59), None);
        assert_eq!(site.flips(600, 1), None);
        assert_eq!(site.flips(0, 60), Some(4.2));
    }

    #[test]
    fn each_relapse_doubles_the_hold_up_to_eight_times_and_calm_resets_it() {
        let mut site = Site::new();
        assert_eq!([(); 5].map(|()| site.minutes_held()), [1.0, 2.0, 4.0, 8.0, 8.0]);
        assert_eq!(site.flips(0, 481), None);
        assert_eq!(site.minutes_held(), 1.0);
    }
}
