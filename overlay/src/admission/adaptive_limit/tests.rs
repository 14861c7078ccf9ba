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

#[test]
fn explore() {
    let models: [(&str, Model); 15] = [
        ("thrash 6", |_, n| thrashing(6.0, n)),
        ("thrash 3", |_, n| thrashing(3.0, n)),
        ("thrash 11", |_, n| thrashing(11.0, n)),
        ("thrash 20", |_, n| thrashing(20.0, n)),
        ("healthy", |_, n| workers(99.0, 0.5, n)),
        ("healthy 24", |_, n| workers(24.0, 0.5, n)),
        ("flat 4", |_, n| workers(4.0, 0.1, n)),
        ("flat 1", |_, n| workers(1.0, 0.05, n)),
        ("flat 5 slow", |_, n| workers(5.0, 0.5, n)),
        ("cpu", |_, n| one_cpu(n)),
        ("mix", |t, n| workers(99.0, if t % 20.0 < 10.0 { 0.1 } else { 1.0 }, n)),
        ("grows", |t, n| workers(if t < 200.0 { 2.0 } else { 24.0 }, 0.1, n)),
        ("sheds", |_, n| (n.min(5.0) / 0.1, (n - 5.0).max(0.0) * 15.0)),
        ("broken page", |_, n| (n / 0.5, n / 2.0)),
        ("dead then ok", |t, n| if t < 100.0 { (0.0, 100.0) } else { (n / 0.5, 0.0) }),
    ];
    for (name, model) in models {
        print!("{name:13}");
        for seed in 0..8 {
            let run = run(seed, 600, model);
            print!(" {:.3}/{:.2}/{:2}", run.share(25), run.failure_share(25), run.median_limit(25));
        }
        println!();
        for seed in 0..30 {
            let run = run(seed, 600, model);
            if run.share(25) < 0.9 && !name.starts_with("thr")
                || run.share(25) < 0.8
                || name == "sheds" && run.failure_share(25) > 0.05
            {
                let mut v = Vec::from_iter(run.seconds.iter().enumerate().map(|(t, it)| (t, it.2)));
                v.dedup_by_key(|it| it.1);
                println!("  {:.2} {:?}", run.share(25), &v[..v.len().min(36)]);
            }
        }
    }
}
