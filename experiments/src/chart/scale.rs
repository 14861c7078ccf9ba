//! Fits an axis to its data: where it ends, and where its ticks are.

use std::ops::Range;

use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint, Ranged};

use super::{Axis, Kind};

/// A linear axis has at most this many steps between zero and its farthest value.
const STEPS: f64 = 7.0;

#[derive(Clone)]
pub(super) struct Scale {
    kind: Kind,
    ends: Range<f64>,
    ticks: Vec<f64>,
}

impl Scale {
    pub(super) fn fit(axis: &Axis, data: impl Iterator<Item = f64>) -> Self {
        let values = data.chain(axis.spanned.iter().copied()).filter(|value| value.is_finite());
        let ticks: Vec<_> = match &axis.kind {
            Kind::Linear => round_steps(extremes(values)),
            Kind::Plane => {
                let (low, high) = extremes(values);
                vec![low, low.midpoint(high), high]
            }
            Kind::Log => powers_of_ten(extremes(values.filter(|&value| value > 0.0))),
            Kind::Groups(names) => (0..names.len().max(1)).map(|index| index as f64).collect(),
        };
        let margin = if matches!(axis.kind, Kind::Groups(_)) { 0.5 } else { 0.0 };
        let ends = ticks[0] - margin..ticks[ticks.len() - 1] + margin;
        Self { kind: axis.kind.clone(), ends, ticks }
    }

    pub(super) fn label(&self, tick: f64) -> String {
        match &self.kind {
            Kind::Groups(names) => names.get(tick as usize).cloned().unwrap_or_default(),
            // Three steps of 0.1 are not quite 0.3.
            Kind::Linear | Kind::Log | Kind::Plane => ((tick * 1e9).round() / 1e9).to_string(),
        }
    }
}

impl Ranged for Scale {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    fn map(&self, value: &f64, (first, last): (i32, i32)) -> i32 {
        let Range { start, end } = self.ends;
        let share = match self.kind {
            Kind::Log => (value.max(start) / start).ln() / (end / start).ln(),
            Kind::Linear | Kind::Plane | Kind::Groups(_) => (value - start) / (end - start),
        };
        first + (share * f64::from(last - first)).round() as i32
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        if hint.weight().allow_light_points() { Vec::new() } else { self.ticks.clone() }
    }

    fn range(&self) -> Range<f64> {
        self.ends.clone()
    }
}

fn extremes(values: impl Iterator<Item = f64>) -> (f64, f64) {
    let pairs = values.map(|value| (value, value));
    pairs.reduce(|(low, high), (value, _)| (low.min(value), high.max(value))).unwrap_or((1.0, 1.0))
}

fn round_steps((low, high): (f64, f64)) -> Vec<f64> {
    let high = if high > low { high } else { low + 1.0 };
    let least = (high - low) / STEPS;
    let power = 10_f64.powf(least.log10().floor());
    let round = [1.0, 2.0, 5.0].into_iter().find(|digit| digit * power >= least);
    let step = round.unwrap_or(10.0) * power;
    let steps = (low / step).floor() as i32..=(high / step).ceil() as i32;
    steps.map(|n| f64::from(n) * step).collect()
}

fn powers_of_ten((low, high): (f64, f64)) -> Vec<f64> {
    let first = low.log10().floor() as i32;
    let last = (high.log10().ceil() as i32).max(first + 1);
    (first..=last).map(|power| 10_f64.powi(power)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn labels(axis: Axis, data: &[f64]) -> String {
        let scale = Scale::fit(&axis, data.iter().copied());
        scale.ticks.iter().map(|&tick| scale.label(tick)).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_linear_axis_runs_from_zero_in_round_steps() {
        assert_eq!(labels(Axis::linear(""), &[88.0, 192.0]), "0 50 100 150 200");
        assert_eq!(labels(Axis::linear("").reaching(0.38), &[0.1]), "0 0.1 0.2 0.3 0.4");
        assert_eq!(labels(Axis::linear(""), &[0.0, f64::NAN]), "0 0.2 0.4 0.6 0.8 1");
    }

    #[test]
    fn a_log_axis_spans_whole_powers_and_draws_zero_at_its_low_end() {
        assert_eq!(labels(Axis::log(""), &[0.0, 0.5, 70.0]), "0.1 1 10 100");
        let scale = Scale::fit(&Axis::log(""), [1.0, 100.0].into_iter());
        assert_eq!([0.0, 10.0, 100.0].map(|value| scale.map(&value, (0, 50))), [0, 25, 50]);
    }
}
