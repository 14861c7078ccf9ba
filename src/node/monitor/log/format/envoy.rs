//! Reads Envoy's default format, and Istio's, which has more words after the flags and at the end.
//!
//! ```text
//! [start] "request" status flags received sent ms upstream-ms "forwarded-for" "agent" "id" "host"
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, ParsedLine, is_number};
use super::tokens::Tokenizer;

pub(super) fn read(line: &str) -> Option<ParsedLine<'_>> {
    let (start, rest) = line.strip_prefix('[')?.split_once("] ")?;
    let start = entry::time(start)?;
    let mut tokens = Tokenizer(rest);
    let request = tokens.next().filter(|token| token.is_quoted)?.text;
    let status = entry::status(tokens.next()?.text)?;
    tokens.find(|token| !token.is_quoted && is_number(token.text))?;
    let bytes = tokens.next()?.text.parse().ok()?;
    let duration = Duration::from_millis(tokens.next()?.text.parse().ok()?);
    let mut quoted = tokens.filter(|token| token.is_quoted).map(|token| token.text);
    let (forwarded_for, agent, host) = (quoted.next()?, quoted.next()?, quoted.nth(1)?);
    let entry = Entry::of_request_line(request.into(), status).map(|entry| Entry {
        host: entry::host(host),
        bytes,
        duration: Some(duration),
        ended: Some(entry::end(start, Some(duration))),
        senders: [entry::address(forwarded_for), None, None],
        is_floodway: entry::is_floodway(agent),
        ..entry
    });
    Some(entry.into())
}
