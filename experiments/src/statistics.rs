//! Summaries of measured times.

use std::time::Duration;

/// Returns the percentile in milliseconds, or NaN if there are no `spans`.
pub(crate) fn percentile_ms(spans: &[Duration], percent: usize) -> f64 {
    let mut spans = spans.to_vec();
    spans.sort_unstable();
    let index = (spans.len() * percent / 100).min(spans.len().saturating_sub(1));
    spans.get(index).map_or(f64::NAN, |span| 1000.0 * span.as_secs_f64())
}

/// Pearson's correlation, or NaN if there are fewer than two `pairs`.
pub(crate) fn correlation(pairs: &[(f64, f64)]) -> f64 {
    let mean = |of: &dyn Fn(f64, f64) -> f64| {
        pairs.iter().map(|&(x, y)| of(x, y)).sum::<f64>() / pairs.len() as f64
    };
    let (mean_x, mean_y) = (mean(&|x, _| x), mean(&|_, y| y));
    let variances = mean(&|x, _| (x - mean_x).powi(2)) * mean(&|_, y| (y - mean_y).powi(2));
    mean(&|x, y| (x - mean_x) * (y - mean_y)) / variances.sqrt()
}
