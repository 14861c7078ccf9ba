use std::time::Duration;

use super::monitor::{MonitorAction, SiteMonitor};
use super::origin_health::OriginStats;
use crate::protocol::divert::{DivertReason, SiteState};
use crate::protocol::reports::Traffic;
use crate::reports::TrafficSample;
use crate::roster::{ReturnToDirect, Trigger};
use crate::time::Time;

const TICK: Duration = Duration::from_millis(100);

/// A site with the default triggers and 8 Mbit/s of bandwidth. It returns to direct under 20
/// requests a second over a minute.
struct Site {
    monitor: SiteMonitor,
    now: Time,
    /// The bytes that each tick counts.
    bytes: u64,
    stats: OriginStats,
    answers_probes: bool,
    /// The seconds at which the origin was probed.
    probes: Vec<f64>,
    /// The reason for the latest diversion, with its detail.
    reason: String,
}

impl Site {
    fn new() -> Self {
        Self::with(Trigger { bandwidth: Some(1_000_000), ..Trigger::default() })
    }

    fn with(trigger: Trigger) -> Self {
        let return_rule = ReturnToDirect { rate: 20.0, after: Duration::from_secs(60) };
        Self {
            monitor: SiteMonitor::new(Time::START, trigger, return_rule),
            now: Time::START,
            bytes: 0,
            stats: OriginStats::default(),
            answers_probes: true,
            probes: Vec::new(),
            reason: String::new(),
        }
    }

    /// Sends `rate` requests a second until the state changes, and returns the seconds that took.
    fn changes_after(&mut self, rate: u64, within_seconds: u32) -> Option<f64> {
        let tick = (1..=within_seconds * 10).find(|_| self.tick(rate / 10))?;
        Some(f64::from(tick) / 10.0)
    }

    fn tick(&mut self, requests: u64) -> bool {
        let (from, now) = (self.now, self.now + TICK);
        let traffic = Traffic { requests, bytes: self.bytes };
        self.now = now;
        self.monitor
            .count(now, &TrafficSample { site: "a".parse().unwrap(), traffic, from, until: now });
        self.monitor.handle_origin_stats(now, self.stats);
        let mut action = self.monitor.check(now);
        if action == Some(MonitorAction::Probe) {
            self.probes.push((now - Time::START).as_secs_f64());
            self.monitor.handle_probe(now, (!self.answers_probes).then(|| "refused".into()));
            action = self.monitor.check(now);
        }
        let Some(MonitorAction::Change(state)) = action else { return false };
        if let SiteState::Diverted(reason) = &state {
            self.reason = reason.to_string();
        }
        self.monitor.set_state(now, &state);
        true
    }

    /// Runs one tick with `stats`, and returns whether the state changed.
    fn tick_with(&mut self, stats: OriginStats) -> bool {
        let before = std::mem::replace(&mut self.stats, stats);
        let changed = self.tick(0);
        self.stats = before;
        changed
    }

    /// Diverts the site with a burst, and returns the minutes for which it stays diverted.
    fn minutes_held(&mut self) -> f64 {
        assert_eq!(self.changes_after(6000, 1), Some(0.1));
        self.changes_after(0, 1000).unwrap() / 60.0
    }
}

fn failing(errors: u64, answers: u64) -> OriginStats {
    OriginStats { answers, errors, ..OriginStats::default() }
}

fn slow(slow: u64, timed: u64) -> OriginStats {
    OriginStats { answers: timed, timed, slow, ..OriginStats::default() }
}

fn waiting(requests: u32) -> OriginStats {
    OriginStats { waited: TICK * requests, ..OriginStats::default() }
}

#[test]
fn a_site_that_stays_at_every_threshold_is_not_diverted() {
    let mut site = Site::new();
    site.bytes = 100_000;
    site.stats = OriginStats { answers: 2, errors: 1, timed: 2, slow: 1, waited: TICK * 32 };
    assert_eq!(site.changes_after(100, 600), None);
}

#[test]
fn a_site_diverts_as_soon_as_the_window_holds_too_many_requests() {
    assert_eq!(Site::new().changes_after(110, 10), Some(4.6));
    let mut site = Site::new();
    assert_eq!(site.changes_after(2000, 10), Some(0.3));
    assert_eq!(site.reason, "rate: 120.0 requests/s over 5s, above 100");
}

#[test]
fn a_few_large_downloads_divert_and_hold_until_a_quarter_of_the_bandwidth() {
    let mut site = Site::new();
    site.bytes = 300_000;
    assert_eq!(site.changes_after(0, 10), Some(1.7));
    assert_eq!(site.reason, "bandwidth: 8.16 Mbit/s over 5s, above 8");
    site.bytes = 26_000;
    assert_eq!(site.changes_after(0, 600), None);
    site.bytes = 20_000;
    assert!(site.changes_after(0, 60).is_some());
}

#[test]
fn errors_and_slow_answers_divert_only_from_five_samples() {
    for (kind, reason) in [
        (failing as fn(u64, u64) -> OriginStats, "error_ratio: 4 of 5 requests failed in 5s"),
        (slow, "latency: 4 of 5 answers in 5s took over 2s"),
    ] {
        let mut site = Site::new();
        assert!(!site.tick_with(kind(4, 4)));
        assert_eq!(site.changes_after(0, 6), None);
        assert!(!site.tick_with(kind(4, 4)));
        assert!(site.tick_with(kind(0, 1)));
        assert_eq!(site.reason, reason);
    }
}

#[test]
fn a_lasting_backlog_diverts_and_a_short_one_does_not() {
    let mut site = Site::new();
    assert!(!site.tick_with(waiting(500)));
    assert_eq!(site.changes_after(0, 6), None);
    site.stats = waiting(100);
    assert_eq!(site.changes_after(0, 10), Some(1.7));
    assert_eq!(site.reason, "in_flight: 34.0 requests waiting over 5s, above 32");
}

#[test]
fn a_trigger_that_is_off_diverts_nothing() {
    let off = Trigger { latency: None, error_ratio: None, in_flight: None, ..Trigger::default() };
    let mut site = Site::with(off);
    site.bytes = u64::MAX;
    site.stats = OriginStats { answers: 9, errors: 9, timed: 9, slow: 9, waited: TICK * 999 };
    assert_eq!(site.changes_after(0, 60), None);
}

#[test]
fn probes_speed_up_after_a_failure_and_a_second_failure_diverts() {
    let mut site = Site::new();
    assert_eq!(site.changes_after(0, 15), None);
    site.answers_probes = false;
    assert_eq!(site.changes_after(0, 8), None);
    site.answers_probes = true;
    assert_eq!(site.changes_after(0, 7), None);
    site.answers_probes = false;
    assert_eq!(site.changes_after(0, 10), Some(6.0));
    assert_eq!(site.reason, "probe: 2 probes in a row failed: refused");
    assert_eq!(site.changes_after(0, 4), None);
    assert_eq!(site.probes, [2.0, 12.0, 22.0, 24.0, 34.0, 36.0, 38.0, 40.0]);
}

#[test]
fn no_site_returns_to_an_origin_that_has_just_begun_to_fail() {
    let mut site = Site::new();
    assert_eq!(site.changes_after(2000, 10), Some(0.3));
    assert_eq!(site.changes_after(0, 59), None);
    site.answers_probes = false;
    assert_eq!(site.changes_after(0, 600), None);
    site.answers_probes = true;
    let returned = site.changes_after(0, 600).unwrap();
    assert!((60.0..=62.0).contains(&returned), "{returned}");
}

#[test]
fn an_origin_that_wavers_about_a_threshold_is_diverted_once() {
    let mut site = Site::new();
    assert!(site.tick_with(failing(6, 10)));
    for errors in [4, 6].repeat(50) {
        site.stats = failing(errors, 10);
        assert_eq!(site.changes_after(0, 20), None);
    }
}

#[test]
fn a_site_stays_diverted_between_the_two_rates() {
    let mut site = Site::new();
    site.changes_after(2000, 10).unwrap();
    assert_eq!(site.changes_after(30, 3600), None);
}

#[test]
fn a_return_to_direct_waits_until_the_average_is_low() {
    let mut site = Site::new();
    site.changes_after(2000, 10).unwrap();
    assert_eq!(site.changes_after(60, 300), None);
    // The last minute must hold under 1,200 requests, which is 20 s of the crowd.
    let returned = site.changes_after(0, 60).unwrap();
    assert!((40.0..41.5).contains(&returned), "{returned}");
}

#[test]
fn a_diversion_by_another_node_is_held_from_when_it_is_learnt_of() {
    let mut site = Site::new();
    assert_eq!(site.changes_after(0, 600), None);
    site.monitor.set_state(site.now, &SiteState::Diverted(DivertReason::SILENT));
    assert_eq!(site.changes_after(0, 600), Some(60.0));
}

#[test]
fn a_new_crowd_blocks_a_return_that_the_average_would_allow() {
    let mut site = Site::new();
    site.monitor.set_state(site.now, &SiteState::Diverted(DivertReason::SILENT));
    assert_eq!(site.changes_after(0, 59), None);
    assert_eq!(site.changes_after(600, 1), None);
    assert_eq!(site.changes_after(0, 60), Some(4.2));
}

#[test]
fn each_relapse_doubles_the_hold_up_to_eight_times_and_calm_resets_it() {
    let mut site = Site::new();
    assert_eq!([(); 5].map(|()| site.minutes_held()), [1.0, 2.0, 4.0, 8.0, 8.0]);
    assert_eq!(site.changes_after(0, 481), None);
    assert_eq!(site.minutes_held(), 1.0);
}

#[test]
fn the_monitor_says_which_conditions_for_a_return_are_not_met() {
    let mut site = Site::new();
    let waits = |site: &Site| site.monitor.return_waits_for(site.now).join("; ");
    assert_eq!(waits(&site), "");
    site.changes_after(2000, 10).unwrap();
    assert_eq!(
        waits(&site),
        "the crowd to leave (120.0 requests/s over 5s, above 100); \
         60 s more, since a diversion lasts at least 60 s"
    );
    site.bytes = 50_000;
    site.changes_after(30, 120);
    assert!(
        waits(&site).starts_with("the average over 60 s to fall under 20 requests/s (it is 30.")
    );
    site.changes_after(0, 120);
    assert!(waits(&site).starts_with("the average over 60 s to fall under 2 Mbit/s (it is 4."));

    (site.bytes, site.answers_probes) = (0, false);
    site.changes_after(0, 120);
    assert_eq!(waits(&site), "the origin to recover (60 probes in a row failed: refused)");
    site.answers_probes = true;
    site.changes_after(0, 22);
    assert_eq!(waits(&site), "the origin to stay well for 40 s more");

    site.changes_after(0, 60).unwrap();
    site.changes_after(2000, 10).unwrap();
    site.changes_after(0, 20);
    assert_eq!(waits(&site), "100 s more, since a diversion after a relapse lasts at least 2 min");
}
