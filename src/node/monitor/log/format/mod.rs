//! Tells a line's format from the line itself, and hands it to the reader for that.

mod common;
mod envelope;
mod envoy;
mod haproxy;
mod json;
mod named;
mod proxy_manager;
mod w3c;
mod words;

use std::borrow::Cow;

use self::envelope::Envelope;
use super::entry::{Entry, Reading};

/// Reads the lines of one log, in order.
#[derive(Default)]
pub(super) struct Reader {
    columns: w3c::Columns,
    has_met_envelope: bool,
}

impl Reader {
    /// `None` if `line` is in no known format.
    pub(super) fn read<'a>(&mut self, line: &'a str) -> Option<Reading<'a>> {
        let Some(Envelope { message, time }) = Envelope::of(line) else { return self.bare(line) };
        self.has_met_envelope = true;
        let entry = match message {
            Cow::Borrowed(message) => self.bare(message)?.request(),
            Cow::Owned(message) => self.bare(&message)?.request().map(Entry::into_owned),
        };
        Some(entry.map(|entry| Entry { ended: entry.ended.or(time), ..entry }).into())
    }

    /// Whether syslog or a container's runtime writes this log. The server's own remarks are then
    /// mixed with its requests.
    pub(super) fn is_mixed(&self) -> bool {
        self.has_met_envelope
    }

    fn bare<'a>(&mut self, line: &'a str) -> Option<Reading<'a>> {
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
