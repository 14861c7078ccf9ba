//! Summaries of measured times.

use std::time::Duration;

/// Returns the percentile in milliseconds, or NaN if there are no `spans`.
pub(crate) fn percentile_ms(spans: &[Duration], percent: usize) -> f64 {
    let mut spans = spans.to_vec();
    spans.sort_unstable();
    let index = (spans.len() * percent / 100).min(spans.len().saturating_sub(1));
    spans.get(index).map_or(f64::NAN, |span| 1000.0 * span.as_secs_f64())
}
