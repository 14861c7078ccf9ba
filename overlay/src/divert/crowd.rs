//! The triggers that look at visitors, across the whole pool: `rate` and `bandwidth`.

use std::time::Duration;

use super::meter::Meter;
use super::monitor::{MAX_BACKOFF, SLOTS};
use crate::protocol::divert::DivertReason;
use crate::reports::TrafficSample;
use crate::roster::{ReturnToDirect, Trigger};
use crate::time::Time;

#[derive(Debug)]
pub(super) struct Crowd {
    window: Duration,
    requests: Flow,
    bytes: Option<Flow>,
}

/// Requests or bytes a second, with the thresholds for diverting and for returning to direct.
#[derive(Debug)]
struct Flow {
    trigger: f64,
    return_below: f64,
    /// Covers the trigger's window.
    recent: Meter,
    /// Covers the longest hold time.
    history: Meter,
}

impl Crowd {
    pub(super) fn new(trigger: Trigger, return_rule: ReturnToDirect) -> Self {
        let flow = |high, low| Flow {
            trigger: high,
            return_below: low,
            recent: Meter::new(trigger.window, SLOTS),
            history: Meter::new(return_rule.after.saturating_mul(MAX_BACKOFF), SLOTS * MAX_BACKOFF),
        };
        Self {
            window: trigger.window,
            requests: flow(trigger.rate, return_rule.rate),
            bytes: trigger.bandwidth.map(|speed| flow(speed as f64, speed as f64 / 4.0)),
        }
    }

    pub(super) fn count(&mut self, now: Time, sample: &TrafficSample) {
        self.requests.count(now, sample, sample.traffic.requests);
        if let Some(bytes) = &mut self.bytes {
            bytes.count(now, sample, sample.traffic.bytes);
        }
    }

    /// The trigger that the traffic is above, if any.
    pub(super) fn excess(&self, now: Time) -> Option<DivertReason> {
        let window = self.window;
        if let Some((rate, limit)) = self.requests.excess(now, window) {
            let detail = format!("{rate:.1} requests/s over {window:?}, above {limit}");
            return Some(DivertReason::RATE.with(detail));
        }
        let (speed, limit) = self.bytes.as_ref()?.excess(now, window)?;
        let [speed, limit] = [speed, limit].map(megabits);
        let detail = format!("{speed:.2} Mbit/s over {window:?}, above {limit}");
        Some(DivertReason::BANDWIDTH.with(detail))
    }

    pub(super) fn is_gone(&self, now: Time, span: Duration) -> bool {
        self.bytes.iter().chain([&self.requests]).all(|flow| flow.high_average(now, span).is_none())
    }

    /// If the average over `span` is too high for a return to direct, returns that average and its
    /// threshold as text.
    pub(super) fn above_return_threshold(
        &self,
        now: Time,
        span: Duration,
    ) -> Option<(String, String)> {
        if let Some(rate) = self.requests.high_average(now, span) {
            let limit = self.requests.return_below;
            return Some((format!("{rate:.1}"), format!("{limit} requests/s")));
        }
        let bytes = self.bytes.as_ref()?;
        let [speed, limit] = [bytes.high_average(now, span)?, bytes.return_below].map(megabits);
        Some((format!("{speed:.2}"), format!("{limit} Mbit/s")))
    }
}

impl Flow {
    fn count(&mut self, now: Time, sample: &TrafficSample, amount: u64) {
        for meter in [&mut self.recent, &mut self.history] {
            meter.add(now, sample.from, sample.until, amount as f64);
        }
    }

    /// If the amount a second is above the trigger, returns both.
    fn excess(&self, now: Time, window: Duration) -> Option<(f64, f64)> {
        // Amounts are integers. Fractions come only from spreading them over slots.
        let (amount, seconds) = (self.recent.at_least(now, window).round(), window.as_secs_f64());
        (amount > self.trigger * seconds).then_some((amount / seconds, self.trigger))
    }

    /// The amount a second, or `None` if it is low enough for a return to direct. No traffic at all
    /// is low enough, even if the threshold is zero.
    fn high_average(&self, now: Time, span: Duration) -> Option<f64> {
        let (amount, seconds) = (self.history.at_most(now, span), span.as_secs_f64());
        (amount != 0.0 && amount >= self.return_below * seconds).then_some(amount / seconds)
    }
}

fn megabits(bytes: f64) -> f64 {
    bytes * 8.0 / 1e6
}
