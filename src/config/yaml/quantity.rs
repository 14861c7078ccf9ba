//! Counts, rates, durations, sizes and speeds, each within a range that the caller gives.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use bytesize::ByteSize;
use jiff::{Span, SpanRelativeTo};

use super::diagnostic::Result;
use super::field::Field;

pub(crate) const TENTH_OF_A_SECOND: Duration = Duration::from_millis(100);
pub(crate) const SECOND: Duration = Duration::from_secs(1);
pub(crate) const HOUR: Duration = Duration::from_hours(1);
pub(crate) const DAY: Duration = Duration::from_hours(24);
pub(crate) const YEAR: Duration = Duration::from_hours(365 * 24);

impl Field<'_> {
    pub(crate) fn count<N>(&self, range: RangeInclusive<N>) -> Result<N>
    where
        N: FromStr + PartialOrd + Display,
    {
        self.quantity("a whole number", "", range, |text| text.parse().ok(), N::to_string)
    }

    /// Requests a second.
    pub(crate) fn rate(&self, range: RangeInclusive<f64>) -> Result<f64> {
        let parse = |text: &str| text.strip_suffix("/s").unwrap_or(text).parse().ok();
        self.quantity("a number of requests a second", "", range, parse, f64::to_string)
    }

    /// From 0 to 1, written as `0.5` or `50%`.
    pub(crate) fn ratio(&self) -> Result<f64> {
        let parse = |text: &str| match text.strip_suffix('%') {
            Some(percent) => Some(percent.trim_end().parse::<f64>().ok()? / 100.0),
            None => text.parse().ok(),
        };
        self.quantity("a ratio", ", or a percentage", 0.0..=1.0, parse, f64::to_string)
    }

    pub(crate) fn duration(&self, range: RangeInclusive<Duration>) -> Result<Duration> {
        let units = ", with a unit of ms, s, m, h or d";
        self.quantity("a duration", units, range, parse_duration, show_duration)
    }

    /// Bytes.
    pub(crate) fn size(&self, range: RangeInclusive<ByteSize>) -> Result<u64> {
        let units = ", such as `256MiB` or `2GB`";
        let show = |size: &ByteSize| format!("{size:.0}").replace(' ', "");
        Ok(self.quantity("a size", units, range, |text| text.parse().ok(), show)?.as_u64())
    }

    /// Bytes a second.
    pub(crate) fn speed(&self) -> Result<u64> {
        let show = |speed: &u64| match speed * 8 / 1000 {
            kilobits @ ..1_000_000 => format!("{kilobits}kbit/s"),
            kilobits => format!("{}Gbit/s", kilobits / 1_000_000),
        };
        let units = ", such as `100Mbit/s` or `2MB/s`";
        // The one quantity in which letter case matters.
        let as_written = |_: &str| parse_speed(self.text("a speed", "100Mbit/s").ok()?);
        self.quantity("a speed", units, 8_000..=125_000_000_000, as_written, show)
    }

    fn quantity<T: PartialOrd>(
        &self,
        wanted: &str,
        units: &str,
        range: RangeInclusive<T>,
        parse: impl Fn(&str) -> Option<T>,
        show: impl Fn(&T) -> String,
    ) -> Result<T> {
        let fix = || {
            let (min, max) = (show(range.start()), show(range.end()));
            format!("Write {wanted} from {min} to {max}{units}.")
        };
        match self.scalar().and_then(|text| parse(&text)) {
            Some(value) if range.contains(&value) => Ok(value),
            Some(_) => Err(self.diagnostic("this is out of range", fix())),
            None => Err(self.expected(wanted, fix())),
        }
    }
}

pub(crate) fn parse_duration(text: &str) -> Option<Duration> {
    if let Ok(seconds) = text.parse() {
        return Duration::try_from_secs_f64(seconds).ok();
    }
    // `1,500s` is a second and a half to some, and twenty-five minutes to others.
    if text.contains(',') {
        return None;
    }
    let span: Span = text.parse().ok()?;
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}

fn parse_speed(text: &str) -> Option<u64> {
    let lower = text.to_ascii_lowercase();
    let in_bits = ["bit/s", "bits/s", "bit"].into_iter().find_map(|unit| lower.strip_suffix(unit));
    // `Mb/s` is bits to some and bytes to others, eight times apart, so it is refused.
    let in_bits = in_bits.or_else(|| text.strip_suffix("bps"));
    let (amount, per_byte) =
        in_bits.map(|bits| (bits, 8)).or_else(|| Some((text.strip_suffix("B/s")?, 1)))?;
    Some(format!("{amount}B").parse::<ByteSize>().ok()?.as_u64() / per_byte)
}

/// Writes a duration in the largest unit that divides it.
pub(crate) fn show_duration(duration: &Duration) -> String {
    let millis = duration.as_millis();
    let units = [("d", 86_400_000), ("h", 3_600_000), ("m", 60_000), ("s", 1000)];
    match units.into_iter().find(|&(_, unit)| millis >= unit && millis.is_multiple_of(unit)) {
        Some((name, unit)) => format!("{}{name}", millis / unit),
        None if millis == 0 => "0".into(),
        None => format!("{millis}ms"),
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use super::super::tree;
    use super::*;

    fn read<T>(yaml: &str, read: impl Fn(&Field) -> Result<T>) -> Option<T> {
        read(&Field::root(&tree::parse(yaml).unwrap(), Path::new(""))).ok()
    }

    #[test]
    fn a_duration_has_a_unit_or_is_seconds() {
        let millis =
            |yaml| Some(read(yaml, |field| field.duration(TENTH_OF_A_SECOND..=DAY))?.as_millis());
        for (yaml, expected) in [
            ("500ms", 500),
            ("20s", 20_000),
            ("20 S", 20_000),
            ("5m", 300_000),
            ("1h30m", 5_400_000),
            ("1d", 86_400_000),
            ("1.5s", 1500),
            ("30", 30_000),
            ("'30'", 30_000),
            ("0.25", 250),
        ] {
            assert_eq!(millis(yaml), Some(expected), "{yaml}");
        }
        for yaml in ["0", "-1", "-5s", ".nan", ".inf", "1e300", "2d", "1mo", "1,5s", "s", "[1]"] {
            assert_eq!(millis(yaml), None, "{yaml}");
        }
    }

    #[test]
    fn a_size_has_a_decimal_or_binary_unit_or_is_bytes() {
        let bytes = |yaml| read(yaml, |field| field.size(ByteSize::b(1)..=ByteSize::tib(1)));
        for (yaml, expected) in [
            ("256MiB", 256 << 20),
            ("256 mib", 256 << 20),
            ("2GB", 2_000_000_000),
            ("1.5GiB", 3 << 29),
            ("4096", 4096),
        ] {
            assert_eq!(bytes(yaml), Some(expected), "{yaml}");
        }
        for yaml in ["0", "-1", "-1MB", ".nan", "99999999999999999999999GB", "1,5GB", "1Mbit"] {
            assert_eq!(bytes(yaml), None, "{yaml}");
        }
    }

    #[test]
    fn a_speed_says_whether_it_is_bits_or_bytes() {
        let speed = |yaml| read(yaml, |field| field.speed());
        for (yaml, expected) in [
            ("100Mbit/s", 12_500_000),
            ("100 mbit", 12_500_000),
            ("100Mbps", 12_500_000),
            ("1.5Gbit/s", 187_500_000),
            ("2MB/s", 2_000_000),
            ("1MiB/s", 1 << 20),
        ] {
            assert_eq!(speed(yaml), Some(expected), "{yaml}");
        }
        for yaml in ["100", "100M", "100Mb/s", "2MBps", "2MB", "0MB/s", "-1MB/s", "1bit/s"] {
            assert_eq!(speed(yaml), None, "{yaml}");
        }
    }

    #[test]
    fn a_rate_is_a_finite_number() {
        let rate = |yaml| read(yaml, |field| field.rate(0.001..=1e9));
        assert_eq!(["100", "0.5", "1e3", "40/s"].map(rate), [100.0, 0.5, 1000.0, 40.0].map(Some));
        assert_eq!(["0", "-1", ".nan", "NaN", ".inf", "1,000", "40/m"].map(rate), [None; 7]);
    }
}
