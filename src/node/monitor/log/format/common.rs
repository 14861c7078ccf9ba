//! Reads the common log format, and those that add fields before or after it.
//!
//! ```text
//! [host] client ident user [time] "request" status bytes ["referer" "agent"] [more]
//! ```

use std::time::Duration;

use super::super::entry;
use super::super::entry::{Entry, Reading, is_number};
use super::words::{Escapes, Word, Words, unescaped};

pub(super) fn read(line: &str) -> Option<Reading<'_>> {
    let (virtual_host, line) = without_litespeeds_marks(line);
    // A visitor chooses `user`, spaces and brackets included, but its quotes are escaped.
    let time_end = line.find("] \"").or_else(|| line.find("] "))?;
    let (who, time) = line[..time_end].rsplit_once('[')?;
    let Who { host, possible_host, client } = Who::among(who)?;
    let rest = &line[time_end + 1..];
    let (unquoted, quoted) = rest.split_at(rest.find('"')?);
    let (unquoted, mut words) = (unquoted.trim_ascii(), Words(quoted));
    // Vesta and Hestia quote the status and not the request. WordOps puts the host before it.
    let (request, possible_host) = match unquoted {
        "" => (words.next()?.text, possible_host),
        _ if unquoted.contains(' ') => (unquoted, possible_host),
        _ => (words.next()?.text, Some(unquoted)),
    };
    let status = words.next().filter(|status| status.text.len() == 3)?.text.parse().ok()?;
    let bytes = match words.next()?.text {
        "-" => 0,
        bytes => bytes.parse().ok()?,
    };
    let More { agent, forwarded_for, peer, duration } = More::among(words);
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

/// LiteSpeed starts a line of the server's own log with `["virtual host"]`, which may be any name.
/// It also keeps the quotes that were put round its format.
fn without_litespeeds_marks(line: &str) -> (Option<String>, &str) {
    let marked = line.strip_prefix("[\"").and_then(|rest| rest.split_once("\"] "));
    let (host, line) = marked.map_or((None, line), |(name, rest)| (entry::domain(name), rest));
    let is_only_first_word =
        |rest: &str| rest.split(' ').next().is_some_and(|it| it.ends_with('"'));
    let quoted = line.strip_prefix('"').filter(|rest| !is_only_first_word(rest));
    (host, quoted.and_then(|rest| rest.strip_suffix('"')).unwrap_or(line))
}

/// What precedes the time.
struct Who<'a> {
    host: Option<&'a str>,
    possible_host: Option<&'a str>,
    client: &'a str,
}

impl<'a> Who<'a> {
    /// The host and the client may each be a name or an address, and the client a list: `a, b - -`.
    fn among(who: &'a str) -> Option<Self> {
        let mut words = who.split_ascii_whitespace();
        let (first, second) = (words.next()?, words.next()?);
        // lighttpd has the host in the place of `ident`.
        let is_host =
            || entry::domain(second).is_some() || (!is_name(second) && words.count() == 1);
        if second != "-" && !is_name(first) && !first.ends_with(',') && is_host() {
            return Some(Self { host: None, possible_host: Some(second), client: first });
        }
        let has_host = match second {
            "-" => has_port(first),
            _ if first.ends_with(',') => false,
            _ => is_name(first) || !is_name(second.trim_end_matches(',')),
        };
        let mut from_client = who.split_ascii_whitespace().skip(has_host.into());
        let client = from_client.find(|word| !word.ends_with(','))?;
        Some(Self { host: has_host.then_some(first), possible_host: None, client })
    }
}

fn has_port(word: &str) -> bool {
    is_name(word) && word.rsplit_once(':').is_some_and(|(_, port)| is_number(port))
}

fn is_name(word: &str) -> bool {
    entry::address(word).is_none()
}

/// What follows the size.
#[derive(Default)]
pub(super) struct More<'a> {
    agent: Option<&'a str>,
    pub(super) forwarded_for: Option<&'a str>,
    pub(super) peer: Option<&'a str>,
    pub(super) duration: Option<Duration>,
}

impl<'a> More<'a> {
    pub(super) fn among(words: Words<'a>) -> Self {
        let mut more = Self::default();
        let mut quoted = 0;
        for Word { key, text, is_quoted } in words {
            if is_quoted && key.is_empty() {
                quoted += 1;
            }
            match (key, is_quoted, quoted) {
                // The first three are a visitor's words, and never taken for a duration.
                ("", true, 1) => {}
                ("", true, 2) => more.agent = Some(text),
                ("", true, 3) | ("xff", ..) => more.forwarded_for = Some(text),
                ("peer", ..) => more.peer = Some(text),
                // Of several times, such as the upstream's too, the request's is the longest.
                ("" | "rt" | "request_time", ..) => {
                    more.duration = more.duration.max(duration(text));
                }
                _ => {}
            }
        }
        more
    }
}

/// A whole number is none: Apache's may be seconds, milliseconds, microseconds or bytes.
fn duration(text: &str) -> Option<Duration> {
    match text.split_once('.') {
        // So nginx writes durations, and also `$msec`, which is a date.
        Some((seconds, millis)) if millis.len() == 3 && is_number(millis) && seconds.len() < 7 => {
            Some(Duration::new(seconds.parse().ok()?, millis.parse::<u32>().ok()? * 1_000_000))
        }
        _ => entry::duration_with_unit(text),
    }
}
