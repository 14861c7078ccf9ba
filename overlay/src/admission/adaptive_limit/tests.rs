//! The limit against model origins, on virtual time, with more demand than any of them can meet.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

const CEILING: u32 = 32;
const STEP: f64 = 0.002;
const STEPS_PER_SAMPLE: u32 = 100;

/// The successes and the failures a second, at a time in seconds and with so many requests at once.
type Model = fn(f64, f64) -> (f64, f64);

struct Run {
    /// For each second: the successes, the failures and the limit.
    seconds: Vec<(u32, u32, u32)>,
    /// For each second, the most successes that any limit would have given.
    best: Vec<f64>,
}

/// Answers come at random, at the model's rate.
fn run(seed: u64, seconds: u32, model: Model) -> Run {
    let (mut limit, mut rng) =
        (AdaptiveLimit::new(CEILING, CEILING), ChaCha8Rng::seed_from_u64(seed));
    let (mut run, mut in_flight) = (Run { seconds: Vec::new(), best: Vec::new() }, 0);
    for second in (0..seconds).map(f64::from) {
        let (mut successes, mut failures) = (0, 0);
        for _ in 0..5 {
            let mut sample = Sample {
                span: Duration::from_millis(200),
                is_saturated: true,
                ..Sample::default()
            };
            for _ in 0..STEPS_PER_SAMPLE {
                in_flight = in_flight.max(limit.limit());
                sample.peak = sample.peak.max(in_flight);
                let rates = model(second, in_flight.into());
                let [good, bad] =
                    [rates.0, rates.1].map(|rate| u32::from(rng.random_bool(rate * STEP)));
                in_flight = in_flight.saturating_sub(good + bad);
                (sample.successes, sample.failures) =
                    (sample.successes + good, sample.failures + bad);
            }
            limit.handle_sample(sample);
            (successes, failures) = (successes + sample.successes, failures + sample.failures);
        }
        run.seconds.push((successes, failures, limit.limit()));
        run.best.push((1..=CEILING).map(|it| model(second, it.into()).0).fold(0.0, f64::max));
    }
    run
}

impl Run {
    /// The successes from this second on, as a share of the best.
    fn share(&self, from: usize) -> f64 {
        let successes: u32 = self.seconds[from..].iter().map(|second| second.0).sum();
        f64::from(successes) / self.best[from..].iter().sum::<f64>()
    }

    fn failure_share(&self, from: usize) -> f64 {
        let sum = |count: fn(&(u32, u32, u32)) -> u32| {
            self.seconds[from..].iter().map(count).sum::<u32>()
        };
        f64::from(sum(|it| it.1)) / f64::from(sum(|it| it.0 + it.1))
    }

    fn median_limit(&self, from: usize) -> u32 {
        let mut limits = Vec::from_iter(self.seconds[from..].iter().map(|second| second.2));
        limits.sort_unstable();
        limits[limits.len() / 2]
    }
}

fn workers(count: f64, page_time: f64, at_once: f64) -> (f64, f64) {
    (at_once.min(count) / page_time, 0.0)
}

fn thrashing(knee: f64, at_once: f64) -> (f64, f64) {
    (at_once / 0.1 / (at_once / knee).max(1.0).powi(2), 0.0)
}

/// Each request waits 100 ms for the network and needs 25 ms of one CPU, so there is no sharp knee.
fn one_cpu(at_once: f64) -> (f64, f64) {
    let idle = (1..=at_once as u32).fold(1.0, |idle, n| 4.0 * idle / (f64::from(n) + 4.0 * idle));
    (40.0 * (1.0 - idle), 0.0)
}

/// Runs ten minutes on each of a few seeds.
fn runs(model: Model) -> impl Iterator<Item = Run> {
    (0..8).map(move |seed| run(seed, 600, model))
}

/// Checks the share of the best, from the time that a first descent takes.
#[track_caller]
fn assert_reaches(share: f64, models: &[Model]) {
    for (index, &model) in models.iter().enumerate() {
        let shares = Vec::from_iter(runs(model).map(|run| run.share(25)));
        assert!(shares.iter().all(|&it| it >= share), "model {index}: {shares:.3?}");
    }
}

#[test]
fn an_origin_that_thrashes_gives_most_of_its_best() {
    assert_reaches(
        0.8,
        &[
            |_, n| thrashing(3.0, n),
            |_, n| thrashing(6.0, n),
            |_, n| thrashing(11.0, n),
            |_, n| thrashing(20.0, n),
        ],
    );
}

#[test]
fn a_healthy_origin_is_not_held_back_by_being_measured() {
    assert_reaches(
        0.95,
        &[
            |_, n| workers(99.0, 0.5, n),
            |_, n| workers(24.0, 0.5, n),
            |_, n| workers(4.0, 0.1, n),
            |_, n| workers(1.0, 0.05, n),
            |_, n| workers(5.0, 0.5, n),
            |_, n| one_cpu(n),
        ],
    );
}

#[test]
fn the_limit_does_not_drift_up_in_an_hour_of_overload() {
    let origins: [(Model, _); 2] =
        [(|_, n| thrashing(6.0, n), 5..=7), (|_, n| workers(4.0, 0.1, n), 4..=16)];
    for (model, wanted) in origins {
        let limits = [0, 1, 2, 3].map(|seed| run(seed, 3600, model).median_limit(3000));
        assert!(limits.iter().all(|limit| wanted.contains(limit)), "{limits:?}");
    }
}

#[test]
fn under_mild_overload_the_limit_stays_near_the_knee_however_high_the_ceiling() {
    // Answers are steady here, and the queue stands in one period of three.
    let mut limit = AdaptiveLimit::new(10_000, 8);
    for period in 0..20_000 {
        let (span, peak) = (Duration::from_millis(200), limit.limit());
        let (successes, is_saturated) = (2 * peak.min(4), period % 3 == 0);
        limit.handle_sample(Sample { span, successes, failures: 0, peak, is_saturated });
        assert!(limit.limit() <= 18, "{} in period {period}", limit.limit());
    }
}

#[test]
fn a_change_in_the_mix_of_pages_is_not_taken_for_one_in_capacity() {
    assert_reaches(0.9, &[|t, n| workers(99.0, if t % 20.0 < 10.0 { 0.1 } else { 1.0 }, n)]);
}

#[test]
fn nothing_is_tried_while_no_request_waits() {
    let mut limit = AdaptiveLimit::new(CEILING, CEILING);
    for _ in 0..10_000 {
        let span = Duration::from_millis(200);
        limit.handle_sample(Sample {
            span,
            successes: 50,
            failures: 1,
            peak: 20,
            is_saturated: false,
        });
        assert_eq!(limit.limit(), CEILING);
    }
}

#[test]
fn the_limit_falls_to_where_the_origin_stops_shedding_load() {
    for run in runs(|_, n| (n.min(5.0) / 0.1, (n - 5.0).max(0.0) * 15.0)) {
        let (share, failures) = (run.share(25), run.failure_share(25));
        assert!(share > 0.85 && failures < 0.05, "{share} with {failures} failed");
    }
}

#[test]
fn a_page_that_always_fails_lowers_no_limit() {
    assert_reaches(0.9, &[|_, n| (n / 0.5, n / 2.0)]);
}

#[test]
fn the_limit_rises_again_when_the_origin_grows_or_recovers() {
    let grows: Model = |t, n| workers(if t < 200.0 { 2.0 } else { 24.0 }, 0.1, n);
    let recovers: Model = |t, n| if t < 200.0 { (0.0, 100.0) } else { (n / 0.5, 0.0) };
    for run in runs(grows).chain(runs(recovers)) {
        assert!(run.share(320) > 0.95, "{}", run.share(320));
    }
}
