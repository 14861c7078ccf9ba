//! Finds how many requests at once get the most answers from an origin.
//!
//! It compares rates of answers, and only while the limit holds requests back. It keeps no baseline
//! of latency, which would drift under lasting load and change with the mix of pages. There are two
//! experiments, and each is judged against the seconds just before it:
//!
//! - A *descent* halves the limit until the answers fall off. The fall shows where the origin's
//!   knee is, and the limit is set to twice that.
//! - A *trial* tries a nearby limit, and keeps it if it is better. An origin that gets worse with
//!   more requests has no such margin, so trials hold it near its best.
//!
//! The answers that a lower limit loses are made up by a long rest before the next is tried.

use std::ops::RangeInclusive;
use std::time::Duration;

/// No limit is judged on fewer answers, or in less time.
const MIN_ANSWERS: f64 = 24.0;
const MIN_SPAN: f64 = 0.9;
/// An origin that hardly answers is judged after this many seconds, on this many answers.
const SLOW_SPAN: f64 = 10.0;
const SLOW_ANSWERS: f64 = 4.0;
/// This many answers give a rate to about a tenth.
const SOLID_ANSWERS: f64 = 100.0;
/// A trial of a small step ends after this many answers, and is compared with as many.
const TRIAL_ANSWERS: f64 = 300.0;
/// Half the limit gives half the answers below the knee, and all of them above it.
const FALL: f64 = 0.7;
/// How many standard errors make a difference real.
const SIGNIFICANCE: f64 = 2.2;
/// The answers between two experiments with a lower limit: at least, and for each that was lost.
const MIN_REST: f64 = 1000.0;
const REST_PER_LOSS: f64 = 60.0;
/// The answers between two trials of a higher limit. It doubles with each that gains nothing.
const RISE_RESTS: RangeInclusive<f64> = 200.0..=3200.0;
/// An experiment is given up once the limit has held nothing back for this long.
const MAX_CALM: Duration = Duration::from_secs(5);

/// What the whole pool has seen of the origin in one period.
#[derive(Clone, Copy, Default)]
pub(super) struct Sample {
    pub(super) span: Duration,
    pub(super) successes: u32,
    pub(super) failures: u32,
    /// The most requests that were at the origin at once.
    pub(super) peak: u32,
    pub(super) is_saturated: bool,
}

impl Sample {
    /// An origin that sheds load answers too quickly for a queue to form.
    pub(super) fn is_under_pressure(self) -> bool {
        self.is_saturated || self.failures >= 2.max(self.successes / 10)
    }
}

/// The origin's answers under one limit.
#[derive(Clone, Copy, Default)]
struct Tally {
    seconds: f64,
    saturated_seconds: f64,
    successes: f64,
    failures: f64,
    peak: u32,
}

impl Tally {
    fn add(&mut self, sample: Sample) {
        let seconds = sample.span.as_secs_f64();
        self.seconds += seconds;
        self.saturated_seconds += if sample.is_saturated { seconds } else { 0.0 };
        self.successes += f64::from(sample.successes);
        self.failures += f64::from(sample.failures);
        self.peak = self.peak.max(sample.peak);
    }

    /// Lets the older answers fade, so that about `answers` are left.
    fn keep_last(&mut self, answers: f64) {
        let factor = (answers / self.answers()).max(3.0 * MIN_SPAN / self.seconds).min(1.0);
        let Self { seconds, saturated_seconds, successes, failures, .. } = self;
        [seconds, saturated_seconds, successes, failures].into_iter().for_each(|it| *it *= factor);
    }

    fn answers(self) -> f64 {
        self.successes + self.failures
    }

    fn rate(self) -> f64 {
        self.successes / self.seconds
    }

    fn failure_share(self) -> f64 {
        self.failures / self.answers()
    }

    /// Failures come quickly and say little about the rate, so they count for less.
    fn has(self, answers: f64) -> bool {
        self.successes + self.failures / 8.0 >= answers && self.seconds >= MIN_SPAN
            || self.answers() >= SLOW_ANSWERS && self.seconds >= SLOW_SPAN * answers / MIN_ANSWERS
    }

    /// Answers are taken for a Poisson process, and a difference under 2% for none.
    fn is_faster_than(self, other: Self) -> bool {
        let error = (1.0 / self.successes.max(1.0) + 1.0 / other.successes.max(1.0)).sqrt();
        (self.rate() / other.rate()).ln() > (SIGNIFICANCE * error).max(0.02)
    }

    /// A page that always fails takes the same share at any limit, and so changes nothing.
    fn fails_less_than(self, other: Self) -> bool {
        let share = (self.failures + other.failures) / (self.answers() + other.answers());
        let variance = share * (1.0 - share) * (1.0 / self.answers() + 1.0 / other.answers());
        other.failure_share() - self.failure_share() > (SIGNIFICANCE * variance.sqrt()).max(0.02)
    }
}

#[derive(Clone, Copy)]
enum Phase {
    Steady,
    Descent {
        /// The limit to return to, if the descent shows nothing.
        from: u32,
        /// The lowest limit that was better than the one above it.
        cap: Option<u32>,
        /// The last limit, and its answers.
        above: (u32, Tally),
        /// The answers at all the limits since the origin last got faster.
        plateau: Tally,
    },
    Trial {
        from: u32,
        base: Tally,
    },
}

pub(super) struct AdaptiveLimit {
    ceiling: u32,
    limit: u32,
    phase: Phase,
    tally: Tally,
    /// Answers that still belong to the last limit.
    unsettled: u32,
    /// A higher limit has been seen to make the origin slower, or to make it fail.
    is_fragile: bool,
    /// Answers until a lower limit is tried, and until a higher limit is.
    fall_in: f64,
    rise_in: f64,
    rise_rest: f64,
    /// The answers that experiments have lost since the last rest.
    lost: f64,
    /// The answers before the last experiment.
    usual: Option<Tally>,
    calm: Duration,
}

impl AdaptiveLimit {
    pub(super) fn new(ceiling: u32, limit: u32) -> Self {
        Self {
            ceiling,
            limit: limit.clamp(1, ceiling.max(1)),
            phase: Phase::Steady,
            tally: Tally::default(),
            unsettled: 0,
            is_fragile: false,
            fall_in: 0.0,
            rise_in: 0.0,
            rise_rest: *RISE_RESTS.start(),
            lost: 0.0,
            usual: None,
            calm: Duration::ZERO,
        }
    }

    pub(super) fn ceiling(&self) -> u32 {
        self.ceiling
    }

    pub(super) fn limit(&self) -> u32 {
        self.limit
    }

    /// About how many requests the origin works on at once. The rest of the limit is a margin.
    pub(super) fn knee(&self) -> u32 {
        let limit = self.steady_limit();
        if self.is_fragile || limit == self.ceiling { limit } else { limit.div_ceil(2) }
    }

    /// The limit outside any experiment.
    pub(super) fn steady_limit(&self) -> u32 {
        match self.phase {
            Phase::Steady => self.limit,
            Phase::Descent { from, cap, .. } => cap.unwrap_or(from),
            Phase::Trial { from, .. } => from,
        }
    }

    pub(super) fn handle_sample(&mut self, sample: Sample) {
        let answers = sample.successes.saturating_add(sample.failures);
        self.calm =
            if sample.is_under_pressure() { Duration::ZERO } else { self.calm + sample.span };
        if self.calm >= MAX_CALM {
            self.set(self.steady_limit(), Phase::Steady);
        }
        if self.unsettled > 0 || !sample.is_under_pressure() {
            self.unsettled = self.unsettled.saturating_sub(answers);
            return;
        }
        self.tally.add(sample);
        self.fall_in -= f64::from(sample.successes);
        self.rise_in -= f64::from(answers);
        // Answers can come in bursts, so a measurement ends with one.
        if answers == 0 || !self.tally.has(MIN_ANSWERS.max(self.limit.into())) {
            return;
        }
        match self.phase {
            Phase::Steady => self.begin_experiment_if_due(),
            Phase::Descent { from, cap, above, plateau } => self.descend(from, cap, above, plateau),
            Phase::Trial { from, base } => self.judge_trial(from, base),
        }
    }

    fn begin_experiment_if_due(&mut self) {
        self.tally.keep_last(TRIAL_ANSWERS.max(self.limit.into()));
        let (base, from, level) = (self.tally, self.limit, self.limit.min(self.tally.peak));
        let has_begun_to_fail = self.usual.is_some_and(|usual| usual.fails_less_than(base));
        let has_sped_up = self.usual.is_some_and(|usual| base.rate() > 1.4 * usual.rate());
        let (may_fall, step) = (self.fall_in <= 0.0 && level > 1, (from / 4).max(1));
        if may_fall && !self.is_fragile || has_begun_to_fail && level > 1 {
            let descent = Phase::Descent { from, cap: None, above: (level, base), plateau: base };
            self.set(level / 2, descent);
        } else if self.is_fragile && from > 3 && !base.has(SOLID_ANSWERS) {
            // A small step needs more answers to compare with.
        } else if may_fall {
            self.set(from - step, Phase::Trial { from, base });
        } else if from < self.ceiling && (self.rise_in <= 0.0 || has_sped_up) {
            let step = if self.is_fragile { step } else { from };
            self.set(from.saturating_add(step), Phase::Trial { from, base });
        }
    }

    fn descend(
        &mut self,
        from: u32,
        mut cap: Option<u32>,
        above: (u32, Tally),
        mut plateau: Tally,
    ) {
        let (tally, level) = (self.tally, self.limit);
        // Little's law: below the knee, the answers are in proportion to the limit.
        let knee = (f64::from(level) * (plateau.rate() / tally.rate()).clamp(1.0, 4.0)) as u32;
        let is_shedding = tally.fails_less_than(above.1) && tally.failure_share() > 0.1;
        let has_fallen = tally.rate() < FALL * plateau.rate() && !is_shedding;
        self.note_loss(plateau);
        if tally.fails_less_than(above.1) {
            cap = Some(if has_fallen { knee.min(above.0 - 1) } else { level });
        }
        if tally.is_faster_than(plateau) {
            (cap, plateau) = (Some(level), tally);
        } else if !has_fallen {
            plateau.seconds += tally.seconds;
            plateau.successes += tally.successes;
        }
        if !has_fallen && level > 1 {
            return self
                .set(level / 2, Phase::Descent { from, cap, above: (level, tally), plateau });
        }
        // Without a queue at the start, the knee is that of the demand and not of the origin.
        let is_measured = tally.successes > 0.0 && plateau.saturated_seconds > 0.0;
        let margin = if is_measured { knee.saturating_mul(2).saturating_add(1) } else { from };
        self.is_fragile = cap.is_some();
        let limit = cap.map_or(margin, |cap| if is_measured { cap.min(margin) } else { cap });
        (self.usual, self.rise_in, self.rise_rest) = (Some(plateau), 0.0, *RISE_RESTS.start());
        if !self.is_fragile || limit <= knee {
            self.rest();
        }
        self.set(limit, Phase::Steady);
    }

    fn judge_trial(&mut self, from: u32, base: Tally) {
        let (tally, is_upward) = (self.tally, self.limit > from);
        let (answers, gain) =
            if self.is_fragile { (TRIAL_ANSWERS, 1.06) } else { (SOLID_ANSWERS, 1.3) };
        let is_complete = tally.has(answers);
        let is_worse = base.fails_less_than(tally)
            || base.is_faster_than(tally) && !tally.fails_less_than(base);
        let is_faster = tally.is_faster_than(base)
            || is_complete && base.has(SOLID_ANSWERS) && tally.rate() > gain * base.rate();
        // Without this, chance alone would move the limit up as often as down.
        let is_as_fast_with_fewer = !is_upward && is_complete && tally.rate() >= base.rate();
        let is_better = tally.fails_less_than(base)
            || (is_faster || is_as_fast_with_fewer)
                && tally.failure_share() < base.failure_share() + 0.05;
        if is_better && !is_worse {
            // A change in the mix of pages may have decided it, so a higher limit is tried soon.
            (self.rise_in, self.rise_rest) = (0.0, *RISE_RESTS.start());
            self.is_fragile &= !is_upward || tally.rate() < 1.15 * base.rate();
            (self.phase, self.usual) = (Phase::Steady, Some(tally));
        } else if is_worse || is_complete {
            self.note_loss(base);
            if is_upward {
                self.is_fragile |= is_worse;
                self.rise_in = self.rise_rest;
                self.rise_rest = RISE_RESTS.end().min(2.0 * self.rise_rest);
            } else {
                self.rest();
            }
            self.usual = Some(base);
            self.set(from, Phase::Steady);
        }
    }

    fn note_loss(&mut self, base: Tally) {
        self.lost += (base.rate() * self.tally.seconds - self.tally.successes).max(0.0);
    }

    fn rest(&mut self) {
        self.fall_in = MIN_REST.max(REST_PER_LOSS * std::mem::take(&mut self.lost));
    }

    fn set(&mut self, limit: u32, phase: Phase) {
        let limit = limit.clamp(1, self.ceiling.max(1));
        self.unsettled = match limit.cmp(&self.limit) {
            std::cmp::Ordering::Less => self.tally.peak.saturating_sub(limit),
            std::cmp::Ordering::Equal => 0,
            std::cmp::Ordering::Greater => limit,
        };
        (self.limit, self.phase, self.tally) = (limit, phase, Tally::default());
    }
}

#[cfg(test)]
mod tests;
