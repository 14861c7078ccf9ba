//! A destination or a header's value, into which a rule puts what its pattern has captured.
//!
//! The captures are a visitor's text, and this is the only way by which they reach a response.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// A visitor must not be able to make a response's head as large as they like.
const MAX_BYTES: usize = 16 << 10;

/// Escapes all that could separate or quote anything in a query or a header.
pub(in crate::publish) const STRICT: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'.').remove(b'_').remove(b'~');

/// Escapes what a path cannot hold (RFC 3986 §3.3), so that `/@ann` stays as it is.
pub(super) const IN_PATH: &AsciiSet = &{
    let (mut set, mut kept) = (STRICT.remove(b'@'), b"!$&'()*+,;=:".as_slice());
    while let [byte, rest @ ..] = kept {
        (set, kept) = (set.remove(*byte), rest);
    }
    set
};

pub(super) struct Template(Vec<Piece>);

enum Piece {
    Text(String),
    /// By its position in the pattern.
    Capture(usize),
}

impl Template {
    /// A colon that is not followed by one of `names` is text.
    pub(super) fn parse(text: &str, names: &[&str]) -> Self {
        let (mut pieces, mut done) = (Vec::new(), 0);
        for (colon, _) in text.match_indices(':') {
            let is_here = |(_, name): &(usize, &&str)| {
                let after = text[colon + 1..].strip_prefix(**name);
                after.is_some_and(|after| !after.starts_with(|c: char| c.is_ascii_alphanumeric()))
            };
            let here = names.iter().enumerate().filter(is_here);
            if let Some((position, name)) = here.max_by_key(|(_, name)| name.len()) {
                pieces.extend([Piece::Text(text[done..colon].into()), Piece::Capture(position)]);
                done = colon + 1 + name.len();
            }
        }
        pieces.push(Piece::Text(text[done..].into()));
        Self(pieces)
    }

    /// Its text, if it uses no capture.
    pub(super) fn literal(&self) -> Option<&str> {
        if let [Piece::Text(text)] = &self.0[..] { Some(text) } else { None }
    }

    /// What stands between its captures.
    pub(super) fn texts(&self) -> impl Iterator<Item = &str> {
        self.0.iter().filter_map(|it| if let Piece::Text(text) = it { Some(&**text) } else { None })
    }

    /// `None` if the result would be too long.
    pub(super) fn expand(&self, captures: &[&str], escaped: &'static AsciiSet) -> Option<String> {
        let mut result = String::new();
        for piece in &self.0 {
            // Two slashes that met here could begin a host's name, as in `//elsewhere.test`.
            let has_slash = result.ends_with('/');
            let start = |text| if has_slash { str::trim_start_matches(text, '/') } else { text };
            match piece {
                Piece::Text(text) => result.push_str(start(text)),
                Piece::Capture(at) => {
                    result.extend(utf8_percent_encode(start(captures[*at]), escaped));
                }
            }
            if result.len() > MAX_BYTES {
                return None;
            }
        }
        Some(result)
    }
}
