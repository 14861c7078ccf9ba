//! Cuts a line into tokens, and undoes the escapes in them.

use std::borrow::Cow;
use std::fmt::Write;

/// `text`, `"text"`, `key=text` or `key="text"`.
pub(super) struct Token<'a> {
    pub(super) key: &'a str,
    pub(super) text: &'a str,
    pub(super) is_quoted: bool,
}

pub(super) struct Tokenizer<'a>(pub(super) &'a str);

impl<'a> Iterator for Tokenizer<'a> {
    type Item = Token<'a>;

    fn next(&mut self) -> Option<Token<'a>> {
        let rest = self.0.trim_ascii_start();
        if rest.is_empty() {
            return None;
        }
        let (key, rest) = match rest.bytes().position(|byte| matches!(byte, b'=' | b'"' | b' ')) {
            Some(at) if rest.as_bytes()[at] == b'=' => (&rest[..at], &rest[at + 1..]),
            _ => ("", rest),
        };
        let quoted = rest.strip_prefix('"');
        let (text, after) = match quoted {
            Some(quoted) => until_quote(quoted),
            None => rest.split_once(' ').unwrap_or((rest, "")),
        };
        self.0 = after;
        Some(Token { key, text, is_quoted: quoted.is_some() })
    }
}

/// Splits the text at the first quote that is not escaped.
fn until_quote(text: &str) -> (&str, &str) {
    let is_escaped =
        |at: usize| text[..at].bytes().rev().take_while(|&b| b == b'\\').count() % 2 == 1;
    match text.match_indices('"').find(|&(at, _)| !is_escaped(at)) {
        Some((at, _)) => (&text[..at], &text[at + 1..]),
        None => (text, ""),
    }
}

/// How a server writes the bytes that would break its format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Escapes {
    /// `\xHH`, `\"` and `\\`.
    Backslash,
    /// HAProxy's `#HH`.
    Hash,
}

/// Undoes the escapes. Bytes that are not UTF-8 are percent-encoded, as in a URL.
pub(super) fn unescaped(text: &str, escapes: Escapes) -> Cow<'_, str> {
    use Escapes::{Backslash, Hash};
    if !text.contains(if escapes == Hash { '#' } else { '\\' }) {
        return text.into();
    }
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    loop {
        let (byte, after) = match (escapes, rest) {
            (Backslash, [b'\\', b'x', high, low, after @ ..])
            | (Hash, [b'#', high, low, after @ ..])
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high * 16 + low) as u8, after)
            }
            (Backslash, [b'\\', byte @ (b'"' | b'\\'), after @ ..]) | (_, [byte, after @ ..]) => {
                (*byte, after)
            }
            (_, []) => break,
        };
        bytes.push(byte);
        rest = after;
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        chunk.invalid().iter().for_each(|byte| _ = write!(text, "%{byte:02X}"));
    }
    text.into()
}
