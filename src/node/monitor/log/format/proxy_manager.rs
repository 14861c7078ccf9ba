//! Reads the formats `proxy` and `standard` of Nginx Proxy Manager.
//!
//! ```text
//! [time] … status - method scheme host "target" [Client ip] [Length bytes] … "agent" "referer"
//! ```

use super::super::entry;
use super::super::entry::{Entry, ParsedLine};
use super::common::Suffix;
use super::tokens::{Escapes, Tokenizer, unescaped};

pub(super) fn read(line: &str) -> Option<ParsedLine<'_>> {
    let (time, rest) = line.strip_prefix('[')?.split_once("] ")?;
    // nginx escapes a visitor's quotes.
    let (head, rest) = rest.split_once(" \"")?;
    let (target, rest) = rest.split_once("\" ")?;
    let (labelled, quoted) = rest.split_at(rest.find('"').unwrap_or(rest.len()));
    let value = |label| Some(labelled.split_once(label)?.1.split_once(']')?.0);
    let (client, bytes) = (value("[Client ")?, value("[Length ")?.parse().ok()?);

    // From the end, since the upstream's status before these may be a list. The host may be empty.
    let mut tokens = head.rsplit(' ');
    let (host, method) = (tokens.next()?, tokens.nth(1)?);
    let status = entry::status(tokens.nth(1)?)?;
    let Suffix { peer, forwarded_for, duration, .. } = Suffix::parse(Tokenizer(quoted));
    let entry =
        Entry::of(method, unescaped(target, Escapes::Backslash), status).map(|entry| Entry {
            host: entry::host(host),
            bytes,
            duration,
            ended: entry::time(time),
            senders: [Some(client), peer, forwarded_for].map(|text| entry::address(text?)),
            is_floodway: Tokenizer(quoted)
                .next()
                .is_some_and(|agent| entry::is_floodway(agent.text)),
            ..entry
        });
    Some(entry.into())
}
