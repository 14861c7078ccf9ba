//! The triggers that look at the origin: `error_ratio`, `latency` and `in_flight`.

use std::time::Duration;

use super::meter::Meter;
use super::monitor::SLOTS;
use crate::protocol::divert::DivertReason;
use crate::roster::Trigger;
use crate::time::Time;

/// Fewer answers in a window say nothing, so that one slow or broken page diverts nothing.
const MIN_SAMPLES: f64 = 5.0;

/// How an origin has fared since the last reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OriginStats {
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
pub(super) struct OriginHealth {
    trigger: Trigger,
    /// One for each field of [`OriginStats`], in its order.
    meters: [Meter; 5],
}

impl OriginHealth {
    pub(super) fn new(trigger: Trigger) -> Self {
        Self { trigger, meters: std::array::from_fn(|_| Meter::new(trigger.window, SLOTS)) }
    }

    pub(super) fn count(&mut self, now: Time, stats: OriginStats) {
        let OriginStats { answers, errors, timed, slow, waited } = stats;
        let counts = [answers, errors, timed, slow].map(|count| count as f64);
        let amounts = counts.into_iter().chain([waited.as_secs_f64()]);
        for (meter, amount) in self.meters.iter_mut().zip(amounts) {
            meter.add(now, now, now, amount);
        }
    }

    /// The trigger that the origin has passed, if any.
    pub(super) fn fault(&self, now: Time) -> Option<DivertReason> {
        let Trigger { error_ratio, latency, in_flight, window, .. } = self.trigger;
        let [answers, errors, timed, slow, waited] =
            self.meters.each_ref().map(|meter| meter.within(now, window));

        if answers >= MIN_SAMPLES && error_ratio.is_some_and(|ratio| errors > ratio * answers) {
            let detail = format!("{errors} of {answers} requests failed in {window:?}");
            return Some(DivertReason::ERROR_RATIO.with(detail));
        }
        // The median, which a few very slow pages cannot move.
        if let Some(latency) = latency.filter(|_| timed >= MIN_SAMPLES && slow > timed / 2.0) {
            let detail = format!("{slow} of {timed} answers in {window:?} took over {latency:?}");
            return Some(DivertReason::LATENCY.with(detail));
        }
        let waiting = waited / window.as_secs_f64();
        let limit = in_flight.filter(|&limit| waiting > limit as f64)?;
        let detail = format!("{waiting:.1} requests waiting over {window:?}, above {limit}");
        Some(DivertReason::IN_FLIGHT.with(detail))
    }
}
