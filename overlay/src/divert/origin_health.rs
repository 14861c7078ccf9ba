//! The triggers that look at the origin: `error_ratio`, `latency` and `in_flight`.

use std::time::Duration;

use super::meter::Meter;
use super::monitor::SLOTS;
use crate::protocol::divert::DivertReason;
use crate::roster::Trigger;
use crate::time::Time;

/// Fewer answers than this in a window are ignored, so that one slow or broken page cannot divert
/// the site.
const MIN_SAMPLES: f64 = 5.0;

/// What a monitor has seen of an origin since its last reading.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct OriginStats {
    /// The requests that have ended.
    pub answers: u64,
    /// The `answers` that were failures.
    pub errors: u64,
    /// The `answers` whose duration is known.
    pub timed: u64,
    /// The `timed` answers that took longer than the trigger's `latency`.
    pub slow: u64,
    /// The total time that requests have spent waiting for the origin.
    pub waited: Duration,
}

#[derive(Debug)]
pub(super) struct OriginHealth {
    trigger: Trigger,
    /// One for each field of [`OriginStats`], in the same order.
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

    /// The trigger that the origin is above, if any.
    pub(super) fn fault(&self, now: Time) -> Option<DivertReason> {
        let Trigger { error_ratio, latency, in_flight, window, .. } = self.trigger;
        let [answers, errors, timed, slow, waited] =
            self.meters.each_ref().map(|meter| meter.within(now, window));

        if answers >= MIN_SAMPLES && error_ratio.is_some_and(|ratio| errors > ratio * answers) {
            let detail = format!("{errors} of {answers} requests failed in {window:?}");
            return Some(DivertReason::ERROR_RATIO.with(detail));
        }
        // This tests the median, which a few very slow pages cannot move.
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
