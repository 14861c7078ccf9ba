//! Reads the common log format, and those that add fields before or after it.
//!
//! ```text
//! [host] client ident user [time] "request" status bytes ["referer" "agent"] [more]
//! ```

use std::borrow::Cow;
use std::fmt::Write;
use std::time::Duration;

use super::entry::{self, Entry, Reading, is_number};

pub(super) fn read(line: &str) -> Option<Reading<'_>> {
    // A visitor chooses `user`, spaces and brackets included, but its quotes are escaped.
    let time_end = line.find("] \"")?;
    let (who, time) = line[..time_end].rsplit_once('[')?;
    let (host, client) = host_and_client(who)?;
    let mut fields = Fields(&line[time_end + 1..]);
    let request = fields.next()?.text;
    let status = fields.next().filter(|status| status.text.len() == 3)?.text.parse().ok()?;
    let bytes = match fields.next()?.text {
        "-" => 0,
        bytes => bytes.parse().ok()?,
    };
    let Some((method, target)) = method_and_target(request) else {
        return Some(Reading::NoRequest);
    };
    let More { agent, forwarded_for, peer, duration } = More::among(fields);
    // Apache dates a request by its start, and nginx by its end.
    let ended = entry::time(time)
        .map(|time| duration.and_then(|duration| time.checked_add(duration).ok()).unwrap_or(time));
    Some(Reading::Request(Entry {
        host: host.and_then(entry::host),
        target: unescaped(target),
        is_get: method == "GET",
        status,
        bytes,
        duration,
        ended,
        senders: [Some(client), peer, forwarded_for].map(|text| entry::address(text?)),
        is_floodway: agent.is_some_and(entry::is_floodway),
    }))
}

/// Either may be a name or an address, and the client may be a list: `a, b - -`.
fn host_and_client(who: &str) -> Option<(Option<&str>, &str)> {
    let mut words = who.split_ascii_whitespace();
    let (first, second) = (words.next()?, words.next()?);
    let has_host = match second {
        "-" => has_port(first),
        _ if first.ends_with(',') => false,
        _ => is_name(first) || !is_name(second.trim_end_matches(',')),
    };
    let mut from_client = who.split_ascii_whitespace().skip(has_host.into());
    Some((has_host.then_some(first), from_client.find(|word| !word.ends_with(','))?))
}

fn has_port(word: &str) -> bool {
    is_name(word) && word.rsplit_once(':').is_some_and(|(_, port)| is_number(port))
}

fn is_name(word: &str) -> bool {
    entry::address(word).is_none()
}

fn method_and_target(request: &str) -> Option<(&str, &str)> {
    let (method, rest) = request.split_once(' ')?;
    let target = match rest.rsplit_once(' ') {
        Some((target, version)) if version.starts_with("HTTP/") => target,
        _ => rest,
    };
    Some((method, entry::path_and_query(target)?))
}

/// Undoes `\xHH`, `\"` and `\\`. Bytes that are not UTF-8 get the form that a URL has for them.
fn unescaped(text: &str) -> Cow<'_, str> {
    if !text.contains('\\') {
        return text.into();
    }
    let digit = |byte: &u8| char::from(*byte).to_digit(16);
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::new());
    loop {
        let (byte, after) = match rest {
            [b'\\', b'x', high, low, after @ ..]
                if let (Some(high), Some(low)) = (digit(high), digit(low)) =>
            {
                ((high * 16 + low) as u8, after)
            }
            [b'\\', byte @ (b'"' | b'\\'), after @ ..] | [byte, after @ ..] => (*byte, after),
            [] => break,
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

/// What follows the size.
#[derive(Default)]
struct More<'a> {
    agent: Option<&'a str>,
    forwarded_for: Option<&'a str>,
    peer: Option<&'a str>,
    duration: Option<Duration>,
}

impl<'a> More<'a> {
    fn among(fields: Fields<'a>) -> Self {
        let mut more = Self::default();
        let mut quoted = 0;
        for Field { key, text, is_quoted } in fields {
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

/// `text`, `"text"`, `key=text` or `key="text"`.
struct Field<'a> {
    key: &'a str,
    text: &'a str,
    is_quoted: bool,
}

struct Fields<'a>(&'a str);

impl<'a> Iterator for Fields<'a> {
    type Item = Field<'a>;

    fn next(&mut self) -> Option<Field<'a>> {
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
        Some(Field { key, text, is_quoted: quoted.is_some() })
    }
}

/// What comes before and after the first quote that is not escaped.
fn until_quote(text: &str) -> (&str, &str) {
    let is_escaped =
        |at: usize| text[..at].bytes().rev().take_while(|&b| b == b'\\').count() % 2 == 1;
    match text.match_indices('"').find(|&(at, _)| !is_escaped(at)) {
        Some((at, _)) => (&text[..at], &text[at + 1..]),
        None => (text, ""),
    }
}
