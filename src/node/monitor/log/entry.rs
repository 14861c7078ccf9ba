//! A parsed line of any format, and the parsers for fields that several formats share.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

/// What nginx logs when the visitor left before any answer.
const CLIENT_CLOSED: u16 = 499;

pub(super) enum ParsedLine<'a> {
    Request(Entry<'a>),
    /// A known format, but no request: an idle connection, TLS on the plain port, or a server
    /// message.
    NoRequest,
}

pub(super) struct Entry<'a> {
    pub(super) host: Option<String>,
    /// A host name from a field that may also hold a user's name, or the name of a backend.
    pub(super) possible_host: Option<String>,
    pub(super) target: Cow<'a, str>,
    pub(super) is_get: bool,
    pub(super) status: u16,
    pub(super) bytes: u64,
    pub(super) duration: Option<Duration>,
    pub(super) ended: Option<Timestamp>,
    /// The client as the server saw it, the connection's peer, and the last forwarded address.
    pub(super) senders: [Option<IpAddr>; 3],
    /// Whether `User-Agent` is ours. A probe may come from any address of its machine.
    pub(super) is_floodway: bool,
}

impl<'a> ParsedLine<'a> {
    pub(super) fn request(self) -> Option<Entry<'a>> {
        match self {
            Self::Request(entry) => Some(entry),
            Self::NoRequest => None,
        }
    }
}

impl<'a> From<Option<Entry<'a>>> for ParsedLine<'a> {
    fn from(entry: Option<Entry<'a>>) -> Self {
        entry.map_or(Self::NoRequest, Self::Request)
    }
}

impl<'a> Entry<'a> {
    /// Makes an entry of the fields that every format has. `None` if the target is no path or full
    /// URL.
    pub(super) fn of(method: &str, target: Cow<'a, str>, status: u16) -> Option<Self> {
        let (possible_host, target) = if target.starts_with('/') {
            (None, target)
        } else {
            let (_, rest) = target.split_once("://")?;
            let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
            (domain(authority), path.to_owned().into())
        };
        // varnishncsa makes up a URL for what was not HTTP.
        (method != "-").then_some(Self {
            host: None,
            possible_host,
            target,
            is_get: method == "GET",
            status,
            bytes: 0,
            duration: None,
            ended: None,
            senders: [None; 3],
            is_floodway: false,
        })
    }

    /// Like [`Self::of`], for a request line such as `GET /path HTTP/1.1`.
    pub(super) fn of_request_line(line: Cow<'a, str>, status: u16) -> Option<Self> {
        let line = match line {
            Cow::Borrowed(line) => line,
            Cow::Owned(line) => {
                return Entry::of_request_line(line.as_str().into(), status).map(Entry::into_owned);
            }
        };
        let (method, rest) = line.split_once(' ')?;
        let target = match rest.rsplit_once(' ') {
            Some((target, version)) if version.starts_with("HTTP/") => target,
            _ => rest,
        };
        Self::of(method, target.into(), status)
    }

    pub(super) fn into_owned(self) -> Entry<'static> {
        let Self { host, possible_host, target, is_get, status, bytes, .. } = self;
        let Self { duration, ended, senders, is_floodway, .. } = self;
        let target = target.into_owned().into();
        Entry {
            host,
            possible_host,
            target,
            is_get,
            status,
            bytes,
            duration,
            ended,
            senders,
            is_floodway,
        }
    }
}

/// Envoy writes 0 and HAProxy -1 for a request that got no answer.
pub(super) fn status(text: &str) -> Option<u16> {
    match text {
        "0" | "-1" => Some(CLIENT_CLOSED),
        _ => text.parse().ok().filter(|_| text.len() == 3),
    }
}

pub(super) fn is_floodway(user_agent: &str) -> bool {
    user_agent.starts_with("Floodway/")
}

/// Normalises a `Host` field: in lower case, with no port or final dot.
pub(super) fn host(text: &str) -> Option<String> {
    let name = match text.rsplit_once(':') {
        Some((name, port)) if is_number(port) => name,
        _ => text,
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    (!matches!(name, "" | "-")).then(|| name.to_ascii_lowercase())
}

/// Like [`host`], for a field that may hold something else. Only a name with a dot is accepted.
pub(super) fn domain(text: &str) -> Option<String> {
    host(text).filter(|name| {
        let last_label = name.rsplit_once('.').map(|(_, last)| last);
        last_label.is_some_and(|label| label.starts_with(|c: char| c.is_ascii_alphabetic()))
            && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
    })
}

/// Parses an address, with or without a port. Takes the last of a list, since the client may have
/// forged the rest.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    let last = text.rsplit_once(',').map_or(text, |(_, last)| last).trim_ascii();
    let address = last.parse().or_else(|_| last.parse().map(|peer: SocketAddr| peer.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// Parses a time in the common log format or RFC 3339. Returns `None` if it has no UTC offset.
pub(super) fn time(text: &str) -> Option<Timestamp> {
    match text.as_bytes().get(2) {
        Some(b'/') => Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).ok(),
        _ => text.parse().ok(),
    }
}

/// Estimates when a request ended. Apache and Envoy log its start, and nginx its end. An estimate
/// that is too late is safer: one that is too early would drop a slow request as old.
pub(super) fn end(time: Timestamp, duration: Option<Duration>) -> Timestamp {
    duration.and_then(|duration| time.checked_add(duration).ok()).unwrap_or(time)
}

/// Parses a duration whose last unit is seconds or smaller: `12ms`, `830us`, `1m2.5s`.
pub(super) fn duration_with_unit(text: &str) -> Option<Duration> {
    if !text.ends_with('s') || !text.as_bytes()[0].is_ascii_digit() {
        return None;
    }
    text.parse::<SignedDuration>().ok()?.try_into().ok()
}

pub(super) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
