//! One token of a zone file, and the ways to read it: as a number, a time, a name or bytes.

use std::str::FromStr;

use hickory_proto::rr::Name;

use super::{Diagnostic, Location, Result, origin};
use crate::wire::MAX_TTL;

const UNITS: [(char, u32); 5] = [('s', 1), ('m', 60), ('h', 3600), ('d', 86_400), ('w', 604_800)];

pub(super) struct Token<'t> {
    /// Without its quotes, but with its escapes.
    pub(super) text: &'t str,
    pub(super) is_quoted: bool,
    pub(super) location: Location,
}

/// A byte of a token. Escaped bytes are marked, since an escaped dot does not end a label.
#[derive(Clone, Copy, PartialEq)]
enum Byte {
    Plain(u8),
    Escaped(u8),
}

impl Byte {
    fn value(&self) -> u8 {
        let (Self::Plain(byte) | Self::Escaped(byte)) = *self;
        byte
    }
}

impl Token<'_> {
    pub(super) fn is(&self, keyword: &str) -> bool {
        !self.is_quoted && self.text.eq_ignore_ascii_case(keyword)
    }

    pub(super) fn unexpected(&self, wanted: &str) -> Diagnostic {
        self.location.diagnostic(format!("expected {wanted}, but found `{}`", self.text), "")
    }

    pub(super) fn parse<T: FromStr>(&self, wanted: &str) -> Result<T> {
        self.text.parse().map_err(|_| self.unexpected(wanted))
    }

    /// Returns the number in a token such as `TYPE65` or `key7`.
    pub(super) fn numbered(&self, prefix: &str) -> Option<u16> {
        let (start, number) = self.text.split_at_checked(prefix.len())?;
        start.eq_ignore_ascii_case(prefix).then(|| number.parse().ok())?
    }

    /// Reads a number of seconds, or a time in BIND's form, such as `1h30m`.
    pub(super) fn period(&self) -> Result<u32> {
        let part = |part: &str| {
            let in_unit = |&(unit, length): &(char, u32)| {
                let count = part.strip_suffix([unit, unit.to_ascii_uppercase()])?;
                count.parse::<u32>().ok()?.checked_mul(length)
            };
            UNITS.iter().find_map(in_unit)
        };
        let mut parts = self.text.split_inclusive(|c: char| c.is_ascii_alphabetic());
        let sum = || parts.try_fold(0, |sum: u32, text| sum.checked_add(part(text)?));
        let seconds = self.text.parse().ok().or_else(sum);
        seconds
            .filter(|&seconds| seconds <= MAX_TTL && !self.text.is_empty())
            .ok_or_else(|| self.unexpected("a time under 68 years, such as `3600` or `1h30m`"))
    }

    pub(super) fn bytes(&self) -> Result<Vec<u8>> {
        Ok(self.unescape()?.iter().map(Byte::value).collect())
    }

    pub(super) fn name(&self, origin: Option<&Name>) -> Result<Name> {
        let origin = || {
            origin.ok_or_else(|| {
                let problem = format!("`{}` is relative, but there is no `$ORIGIN`", self.text);
                self.location.diagnostic(problem, origin::ADD_ORIGIN_FIX)
            })
        };
        match self.text {
            "@" => return origin().cloned(),
            "." => return Ok(Name::root()),
            text if !text.is_ascii() => {
                let fix = "Write an international name in its xn-- form.";
                return Err(self.location.diagnostic(format!("`{text}` is not ASCII"), fix));
            }
            _ => {}
        }
        let mut bytes = self.unescape()?;
        // Route 53 lists a wildcard in octal. In RFC 1035's decimal this would be the label `4`.
        if self.text.split('.').next() == Some(r"\052") {
            bytes[0] = Byte::Plain(b'*');
        }
        let (bytes, suffix) = match &bytes[..] {
            [absolute @ .., Byte::Plain(b'.')] => (absolute, &Name::root()),
            // GoDaddy writes a service of the domain itself as `_sip._tls.@`.
            [relative @ .., Byte::Plain(b'.'), Byte::Plain(b'@')] | relative => {
                (relative, origin()?)
            }
        };
        let labels = bytes.split(|&byte| byte == Byte::Plain(b'.'));
        let labels: Vec<Vec<u8>> = labels.map(|l| l.iter().map(Byte::value).collect()).collect();
        Name::from_labels(labels.iter().map(Vec::as_slice).chain(suffix)).map_err(|_| {
            let fix = "A name has 1 to 63 characters between dots, and 253 at most in all.";
            self.location.diagnostic(format!("`{}` is not a name", self.text), fix)
        })
    }

    fn unescape(&self) -> Result<Vec<Byte>> {
        let (mut rest, mut bytes) = (self.text.as_bytes(), Vec::new());
        while !rest.is_empty() {
            let (byte, length) = first_byte(rest).ok_or_else(|| {
                let fix = r"Write `\\` for a backslash, or three digits up to `\255` for a byte.";
                self.location.diagnostic(format!("`{}` has a broken escape", self.text), fix)
            })?;
            bytes.push(byte);
            rest = &rest[length..];
        }
        Ok(bytes)
    }
}

/// Returns the first byte of `text`, and how many characters spell it.
fn first_byte(text: &[u8]) -> Option<(Byte, usize)> {
    match text {
        [b'\\', b'0'..=b'9', ..] => {
            Some((Byte::Escaped(str::from_utf8(text.get(1..4)?).ok()?.parse().ok()?), 4))
        }
        [b'\\', byte, ..] => Some((Byte::Escaped(*byte), 2)),
        [b'\\'] | [] => None,
        [byte, ..] => Some((Byte::Plain(*byte), 1)),
    }
}
