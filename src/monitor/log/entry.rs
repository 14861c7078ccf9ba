//! What a line says, in any format, and the values that the formats spell alike.

use std::borrow::Cow;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use super::{common, json};

pub(super) enum Reading<'a> {
    Request(Entry<'a>),
    /// Such as an idle connection, TLS sent to the plain port, or the server's own remarks.
    NoRequest,
}

pub(super) struct Entry<'a> {
    pub(super) host: Option<String>,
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

impl<'a> Reading<'a> {
    /// `None` if `line` is in no known format.
    pub(super) fn of(line: &'a str) -> Option<Self> {
        if line.starts_with('{') { json::read(line) } else { common::read(line) }
    }
}

pub(super) fn is_floodway(user_agent: &str) -> bool {
    user_agent.starts_with("Floodway/")
}

/// A `Host` field as sites are named.
pub(super) fn host(text: &str) -> Option<String> {
    let name = match text.rsplit_once(':') {
        Some((name, port)) if is_number(port) => name,
        _ => text,
    };
    let name = name.strip_suffix('.').unwrap_or(name);
    (!matches!(name, "" | "-")).then(|| name.to_ascii_lowercase())
}

/// The path and query of a request's target, which may be a whole URL (RFC 9112 §3.2).
pub(super) fn path_and_query(target: &str) -> Option<&str> {
    if target.starts_with('/') {
        return Some(target);
    }
    let (_, rest) = target.split_once("://")?;
    Some(rest.find('/').map_or("/", |path| &rest[path..]))
}

/// An address, with or without a port. Of a list, the last: the client may have made up the rest.
pub(super) fn address(text: &str) -> Option<IpAddr> {
    let last = text.rsplit_once(',').map_or(text, |(_, last)| last).trim_ascii();
    let address = last.parse().or_else(|_| last.parse().map(|peer: SocketAddr| peer.ip()));
    address.ok().map(|address| address.to_canonical())
}

/// As the common format or RFC 3339 has it. A time without its offset cannot be placed.
pub(super) fn time(text: &str) -> Option<Timestamp> {
    match text.as_bytes().get(2) {
        Some(b'/') => Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", text).ok(),
        _ => text.parse().ok(),
    }
}

/// A duration that names its unit and ends in seconds or less: `12ms`, `830us`, `1m2.5s`.
pub(super) fn duration_with_unit(text: &str) -> Option<Duration> {
    if !text.ends_with('s') || !text.as_bytes()[0].is_ascii_digit() {
        return None;
    }
    text.parse::<SignedDuration>().ok()?.try_into().ok()
}

pub(super) fn is_number(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}
