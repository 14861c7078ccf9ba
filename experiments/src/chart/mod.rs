//! Figures of line charts, bar charts and maps, drawn as SVG.
//!
//! This file describes a figure. `draw` lays it out, `scale` fits the axes, and `pen` styles the series.

mod draw;
mod pen;
mod scale;

/// Rows of panels under one title.
pub struct Figure {
    pub title: String,
    pub rows: Vec<Row>,
}

/// Panels side by side, under one legend. A series' style depends on its position in that legend.
pub struct Row {
    /// May be empty.
    pub title: String,
    pub panels: Vec<Panel>,
}

pub struct Panel {
    pub title: String,
    pub x: Axis,
    pub y: Axis,
    pub series: Vec<Series>,
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// An axis, whose title should give the unit.
#[derive(Clone)]
pub struct Axis {
    title: String,
    kind: Kind,
    /// Values that the axis spans, whatever the data.
    spanned: Vec<f64>,
}

#[derive(Clone)]
enum Kind {
    Linear,
    Log,
    Plane,
    Groups(Vec<String>),
}

impl Axis {
    /// Spans zero and the data.
    pub fn linear(title: &str) -> Self {
        Self { title: title.into(), kind: Kind::Linear, spanned: vec![0.0] }
    }

    /// Spans whole powers of ten. Zero is drawn at its low end.
    pub fn log(title: &str) -> Self {
        Self { title: title.into(), kind: Kind::Log, spanned: vec![] }
    }

    /// As `x`, makes the panel a bar chart. A point's `x` is the index of its group in `names`.
    pub fn groups(title: &str, names: impl IntoIterator<Item = impl ToString>) -> Self {
        let names = names.into_iter().map(|name| name.to_string()).collect();
        Self { title: title.into(), kind: Kind::Groups(names), spanned: vec![] }
    }

    /// As `x`, makes the panel a map, with a dot for each point.
    pub fn plane(title: &str) -> Self {
        Self { kind: Kind::Plane, ..Self::linear(title) }
    }

    /// Also spans `value`, so that panels can share a scale.
    pub fn reaching(mut self, value: f64) -> Self {
        self.spanned.push(value);
        self
    }
}

impl Series {
    pub fn new(name: impl ToString, points: impl IntoIterator<Item = (f64, f64)>) -> Self {
        Self { name: name.to_string(), points: points.into_iter().collect() }
    }

    /// One bar for each group, in order.
    pub fn bars(name: impl ToString, heights: impl IntoIterator<Item = f64>) -> Self {
        Self::new(name, (0..).map(f64::from).zip(heights))
    }
}

impl Row {
    /// The series' names, each once, in the order that they first appear.
    fn legend(&self) -> Vec<&str> {
        let mut names = Vec::new();
        for series in self.panels.iter().flat_map(|panel| &panel.series) {
            if !names.contains(&series.name.as_str()) {
                names.push(series.name.as_str());
            }
        }
        names
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_figure_shows_its_titles_and_names_each_series_once() {
        let panel = |title: &str, x| Panel {
            title: title.into(),
            x,
            y: Axis::log("Wait (ms)"),
            series: vec![Series::bars("a<b", [0.0, 20.0]), Series::bars("other", [3.0, 4.0])],
        };
        let panels = vec![
            panel("Lines", Axis::linear("Time (s)")),
            panel("Bars", Axis::groups("Size", ["small", "large"])),
        ];
        let figure =
            Figure { title: "Top".into(), rows: vec![Row { title: "Row".into(), panels }] };
        let svg = figure.to_svg().unwrap();
        for text in ["Top", "Row", "Lines", "Bars", "Time (s)", "large", "a&lt;b", "other"] {
            assert_eq!(svg.lines().filter(|line| *line == text).count(), 1, "{text}");
        }
    }
}
