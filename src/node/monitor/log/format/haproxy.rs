//! Reads HAProxy's `httplog` and `httpslog`.
//!
//! ```text
//! client:port [start] frontend backend/server 0/0/0/9/250 status bytes … {a|b} {c} "request" …
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, Reading};
use super::words::{Escapes, unescaped};

pub(super) fn read(line: &str) -> Option<Reading<'_>> {
    // It escapes the quotes, braces and bars in whatever a visitor wrote.
    let (head, request) = line.split_once('"').unwrap_or((line, ""));
    let (head, captures) = head.split_once('{').unwrap_or((head, ""));
    let mut words = head.split_ascii_whitespace();
    // An IPv6 address has no brackets here.
    let (client, _port) = words.next()?.rsplit_once(':')?;
    // This is local time with no offset, and so cannot be placed.
    words.next().filter(|start| start.starts_with('[') && start.ends_with(']'))?;
    if words.next()?.ends_with(':') {
        // Such as `web/1: SSL handshake failure`.
        return Some(Reading::NoRequest);
    }
    let [_, _, _, _, total] = words.nth(1)?.split('/').collect::<Vec<_>>()[..] else { return None };
    let status = entry::status(words.next()?)?;
    let bytes = words.next()?.parse().ok()?;

    // The log does not name the headers, so each is known by its look.
    let captures = captures.split('}').next().unwrap_or_default().split('|');
    let host = captures.clone().next().and_then(entry::domain);
    let request = unescaped(request.split('"').next()?, Escapes::Hash);
    let entry = Entry::of_request_line(request, status).map(|entry| Entry {
        // HTTP/2 requests are logged with their whole URL.
        host: host.or_else(|| entry.possible_host.clone()),
        bytes,
        duration: total.parse().ok().map(Duration::from_millis),
        senders: [entry::address(client), None, captures.clone().skip(1).find_map(entry::address)],
        is_floodway: captures.clone().any(entry::is_floodway),
        ..entry
    });
    Some(entry.into())
}
