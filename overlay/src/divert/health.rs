//! The triggers that look at the origin: `error_ratio`, `latency` and `in_flight`.

use std::time::Duration;

use super::SLOTS;
use crate::divert::meter::Meter;
use crate::{Reason, Time, Trigger};

/// Fewer answers in a window say nothing, so that one slow or broken page diverts nothing.
const FEWEST_SAMPLES: f64 = 5.0;

/// How an origin has fared since the last reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Vitals {
    /// The requests that have ended, and those of them that failed.
    pub answers: u64,
    pub errors: u64,
    /// The answers whose time is known, and those of them that took over `latency`.
    pub timed: u64,
    pub slow: u64,
    /// The time that requests have spent waiting for the origin, added up.
    pub waited: Duration,
}

#[derive(Debug)]
pub(super) struct Health {
    trigger: Trigger,
    /// One for each field of [`Vitals`], in its order.
    meters: [Meter; 5],
}

impl Health {
    pub(super) fn new(trigger: Trigger) -> Self {
        Self { trigger, meters: std::array::from_fn(|_| Meter::new(trigger.window, SLOTS)) }
    }

    pub(super) fn count(&mut self, now: Time, vitals: Vitals) {
        let Vitals { answers, errors, timed, slow, waited } = vitals;
        let counts = [answers, errors, timed, slow].map(|count| count as f64);
        let amounts = counts.into_iter().chain([waited.as_secs_f64()]);
        for (meter, amount) in self.meters.iter_mut().zip(amounts) {
            meter.add(now, now, now, amount);
        }
    }

    /// The trigger that the origin has passed, if any.
    pub(super) fn trouble(&self, now: Time) -> Option<Reason> {
        let Trigger { error_ratio, latency, in_flight, window, .. } = self.trigger;
        let [answers, errors, timed, slow, waited] =
            self.meters.each_ref().map(|meter| meter.within(now, window));

        if answers >= FEWEST_SAMPLES && error_ratio.is_some_and(|ratio| errors > ratio * answers) {
            let figure = format!("{errors} of {answers} requests failed in {window:?}");
            return Some(Reason::ERROR_RATIO.with(figure));
        }
        // The median, which a few very slow pages cannot move.
        if let Some(latency) = latency.filter(|_| timed >= FEWEST_SAMPLES && slow > timed / 2.0) {
            let figure = format!("{slow} of {timed} answers in {window:?} took over {latency:?}");
            return Some(Reason::LATENCY.with(figure));
        }
        let waiting = waited / window.as_secs_f64();
        let limit = in_flight.filter(|&limit| waiting > limit as f64)?;
        let figure = format!("{waiting:.1} requests waiting over {window:?}, above {limit}");
        Some(Reason::IN_FLIGHT.with(figure))
    }
}
