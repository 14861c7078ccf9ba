use super::*;
use crate::Traffic;

const TICK: Duration = Duration::from_millis(100);

/// A site with the default triggers and 8 Mbit/s of bandwidth, released under 20 requests a second
/// over a minute.
struct Site {
    flip: Flip,
    now: Time,
    /// What each tick brings, besides the requests.
    bytes: u64,
    vitals: Vitals,
    answers_probes: bool,
    /// The seconds at which it was probed.
    probes: Vec<f64>,
    /// Its latest reason, with the figure.
    why: String,
}

impl Site {
    fn new() -> Self {
        Self::with(Trigger { bandwidth: Some(1_000_000), ..Trigger::default() })
    }

    fn with(trigger: Trigger) -> Self {
        let release = Release { rate: 20.0, after: Duration::from_secs(60) };
        Self {
            flip: Flip::new(Time::START, trigger, release),
            now: Time::START,
            bytes: 0,
            vitals: Vitals::default(),
            answers_probes: true,
            probes: Vec::new(),
            why: String::new(),
        }
    }

    /// Sends `rate` requests a second until the state flips, and says after how many seconds.
    fn flips(&mut self, rate: u64, within_seconds: u32) -> Option<f64> {
        let tick = (1..=within_seconds * 10).find(|_| self.tick(rate / 10))?;
        Some(f64::from(tick) / 10.0)
    }

    fn tick(&mut self, requests: u64) -> bool {
        let (from, now) = (self.now, self.now + TICK);
        let traffic = Traffic { requests, bytes: self.bytes };
        self.now = now;
        self.flip.count(now, &Sample { site: "a".parse().unwrap(), traffic, from, until: now });
        self.flip.handle_vitals(now, self.vitals);
        let mut verdict = self.flip.judge(now);
        if verdict == Some(Verdict::Probe) {
            self.probes.push((now - Time::START).as_secs_f64());
            self.flip.handle_probe(now, (!self.answers_probes).then(|| "refused".into()));
            verdict = self.flip.judge(now);
        }
        let Some(Verdict::Change(state)) = verdict else { return false };
        if let SiteState::Diverted(reason) = &state {
            self.why = reason.to_string();
        }
        self.flip.follow(now, &state);
        true
    }

    /// One tick with these vitals, and whether it flips the site.
    fn meets(&mut self, vitals: Vitals) -> bool {
        let before = std::mem::replace(&mut self.vitals, vitals);
        let flipped = self.tick(0);
        self.vitals = before;
        flipped
    }

    /// Diverts the site with a burst, and says for how many whole minutes it is then held.
    fn minutes_held(&mut self) -> f64 {
        assert_eq!(self.flips(6000, 1), Some(0.1));
        self.flips(0, 1000).unwrap() / 60.0
    }
}

fn failing(errors: u64, answers: u64) -> Vitals {
    Vitals { answers, errors, ..Vitals::default() }
}

fn slow(slow: u64, timed: u64) -> Vitals {
    Vitals { answers: timed, timed, slow, ..Vitals::default() }
}

fn waiting(requests: u32) -> Vitals {
    Vitals { waited: TICK * requests, ..Vitals::default() }
}

#[test]
fn a_site_that_stays_at_every_threshold_is_not_diverted() {
    let mut site = Site::new();
    site.bytes = 100_000;
    site.vitals = Vitals { answers: 2, errors: 1, timed: 2, slow: 1, waited: TICK * 32 };
    assert_eq!(site.flips(100, 600), None);
}

#[test]
fn a_site_diverts_as_soon_as_the_window_holds_too_many_requests() {
    assert_eq!(Site::new().flips(110, 10), Some(4.6));
    let mut site = Site::new();
    assert_eq!(site.flips(2000, 10), Some(0.3));
    assert_eq!(site.why, "rate: 120.0 requests/s over 5s, above 100");
}

#[test]
fn a_few_large_downloads_divert_and_hold_until_a_quarter_of_the_bandwidth() {
    let mut site = Site::new();
    site.bytes = 300_000;
    assert_eq!(site.flips(0, 10), Some(1.7));
    assert_eq!(site.why, "bandwidth: 8.16 Mbit/s over 5s, above 8");
    site.bytes = 26_000;
    assert_eq!(site.flips(0, 600), None);
    site.bytes = 20_000;
    assert!(site.flips(0, 60).is_some());
}

#[test]
fn errors_and_slow_answers_divert_only_from_five_samples() {
    for (kind, why) in [
        (failing as fn(u64, u64) -> Vitals, "error_ratio: 4 of 5 requests failed in 5s"),
        (slow, "latency: 4 of 5 answers in 5s took over 2s"),
    ] {
        let mut site = Site::new();
        assert!(!site.meets(kind(4, 4)));
        assert_eq!(site.flips(0, 6), None);
        assert!(!site.meets(kind(4, 4)));
        assert!(site.meets(kind(0, 1)));
        assert_eq!(site.why, why);
    }
}

#[test]
fn a_lasting_backlog_diverts_and_a_short_one_does_not() {
    let mut site = Site::new();
    assert!(!site.meets(waiting(500)));
    assert_eq!(site.flips(0, 6), None);
    site.vitals = waiting(100);
    assert_eq!(site.flips(0, 10), Some(1.7));
    assert_eq!(site.why, "in_flight: 34.0 requests waiting over 5s, above 32");
}

#[test]
fn a_trigger_that_is_off_diverts_nothing() {
    let off = Trigger { latency: None, error_ratio: None, in_flight: None, ..Trigger::default() };
    let mut site = Site::with(off);
    site.bytes = u64::MAX;
    site.vitals = Vitals { answers: 9, errors: 9, timed: 9, slow: 9, waited: TICK * 999 };
    assert_eq!(site.flips(0, 60), None);
}

#[test]
fn probes_hurry_after_a_bad_one_and_the_second_diverts() {
    let mut site = Site::new();
    assert_eq!(site.flips(0, 15), None);
    site.answers_probes = false;
    assert_eq!(site.flips(0, 8), None);
    site.answers_probes = true;
    assert_eq!(site.flips(0, 7), None);
    site.answers_probes = false;
    assert_eq!(site.flips(0, 10), Some(6.0));
    assert_eq!(site.why, "probe: 2 probes in a row failed: refused");
    assert_eq!(site.flips(0, 4), None);
    assert_eq!(site.probes, [2.0, 12.0, 22.0, 24.0, 34.0, 36.0, 38.0, 40.0]);
}

#[test]
fn no_site_is_released_onto_an_origin_that_has_just_fallen_ill() {
    let mut site = Site::new();
    assert_eq!(site.flips(2000, 10), Some(0.3));
    assert_eq!(site.flips(0, 59), None);
    site.answers_probes = false;
    assert_eq!(site.flips(0, 600), None);
    site.answers_probes = true;
    let released = site.flips(0, 600).unwrap();
    assert!((60.0..=62.0).contains(&released), "{released}");
}

#[test]
fn an_origin_that_wavers_about_a_threshold_is_diverted_once() {
    let mut site = Site::new();
    assert!(site.meets(failing(6, 10)));
    for errors in [4, 6].repeat(50) {
        site.vitals = failing(errors, 10);
        assert_eq!(site.flips(0, 20), None);
    }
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

#[test]
fn a_release_says_which_of_its_conditions_do_not_hold() {
    let mut site = Site::new();
    let waits = |site: &Site| site.flip.release_waits_for(site.now).join("; ");
    assert_eq!(waits(&site), "");
    site.flips(2000, 10).unwrap();
    assert_eq!(
        waits(&site),
        "the crowd to leave (120.0 requests/s over 5s, above 100); \
         60 s more, since a diversion lasts at least 60 s"
    );
    site.bytes = 50_000;
    site.flips(30, 120);
    assert!(
        waits(&site).starts_with("the average over 60 s to fall under 20 requests/s (it is 30.")
    );
    site.flips(0, 120);
    assert!(waits(&site).starts_with("the average over 60 s to fall under 2 Mbit/s (it is 4."));

    (site.bytes, site.answers_probes) = (0, false);
    site.flips(0, 120);
    assert_eq!(waits(&site), "the origin to recover (60 probes in a row failed: refused)");
    site.answers_probes = true;
    site.flips(0, 22);
    assert_eq!(waits(&site), "the origin to stay well for 40 s more");

    site.flips(0, 60).unwrap();
    site.flips(2000, 10).unwrap();
    site.flips(0, 20);
    assert_eq!(waits(&site), "100 s more, since a diversion after a relapse lasts at least 2 min");
}
