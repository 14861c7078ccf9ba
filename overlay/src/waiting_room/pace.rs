//! How many visitors are called from the line.
//!
//! The pace is the origin's capacity divided by the work of a session. Both are measured, and the
//! queue only corrects the result. To follow the queue alone would overshoot, since a visitor's
//! later requests come long after the first.

use std::time::Duration;

/// The requests that a session is assumed to make, until that has been measured.
const FIRST_SESSION_WORK: f64 = 4.0;
/// That assumption counts for as many sessions as the origin has answers in this time.
const FIRST_SESSIONS: f64 = 2.0;
/// The seconds over which each measurement fades to a third.
const CAPACITY_MEMORY: f64 = 5.0;
const PEAK_MEMORY: f64 = 1.5;
const WORK_MEMORY: f64 = 60.0;
const ADMISSIONS_MEMORY: f64 = 20.0;
/// After this many seconds without a queue, the origin can probably do more than was measured.
const IDLE: f64 = 3.0;
/// The seconds for which a visitor who goes back to a form counts as waiting.
const RETURN_TIME: f64 = 1.4;
/// With an empty queue, this many times the pace is called. Some do not come, and the excess is how
/// an estimate that is too low gets corrected.
const HEADROOM: f64 = 1.9;
/// The seconds of work in the queue at which nobody is called.
const MAX_BACKLOG: f64 = 3.0;
/// Visitors a second. Without any, an origin that has recovered would never show it.
const MIN_PACE: f64 = 0.2;

/// What the whole pool has seen in one period.
#[derive(Clone, Copy, Default)]
pub(crate) struct PaceSample {
    pub(crate) span: Duration,
    pub(crate) is_saturated: bool,
    pub(crate) has_line: bool,
    pub(crate) successes: u32,
    /// The time that the origin's answers took together, and the most that it worked on at once.
    pub(crate) answer_time: Duration,
    pub(crate) peak: u32,
    /// The requests that have been sent, and are thought to wait inside the origin.
    pub(crate) waiting_at_origin: u32,
    pub(crate) session_requests: u32,
    pub(crate) admissions: u32,
    pub(crate) returns_to_form: u32,
    pub(crate) waiting_passes: u32,
    pub(crate) waiting_called: u32,
}

/// The quotient of two sums that fade with time.
#[derive(Clone, Copy, Default)]
struct Ratio(f64, f64);

impl Ratio {
    fn add(&mut self, fading: f64, above: f64, below: f64) {
        *self = Self(self.0 * fading + above, self.1 * fading + below);
    }

    /// As if `weight` more of the denominator had been seen, with the quotient `assumed`.
    fn assuming(self, assumed: f64, weight: f64) -> f64 {
        (self.0 + assumed * weight) / (self.1 + weight).max(0.1)
    }

    fn get(self) -> f64 {
        self.assuming(0.0, 0.0)
    }
}

pub(crate) struct Pace {
    /// Answers a second, while requests were waiting and at all times.
    saturated_rate: Ratio,
    rate: Ratio,
    /// Answers a second, had the origin always been as busy as at its peaks (Little's law). Without
    /// this, a pace that is too low would confirm itself.
    peak_rate: Ratio,
    /// Requests for each admission.
    work: Ratio,
    assumed_work: f64,
    /// How much of the assumption is left.
    assumption: f64,
    /// Admissions a second, while there was a line.
    admissions: Ratio,
    /// Visitors who are thought to be on their way back to a form. No queue shows them yet.
    returning: f64,
    backlog: f64,
    /// The seconds since requests last waited.
    idle: f64,
    /// The fraction of a visitor that the last period could not call.
    remainder: f64,
}

impl Pace {
    /// The arguments are an earlier leader's estimates, or zero.
    pub(crate) fn new(capacity: f64, session_work: f64) -> Self {
        let seen = if capacity > 0.0 { 1.0 } else { 0.0 };
        Self {
            saturated_rate: Ratio(capacity * seen, seen),
            rate: Ratio::default(),
            peak_rate: Ratio::default(),
            work: Ratio::default(),
            assumed_work: if session_work > 0.0 { session_work } else { FIRST_SESSION_WORK },
            assumption: 1.0,
            admissions: Ratio::default(),
            returning: 0.0,
            backlog: 0.0,
            idle: 0.0,
            remainder: 0.0,
        }
    }

    pub(crate) fn handle_sample(&mut self, sample: PaceSample) {
        let seconds = sample.span.as_secs_f64();
        let fading = |memory: f64| (-seconds / memory).exp();
        let (successes, admissions) = (sample.successes.into(), sample.admissions.into());
        self.rate.add(fading(CAPACITY_MEMORY), successes, seconds);
        if sample.is_saturated {
            self.saturated_rate.add(fading(CAPACITY_MEMORY), successes, seconds);
        }
        let (at_peak, time) =
            (successes * f64::from(sample.peak), sample.answer_time.as_secs_f64());
        self.peak_rate.add(fading(PEAK_MEMORY), at_peak, time);
        self.idle = if sample.is_saturated { 0.0 } else { self.idle + seconds };
        // Sessions that have not begun would make the work of a session look too small.
        let begun = self.returning * (1.0 - fading(RETURN_TIME));
        self.returning += f64::from(sample.returns_to_form) - begun;
        let sessions = f64::from(sample.admissions.saturating_sub(sample.returns_to_form)) + begun;
        self.work.add(fading(WORK_MEMORY), sample.session_requests.into(), sessions);
        if sample.has_line {
            self.assumption *= fading(ADMISSIONS_MEMORY);
            self.admissions.add(fading(ADMISSIONS_MEMORY), admissions, seconds);
        }
        let requests = f64::from(sample.waiting_passes)
            + f64::from(sample.waiting_at_origin)
            + (f64::from(sample.waiting_called) + self.returning) * self.session_work();
        self.backlog = requests / self.capacity().max(MIN_PACE);
    }

    /// The answers that the origin can give in a second.
    pub(crate) fn capacity(&self) -> f64 {
        let possible = if self.idle > IDLE { self.peak_rate.get() } else { 0.0 };
        self.saturated_rate.get().max(self.rate.get()).max(possible)
    }

    /// The requests that a session makes.
    pub(crate) fn session_work(&self) -> f64 {
        let weight = (FIRST_SESSIONS * self.capacity() * self.assumption).max(1.0);
        self.work.assuming(self.assumed_work, weight).max(1.0)
    }

    /// The visitors a second who are being let in. They come in waves, which the estimate evens out.
    pub(crate) fn admission_rate(&self) -> f64 {
        self.admissions.assuming(self.capacity() / self.session_work(), ADMISSIONS_MEMORY / 2.0)
    }

    /// How many visitors a second are to be called now.
    pub(crate) fn next_call(&mut self) -> u32 {
        let pace = (self.capacity() / self.session_work()).max(MIN_PACE);
        let called = pace * HEADROOM * (1.0 - self.backlog / MAX_BACKLOG).max(0.0) + self.remainder;
        self.remainder = called.fract();
        // However little the origin has done lately, it is not left idle while somebody waits.
        (called as u32).max(u32::from(self.idle > 0.0))
    }
}
