//! Reduces the many spellings of `Accept-Encoding` to three values (RFC 9110 §12.5.3).

use http::header::{ACCEPT_ENCODING, CONTENT_ENCODING};
use http::{HeaderMap, HeaderValue};

use super::fields;

/// The codings that a fill tells the origin it accepts. Each value includes those before it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum AcceptEncoding {
    Identity,
    Gzip,
    BrotliAndGzip,
}

impl AcceptEncoding {
    pub(crate) const ALL: [Self; 3] = [Self::Identity, Self::Gzip, Self::BrotliAndGzip];

    /// The inverse of `as u8`. An unknown index gives `Identity`.
    pub fn from_index(index: u8) -> Self {
        *Self::ALL.get(usize::from(index)).unwrap_or(&Self::Identity)
    }

    /// Returns the widest value that has only codings which the visitor accepts.
    pub fn of(request: &HeaderMap) -> Self {
        match takes_gzip_and_brotli(request) {
            (true, true) => Self::BrotliAndGzip,
            (true, false) => Self::Gzip,
            (false, _) => Self::Identity,
        }
    }

    pub fn field(self) -> HeaderValue {
        HeaderValue::from_static(match self {
            Self::Identity => "identity",
            Self::Gzip => "gzip",
            Self::BrotliAndGzip => "br, gzip",
        })
    }

    /// Returns the fields of a request that has only this `Accept-Encoding`.
    pub fn fields(self) -> HeaderMap {
        [(ACCEPT_ENCODING, self.field())].into_iter().collect()
    }

    /// Whether a visitor who accepts this should get a copy in `coding`, whose fill accepted
    /// `fetched_with`.
    pub(crate) fn can_use(self, coding: Coding, fetched_with: Self) -> bool {
        self == fetched_with
            || match coding {
                // An origin that was offered more and did not compress will not do so for less.
                Coding::Identity => self < fetched_with,
                Coding::Gzip => self >= Self::Gzip,
                Coding::Brotli => self == Self::BrotliAndGzip,
                Coding::Other => false,
            }
    }
}

pub(super) fn takes_gzip_and_brotli(request: &HeaderMap) -> (bool, bool) {
    let (mut gzip, mut brotli, mut others) = (None, None, false);
    for member in fields::members(request, ACCEPT_ENCODING) {
        let (name, weight) = fields::cut(member, b';');
        let accepted = !weight.is_some_and(is_zero);
        match Coding::named(name.trim_ascii()) {
            Coding::Gzip => gzip = Some(accepted),
            Coding::Brotli => brotli = Some(accepted),
            _ if name.trim_ascii() == b"*" => others = accepted,
            _ => {}
        }
    }
    (gzip.unwrap_or(others), brotli.unwrap_or(others))
}

fn is_zero(weight: &[u8]) -> bool {
    let number = fields::cut(weight, b'=').1.unwrap_or_default().trim_ascii();
    number.iter().all(|byte| matches!(byte, b'0' | b'.'))
}

/// How a response's body is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Identity,
    Gzip,
    Brotli,
    Other,
}

impl Coding {
    pub fn of(response: &HeaderMap) -> Self {
        let mut codings = fields::members(response, CONTENT_ENCODING);
        match (codings.next(), codings.next()) {
            (None, _) => Self::Identity,
            (Some(only), None) => Self::named(only),
            _ => Self::Other,
        }
    }

    fn named(name: &[u8]) -> Self {
        let is = |known: &str| name.eq_ignore_ascii_case(known.as_bytes());
        match () {
            () if is("gzip") || is("x-gzip") => Self::Gzip,
            () if is("br") => Self::Brotli,
            () if is("identity") => Self::Identity,
            () => Self::Other,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn a_fill_accepts_only_what_the_visitor_accepts() {
        for (value, wanted) in [
            ("gzip, deflate, br, zstd", AcceptEncoding::BrotliAndGzip),
            ("BR;q=0.5,X-GZIP", AcceptEncoding::BrotliAndGzip),
            ("*", AcceptEncoding::BrotliAndGzip),
            ("deflate, gzip ; q=0.001", AcceptEncoding::Gzip),
            ("*, br;q=0", AcceptEncoding::Gzip),
            ("gzip;q=0.000, *", AcceptEncoding::Identity),
            ("br", AcceptEncoding::Identity),
            ("*;q=0, identity", AcceptEncoding::Identity),
            ("", AcceptEncoding::Identity),
        ] {
            assert_eq!(
                AcceptEncoding::of(&head(&format!("Accept-Encoding: {value}"))),
                wanted,
                "{value}"
            );
        }
        assert_eq!(AcceptEncoding::of(&HeaderMap::new()), AcceptEncoding::Identity);
    }

    #[test]
    fn a_copy_serves_every_visitor_who_would_get_nothing_better() {
        let usable_by = |coding, fetched_with| {
            AcceptEncoding::ALL.map(|accepted| accepted.can_use(coding, fetched_with))
        };
        assert_eq!(usable_by(Coding::Gzip, AcceptEncoding::BrotliAndGzip), [false, true, true]);
        assert_eq!(usable_by(Coding::Gzip, AcceptEncoding::Gzip), [false, true, true]);
        assert_eq!(usable_by(Coding::Brotli, AcceptEncoding::BrotliAndGzip), [false, false, true]);
        assert_eq!(usable_by(Coding::Identity, AcceptEncoding::BrotliAndGzip), [true, true, true]);
        assert_eq!(usable_by(Coding::Identity, AcceptEncoding::Identity), [true, false, false]);
    }
}
