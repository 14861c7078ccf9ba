//! Reads the common log format, and those that add fields before or after it.
//!
//! ```text
//! [host] client ident user [time] "request" status bytes ["referer" "agent"] [more]
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, ParsedLine, is_number};
use super::tokens::{Escapes, Token, Tokenizer, unescaped};

pub(super) fn read(line: &str) -> Option<ParsedLine<'_>> {
    let (virtual_host, line) = without_litespeeds_marks(line);
    // A visitor chooses `user`, spaces and brackets included, but its quotes are escaped.
    let time_end = line.find("] \"").or_else(|| line.find("] "))?;
    let (prefix, time) = line[..time_end].rsplit_once('[')?;
    let Prefix { host, possible_host, client } = Prefix::parse(prefix)?;
    let rest = &line[time_end + 1..];
    let (unquoted, quoted) = rest.split_at(rest.find('"')?);
    let (unquoted, mut tokens) = (unquoted.trim_ascii(), Tokenizer(quoted));
    // Vesta and Hestia quote the status and not the request. WordOps puts the host before it.
    let (request, possible_host) = match unquoted {
        "" => (tokens.next()?.text, possible_host),
        _ if unquoted.contains(' ') => (unquoted, possible_host),
        _ => (tokens.next()?.text, Some(unquoted)),
    };
    let status = tokens.next().filter(|status| status.text.len() == 3)?.text.parse().ok()?;
    let bytes = match tokens.next()?.text {
        "-" => 0,
        bytes => bytes.parse().ok()?,
    };
    let Suffix { agent, forwarded_for, peer, duration } = Suffix::parse(tokens);
    let entry = Entry::of_request_line(unescaped(request, Escapes::Backslash), status);
    let entry = entry.map(|entry| Entry {
        host: host.and_then(entry::host).or(virtual_host),
        possible_host: possible_host.and_then(entry::host).or(entry.possible_host),
        bytes,
        duration,
        ended: entry::time(time).map(|time| entry::end(time, duration)),
        senders: [Some(client), peer, forwarded_for].map(|text| entry::address(text?)),
        is_floodway: agent.is_some_and(entry::is_floodway),
        ..entry
    });
    Some(entry.into())
}

/// Removes what LiteSpeed adds, and returns the virtual host and the rest. LiteSpeed starts a line
/// of the server's own log with `["virtual host"]`, which may be any name. It also keeps the quotes
/// that were put round its format.
fn without_litespeeds_marks(line: &str) -> (Option<String>, &str) {
    let marked = line.strip_prefix("[\"").and_then(|rest| rest.split_once("\"] "));
    let (host, line) = marked.map_or((None, line), |(name, rest)| (entry::domain(name), rest));
    let is_only_first_word =
        |rest: &str| rest.split(' ').next().is_some_and(|it| it.ends_with('"'));
    let quoted = line.strip_prefix('"').filter(|rest| !is_only_first_word(rest));
    (host, quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(line))
}

/// The fields before the time.
struct Prefix<'a> {
    host: Option<&'a str>,
    possible_host: Option<&'a str>,
    client: &'a str,
}

impl<'a> Prefix<'a> {
    /// The host and the client may each be a name or an address, and the client a list: `a, b - -`.
    fn parse(prefix: &'a str) -> Option<Self> {
        let mut tokens = prefix.split_ascii_whitespace();
        let (first, second) = (tokens.next()?, tokens.next()?);
        // lighttpd has the host in the place of `ident`.
        let is_host =
            || entry::domain(second).is_some() || (!is_name(second) && tokens.count() == 1);
        if second != "-" && !is_name(first) && !first.ends_with(',') && is_host() {
            return Some(Self { host: None, possible_host: Some(second), client: first });
        }
        let has_host = match second {
            "-" => has_port(first),
            _ if first.ends_with(',') => false,
            _ => is_name(first) || !is_name(second.trim_end_matches(',')),
        };
        let mut from_client = prefix.split_ascii_whitespace().skip(has_host.into());
        let client = from_client.find(|token| !token.ends_with(','))?;
        Some(Self { host: has_host.then_some(first), possible_host: None, client })
    }
}

fn has_port(token: &str) -> bool {
    is_name(token) && token.rsplit_once(':').is_some_and(|(_, port)| is_number(port))
}

fn is_name(token: &str) -> bool {
    entry::address(token).is_none()
}

/// The fields after the size.
#[derive(Default)]
pub(super) struct Suffix<'a> {
    agent: Option<&'a str>,
    pub(super) forwarded_for: Option<&'a str>,
    pub(super) peer: Option<&'a str>,
    pub(super) duration: Option<Duration>,
}

impl<'a> Suffix<'a> {
    pub(super) fn parse(tokens: Tokenizer<'a>) -> Self {
        let mut suffix = Self::default();
        let mut quoted = 0;
        for Token { key, text, is_quoted } in tokens {
            if is_quoted && key.is_empty() {
                quoted += 1;
            }
            match (key, is_quoted, quoted) {
                // A visitor controls the first three quoted fields, so they are never read as a
                // duration.
                ("", true, 1) => {}
                ("", true, 2) => suffix.agent = Some(text),
                ("", true, 3) | ("xff", ..) => suffix.forwarded_for = Some(text),
                ("peer", ..) => suffix.peer = Some(text),
                // Of several times, such as the upstream's too, the request's is the longest.
                ("" | "rt" | "request_time", ..) => {
                    suffix.duration = suffix.duration.max(duration(text));
                }
                _ => {}
            }
        }
        suffix
    }
}

/// A whole number is not accepted: Apache's may be seconds, milliseconds, microseconds or bytes.
fn duration(text: &str) -> Option<Duration> {
    match text.split_once('.') {
        // nginx writes durations in this form, but also `$msec`, which is a date and has more
        // digits.
        Some((seconds, millis)) if millis.len() == 3 && is_number(millis) && seconds.len() < 7 => {
            Some(Duration::new(seconds.parse().ok()?, millis.parse::<u32>().ok()? * 1_000_000))
        }
        _ => entry::duration_with_unit(text),
    }
}
