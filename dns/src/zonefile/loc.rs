//! The data of a LOC record (RFC 1876).

use std::ops::RangeInclusive;

use super::Result;
use super::lexer::Statement;
use super::token::Token;

/// The value of the equator and of the prime meridian. Angles are in thousandths of an arc second.
const ZERO_ANGLE: i64 = 1 << 31;

/// The value of sea level. Lengths are in centimetres.
const ZERO_ALTITUDE: i64 = 10_000_000;

/// Size, then horizontal and vertical precision.
const DEFAULT_EXTENTS: [i64; 3] = [100, 1_000_000, 1000];
const LARGEST_EXTENT: i64 = 9_000_000_000;

pub(super) fn read(tokens: &mut Statement) -> Result<Vec<u8>> {
    let latitude = angle(tokens, 90, ["N", "S"])?;
    let longitude = angle(tokens, 180, ["E", "W"])?;
    let altitudes = -ZERO_ALTITUDE..=i64::from(u32::MAX) - ZERO_ALTITUDE;
    let altitude = ZERO_ALTITUDE + length(&tokens.require("the altitude")?, altitudes)?;

    let mut data = vec![0];
    for default in DEFAULT_EXTENTS {
        let extent =
            tokens.next().map_or(Ok(default), |token| length(&token, 0..=LARGEST_EXTENT))?;
        let power = extent.max(1).ilog10();
        data.push(((extent / 10_i64.pow(power)) as u8) << 4 | power as u8);
    }
    data.extend([latitude, longitude, altitude].iter().flat_map(|&n| (n as u32).to_be_bytes()));
    Ok(data)
}

/// Reads degrees, optional minutes and seconds, and a hemisphere.
fn angle(tokens: &mut Statement, max: i64, [plus, minus]: [&str; 2]) -> Result<i64> {
    let first = tokens.require("an angle")?;
    let mut angle = 3_600_000 * scaled(&first, first.text, 1.0, 0..=max)?;
    let is_number = |token: &Token| !token.is(plus) && !token.is(minus);
    if let Some(minutes) = tokens.next_if(is_number) {
        angle += 60_000 * scaled(&minutes, minutes.text, 1.0, 0..=59)?;
    }
    if let Some(seconds) = tokens.next_if(is_number) {
        angle += scaled(&seconds, seconds.text, 1000.0, 0..=59_999)?;
    }
    if angle > max * 3_600_000 {
        return Err(first.location.diagnostic(format!("this angle is over {max} degrees"), ""));
    }
    let wanted = format!("`{plus}` or `{minus}`");
    match tokens.require(&wanted)? {
        side if side.is(plus) => Ok(ZERO_ANGLE + angle),
        side if side.is(minus) => Ok(ZERO_ANGLE - angle),
        side => Err(side.unexpected(&wanted)),
    }
}

fn length(token: &Token, range: RangeInclusive<i64>) -> Result<i64> {
    scaled(token, token.text.strip_suffix(['m', 'M']).unwrap_or(token.text), 100.0, range)
}

/// Returns `number` times `scale`, which must be a whole number in `range`.
fn scaled(token: &Token, number: &str, scale: f64, range: RangeInclusive<i64>) -> Result<i64> {
    let product = number.parse::<f64>().ok().map(|number| number * scale);
    let whole = product.filter(|n| (n - n.round()).abs() < 0.001).map(|n| n.round() as i64);
    whole.filter(|n| range.contains(n)).ok_or_else(|| {
        let [min, max] = [range.start(), range.end()].map(|&n| n as f64 / scale);
        token.unexpected(&format!("{min} to {max}, in steps of {}", 1.0 / scale))
    })
}
