//! Reads HAProxy's `httplog` and `httpslog`.
//!
//! ```text
//! client:port [start] frontend backend/server 0/0/0/9/250 status bytes … {a|b} {c} "request" …
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, ParsedLine};
use super::tokens::{Escapes, unescaped};

pub(super) fn read(line: &str) -> Option<ParsedLine<'_>> {
    // HAProxy escapes the quotes, braces and bars in whatever a visitor wrote.
    let (head, request) = line.split_once('"').unwrap_or((line, ""));
    let (head, captures) = head.split_once('{').unwrap_or((head, ""));
    let mut tokens = head.split_ascii_whitespace();
    // An IPv6 address has no brackets here.
    let (client, _port) = tokens.next()?.rsplit_once(':')?;
    // This is local time with no UTC offset, so it is not used.
    tokens.next().filter(|start| start.starts_with('[') && start.ends_with(']'))?;
    if tokens.next()?.ends_with(':') {
        // Such as `web/1: SSL handshake failure`.
        return Some(ParsedLine::NoRequest);
    }
    let [_, _, _, _, total] = tokens.nth(1)?.split('/').collect::<Vec<_>>()[..] else {
        return None;
    };
    let status = entry::status(tokens.next()?)?;
    let bytes = tokens.next()?.parse().ok()?;

    // The log does not name the captured headers, so each is recognised by its form.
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
