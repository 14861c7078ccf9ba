//! Detects a line's format from the line itself, and calls the parser for that format.
//!
//! [`common`], [`envoy`], [`haproxy`], [`json`], [`proxy_manager`] and [`w3c`] are the formats.
//! [`envelope`] first removes what syslog or a container added. [`named`] and [`tokens`] are
//! shared.

mod common;
mod envelope;
mod envoy;
mod haproxy;
mod json;
mod named;
mod proxy_manager;
mod tokens;
mod w3c;

use std::borrow::Cow;

use self::envelope::Envelope;
use super::entry::{Entry, ParsedLine};

/// Parses the lines of one log, in order.
#[derive(Default)]
pub(super) struct Parser {
    columns: w3c::Columns,
    has_seen_envelope: bool,
}

impl Parser {
    /// Returns `None` if `line` is in no known format.
    pub(super) fn read<'a>(&mut self, line: &'a str) -> Option<ParsedLine<'a>> {
        let Some(Envelope { message, time }) = Envelope::of(line) else {
            return self.read_unwrapped(line);
        };
        self.has_seen_envelope = true;
        let entry = match message {
            Cow::Borrowed(message) => self.read_unwrapped(message)?.request(),
            Cow::Owned(message) => self.read_unwrapped(&message)?.request().map(Entry::into_owned),
        };
        Some(entry.map(|entry| Entry { ended: entry.ended.or(time), ..entry }).into())
    }

    /// Whether syslog or a container's runtime writes this log. The server's other messages are
    /// then mixed with its requests.
    pub(super) fn is_mixed(&self) -> bool {
        self.has_seen_envelope
    }

    fn read_unwrapped<'a>(&mut self, line: &'a str) -> Option<ParsedLine<'a>> {
        match line.as_bytes().first()? {
            b'{' => json::read(line),
            b'#' => self.columns.read_directive(line),
            b'[' => envoy::read(line)
                .or_else(|| proxy_manager::read(line))
                .or_else(|| common::read(line)),
            _ => (common::read(line))
                .or_else(|| haproxy::read(line))
                .or_else(|| json::read_console(line))
                .or_else(|| self.columns.read(line)),
        }
    }
}
