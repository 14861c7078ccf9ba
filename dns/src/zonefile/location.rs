//! The data of a LOC record (RFC 1876).

use std::ops::RangeInclusive;

use super::Result;
use super::lexer::Statement;
use super::word::Word;

/// The equator, and the prime meridian. Angles are thousandths of a second of arc from here.
const ZERO_ANGLE: i64 = 1 << 31;

/// Sea level. Lengths are centimetres.
const ZERO_ALTITUDE: i64 = 10_000_000;

/// Size, then horizontal and vertical precision.
const DEFAULT_EXTENTS: [i64; 3] = [100, 1_000_000, 1000];
const LARGEST_EXTENT: i64 = 9_000_000_000;

pub(super) fn read(words: &mut Statement) -> Result<Vec<u8>> {
    let latitude = angle(words, 90, ["N", "S"])?;
    let longitude = angle(words, 180, ["E", "W"])?;
    let altitudes = -ZERO_ALTITUDE..=i64::from(u32::MAX) - ZERO_ALTITUDE;
    let altitude = ZERO_ALTITUDE + length(&words.require("the altitude")?, altitudes)?;

    let mut data = vec![0];
    for default in DEFAULT_EXTENTS {
        let extent = words.next().map_or(Ok(default), |word| length(&word, 0..=LARGEST_EXTENT))?;
        let power = extent.max(1).ilog10();
        data.push(((extent / 10_i64.pow(power)) as u8) << 4 | power as u8);
    }
    data.extend([latitude, longitude, altitude].iter().flat_map(|&n| (n as u32).to_be_bytes()));
    Ok(data)
}

/// Degrees, perhaps minutes, perhaps seconds, and a side.
fn angle(words: &mut Statement, most: i64, [plus, minus]: [&str; 2]) -> Result<i64> {
    let first = words.require("an angle")?;
    let mut angle = 3_600_000 * scaled(&first, first.text, 1.0, 0..=most)?;
    let is_number = |word: &Word| !word.is(plus) && !word.is(minus);
    if let Some(minutes) = words.next_if(is_number) {
        angle += 60_000 * scaled(&minutes, minutes.text, 1.0, 0..=59)?;
    }
    if let Some(seconds) = words.next_if(is_number) {
        angle += scaled(&seconds, seconds.text, 1000.0, 0..=59_999)?;
    }
    if angle > most * 3_600_000 {
        return Err(first.place.fault(format!("this angle is over {most} degrees"), ""));
    }
    let wanted = format!("`{plus}` or `{minus}`");
    match words.require(&wanted)? {
        side if side.is(plus) => Ok(ZERO_ANGLE + angle),
        side if side.is(minus) => Ok(ZERO_ANGLE - angle),
        side => Err(side.is_not(&wanted)),
    }
}

fn length(word: &Word, range: RangeInclusive<i64>) -> Result<i64> {
    scaled(word, word.text.strip_suffix(['m', 'M']).unwrap_or(word.text), 100.0, range)
}

/// `number` times `scale`, which must come to a whole number in `range`.
fn scaled(word: &Word, number: &str, scale: f64, range: RangeInclusive<i64>) -> Result<i64> {
    let product = number.parse::<f64>().ok().map(|number| number * scale);
    let whole = product.filter(|n| (n - n.round()).abs() < 0.001).map(|n| n.round() as i64);
    whole.filter(|n| range.contains(n)).ok_or_else(|| {
        let [least, most] = [range.start(), range.end()].map(|&n| n as f64 / scale);
        word.is_not(&format!("{least} to {most}, in steps of {}", 1.0 / scale))
    })
}
