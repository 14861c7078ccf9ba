//! How a series looks. Each has its own colour, marker and dashes, so none depends on colour alone.

use plotters::element::DashedPathElement;
use plotters::prelude::*;

use super::draw::{Area, Drawn, Pixel};

#[derive(Clone, Copy)]
pub(super) struct Pen {
    pub colour: RGBColor,
    /// The corners of a polygon, in pixels from the point that it marks.
    marker: &'static [Pixel],
    /// The lengths of a dash and of a gap.
    dashes: Option<(u32, u32)>,
}

const SQUARE: &[Pixel] = &[(-3, -3), (3, -3), (3, 3), (-3, 3)];
const DIAMOND: &[Pixel] = &[(0, -5), (5, 0), (0, 5), (-5, 0)];
const UP: &[Pixel] = &[(0, -5), (5, 4), (-5, 4)];
const DOWN: &[Pixel] = &[(0, 5), (5, -4), (-5, -4)];
const HOURGLASS: &[Pixel] = &[(-4, -4), (4, -4), (-4, 4), (4, 4)];
const BOW: &[Pixel] = &[(-4, -4), (-4, 4), (4, -4), (4, 4)];
const DOT: &[Pixel] = &[(-1, -3), (1, -3), (3, -1), (3, 1), (1, 3), (-1, 3), (-3, 1), (-3, -1)];

/// The colours are Okabe and Ito's, which stay apart under the common kinds of colour blindness.
const PENS: [Pen; 7] = [
    Pen { colour: RGBColor(0x00, 0x72, 0xb2), marker: SQUARE, dashes: None },
    Pen { colour: RGBColor(0xd5, 0x5e, 0x00), marker: UP, dashes: Some((8, 4)) },
    Pen { colour: RGBColor(0x00, 0x9e, 0x73), marker: DIAMOND, dashes: None },
    Pen { colour: RGBColor(0xcc, 0x79, 0xa7), marker: DOWN, dashes: Some((4, 3)) },
    Pen { colour: RGBColor(0xe6, 0x9f, 0x00), marker: HOURGLASS, dashes: None },
    Pen { colour: RGBColor(0x00, 0x00, 0x00), marker: DOT, dashes: Some((2, 4)) },
    Pen { colour: RGBColor(0x56, 0xb4, 0xe9), marker: BOW, dashes: Some((12, 4)) },
];

impl Pen {
    /// The pen of the series at `index` in a legend.
    pub(super) fn at(index: usize) -> Self {
        PENS[index % PENS.len()]
    }

    pub(super) fn line(self, area: &Area, path: Vec<Pixel>) -> Drawn {
        let style = self.colour.stroke_width(2);
        match self.dashes {
            Some((dash, gap)) => area.draw(&DashedPathElement::new(path, dash, gap, style)),
            None => area.draw(&PathElement::new(path, style)),
        }
    }

    pub(super) fn dot(self, area: &Area, centre: Pixel) -> Drawn {
        area.draw(&Circle::new(centre, 1, self.colour.filled()))
    }

    pub(super) fn mark(self, area: &Area, (x, y): Pixel) -> Drawn {
        let corners: Vec<_> =
            self.marker.iter().map(|(right, down)| (x + right, y + down)).collect();
        area.draw(&Polygon::new(corners, self.colour.filled()))
    }
}
