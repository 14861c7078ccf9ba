//! Lays a figure out. Titles and legends have bands of their own, so they cover no data.

use std::io;

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use super::pen::Pen;
use super::scale::Scale;
use super::{Figure, Kind, Panel, Row, Series};

pub(super) type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
pub(super) type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<io::Error>>;
pub(super) type Pixel = (i32, i32);

const WIDTH: u32 = 1080;
const MARGIN: i32 = 16;
const TITLE_HEIGHT: i32 = 44;
const BAND_HEIGHT: i32 = 26;
const PANEL_HEIGHT: i32 = 310;

/// The viewer chooses the font, so a legend allows this many pixels for a letter.
const LETTER_WIDTH: i32 = 8;

/// A line with more points than this has a marker on only some of them.
const MARKERS: usize = 12;

/// The share of a group's width that its bars fill.
const BARS_WIDTH: f64 = 0.8;

const GRID: RGBColor = RGBColor(0xe4, 0xe4, 0xe4);

impl Figure {
    pub(crate) fn to_svg(&self) -> Drawn<String> {
        let height = TITLE_HEIGHT + self.rows.iter().map(Row::height).sum::<i32>();
        let mut svg = String::new();
        self.draw(&SVGBackend::with_string(&mut svg, (WIDTH, height as u32)).into_drawing_area())?;
        Ok(svg)
    }

    fn draw(&self, page: &Area) -> Drawn {
        page.fill(&WHITE)?;
        write(page, &self.title, font(23).style(FontStyle::Bold), (MARGIN, TITLE_HEIGHT / 2))?;
        let mut top = TITLE_HEIGHT;
        for row in &self.rows {
            row.draw(page, top)?;
            top += row.height();
        }
        page.present()
    }
}

impl Row {
    fn height(&self) -> i32 {
        BAND_HEIGHT * if self.title.is_empty() { 1 } else { 2 } + PANEL_HEIGHT
    }

    fn draw(&self, page: &Area, top: i32) -> Drawn {
        if !self.title.is_empty() {
            let middle = (MARGIN, top + BAND_HEIGHT / 2);
            write(page, &self.title, font(19).style(FontStyle::Bold), middle)?;
        }
        let (legend, panels_top) = (self.legend(), top + self.height() - PANEL_HEIGHT);
        draw_legend(page, &legend, panels_top - BAND_HEIGHT / 2)?;
        let strip = page.clone().shrink((0, panels_top), (WIDTH, PANEL_HEIGHT));
        let frames = strip.split_evenly((1, self.panels.len().max(1)));
        self.panels.iter().zip(&frames).try_for_each(|(panel, at)| panel.draw(page, at, &legend))
    }
}

impl Panel {
    fn draw(&self, page: &Area, frame: &Area, legend: &[&str]) -> Drawn {
        let points = || self.series.iter().flat_map(|series| &series.points);
        let x = Scale::fit(&self.x, points().map(|point| point.0));
        let y = Scale::fit(&self.y, points().map(|point| point.1));
        frame.margin(0, 0, 48, 0).titled(&self.title, font(17))?;
        let mut chart = ChartBuilder::on(frame)
            .margin(10)
            // The title, and then room for the marker over a bar of full height.
            .margin_top(38)
            .margin_right(22)
            .x_label_area_size(44)
            .y_label_area_size(68)
            .build_cartesian_2d(x.clone(), y.clone())?;
        let has_bars = matches!(self.x.kind, Kind::Groups(_));
        let mut mesh = chart.configure_mesh();
        if has_bars {
            mesh.disable_x_mesh();
        }
        mesh.bold_line_style(GRID)
            .label_style(font(15))
            .axis_desc_style(font(16))
            .x_desc(&self.x.title)
            .y_desc(&self.y.title)
            .x_label_formatter(&|tick| x.label(*tick))
            .y_label_formatter(&|tick| y.label(*tick))
            .draw()?;

        let pixel = |point| chart.backend_coord(&point);
        for (index, series) in self.series.iter().enumerate() {
            let pen = Pen::at(legend.iter().take_while(|name| **name != series.name).count());
            let position = Position { index, of: self.series.len() };
            match self.x.kind {
                Kind::Groups(_) => series.draw_bars(page, pen, position, pixel)?,
                Kind::Plane => series.drawable().try_for_each(|it| pen.dot(page, pixel(it)))?,
                Kind::Linear | Kind::Log => series.draw_line(page, pen, position, pixel)?,
            }
        }
        Ok(())
    }
}

/// A series' position among the series of its panel.
#[derive(Clone, Copy)]
struct Position {
    index: usize,
    of: usize,
}

impl Series {
    fn drawable(&self) -> impl Iterator<Item = (f64, f64)> {
        self.points.iter().copied().filter(|(x, y)| x.is_finite() && y.is_finite())
    }

    fn draw_line(
        &self,
        page: &Area,
        pen: Pen,
        position: Position,
        pixel: impl Fn((f64, f64)) -> Pixel,
    ) -> Drawn {
        let path: Vec<_> = self.drawable().map(pixel).collect();
        // The markers of each series are offset, so that lines which coincide can all be seen.
        let stride = path.len().div_ceil(MARKERS).max(1);
        for point in path.iter().skip(stride * position.index / position.of).step_by(stride) {
            pen.mark(page, *point)?;
        }
        pen.line(page, path)
    }

    fn draw_bars(
        &self,
        page: &Area,
        pen: Pen,
        position: Position,
        pixel: impl Fn((f64, f64)) -> Pixel,
    ) -> Drawn {
        let width = BARS_WIDTH / position.of as f64;
        for (group, height) in self.drawable() {
            let side = group - BARS_WIDTH / 2.0 + width * position.index as f64;
            let ((left, top), (right, foot)) = (pixel((side, height)), pixel((side + width, 0.0)));
            page.draw(&Rectangle::new([(left + 1, top), (right - 1, foot)], pen.colour.filled()))?;
            pen.mark(page, ((left + right) / 2, top - 8))?;
        }
        Ok(())
    }
}

fn draw_legend(page: &Area, names: &[&str], middle: i32) -> Drawn {
    let mut left = MARGIN;
    for (index, name) in names.iter().enumerate() {
        let pen = Pen::at(index);
        pen.line(page, vec![(left, middle), (left + 32, middle)])?;
        pen.mark(page, (left + 16, middle))?;
        write(page, name, font(16), (left + 38, middle))?;
        left += 52 + LETTER_WIDTH * name.chars().count() as i32;
    }
    Ok(())
}

fn font(size: u32) -> FontDesc<'static> {
    ("sans-serif", size).into_font()
}

/// Writes rightwards from `start`, which is level with the middle of the letters.
fn write(page: &Area, text: &str, font: FontDesc, start: Pixel) -> Drawn {
    page.draw_text(text, &TextStyle::from(font).pos(Pos::new(HPos::Left, VPos::Center)), start)
}
