//! Medians and percentiles. Each needs at least one value.

/// A median, and its 95% confidence interval.
#[derive(Debug, PartialEq)]
pub(crate) struct Spread {
    pub(crate) least: f64,
    pub(crate) median: f64,
    pub(crate) most: f64,
}

impl Spread {
    pub(crate) fn of(values: impl IntoIterator<Item = f64>) -> Self {
        let values = sorted(values);
        let last = values.len() - 1;
        let median = values[last / 2].midpoint(values[last.div_ceil(2)]);
        let outside = beyond_interval(values.len());
        Self { least: values[outside], median, most: values[last - outside] }
    }
}

/// How many of `count` values lie beyond each end of the interval. Each value is as likely to be
/// under the true median as over it, whatever their distribution. Under six give only their range.
fn beyond_interval(count: usize) -> usize {
    let (mut exactly, mut at_most) = (0.5_f64.powi(count as i32), 0.0);
    let is_unlikely = |&under: &usize| {
        at_most += exactly;
        exactly *= (count - under) as f64 / (under + 1) as f64;
        at_most <= 0.025
    };
    (0..count).take_while(is_unlikely).last().unwrap_or(0)
}

/// The least value that 99% of them do not exceed.
pub(crate) fn p99(values: impl IntoIterator<Item = f64>) -> f64 {
    let values = sorted(values);
    values[(values.len() * 99).div_ceil(100) - 1]
}

fn sorted(values: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_median_is_the_middle_value_or_halfway_between_two() {
        assert_eq!(Spread::of([7.0]), Spread { least: 7.0, median: 7.0, most: 7.0 });
        assert_eq!(Spread::of([9.0, 1.0, 2.0]), Spread { least: 1.0, median: 2.0, most: 9.0 });
        assert_eq!(Spread::of([9.0, 1.0, 2.0, 4.0]).median, 3.0);
    }

    #[test]
    fn the_interval_narrows_with_more_values() {
        assert_eq!([5, 8, 9, 15, 100].map(beyond_interval), [0, 0, 1, 3, 39]);
    }

    #[test]
    fn the_99th_percentile_leaves_out_one_in_a_hundred() {
        let up_to = |count| p99((1..=count).rev().map(f64::from));
        assert_eq!([1, 99, 100, 1000].map(up_to), [1.0, 99.0, 99.0, 990.0]);
    }
}
