//! Reads Envoy's default format, and Istio's, which has more words after the flags and at the end.
//!
//! ```text
//! [start] "request" status flags received sent ms upstream-ms "forwarded-for" "agent" "id" "host"
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, Reading, is_number};
use super::words::Words;

pub(super) fn read(line: &str) -> Option<Reading<'_>> {
    let (start, rest) = line.strip_prefix('[')?.split_once("] ")?;
    let start = entry::time(start)?;
    let mut words = Words(rest);
    let request = words.next().filter(|word| word.is_quoted)?.text;
    let status = entry::status(words.next()?.text)?;
    words.find(|word| !word.is_quoted && is_number(word.text))?;
    let bytes = words.next()?.text.parse().ok()?;
    let duration = Duration::from_millis(words.next()?.text.parse().ok()?);
    let mut quoted = words.filter(|word| word.is_quoted).map(|word| word.text);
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
