//! Reads a line of named fields, by the names that nginx, Envoy and the W3C use.
//!
//! If a line has several names for one thing, the earliest in the list below wins.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;

use super::super::entry;
use super::super::entry::{Entry, ParsedLine};

const STATUS: &[&str] = &["status", "status_code", "response_code", "sc-status"];
const REQUEST_LINE: &[&str] = &["request"];
const METHOD: &[&str] = &["request_method", "method", "cs-method"];
const TARGET: &[&str] = &[
    "request_uri",
    "target",
    "uri",
    "url",
    "path",
    "x-envoy-origin-path",
    "cs-uri",
    "cs-uri-stem",
    "request",
];
const QUERY: &[&str] = &["args", "query_string", "query", "request_query", "cs-uri-query"];
/// `host` is sometimes the machine's name.
const HOST: &[&str] =
    &["http_host", "vhost", "authority", ":authority", "cs-host", "cs(Host)", "host"];
const BYTES: &[&str] = &["body_bytes_sent", "bytes_sent", "bytes", "size", "sc-bytes"];
const SECONDS: &[&str] = &["request_time", "seconds"];
const TIME: &[&str] =
    &["time_iso8601", "time_local", "time", "timestamp", "@timestamp", "start_time"];
const CLIENT: &[&str] =
    &["remote_addr", "remote_ip", "client_ip", "address", "downstream_remote_address", "c-ip"];
const PEER: &[&str] = &["realip_remote_addr"];
const FORWARDED_FOR: &[&str] = &["http_x_forwarded_for", "x_forwarded_for", "x-forwarded-for"];
const AGENT: &[&str] = &["http_user_agent", "user_agent", "user-agent", "cs(User-Agent)"];

type Field<'a> = (&'a str, Cow<'a, str>);

pub(super) fn read(fields: &[Field]) -> Option<ParsedLine<'static>> {
    let fields = Fields(fields);
    let status = entry::status(fields.value(STATUS)?)?;
    let entry = if fields.has(METHOD) && fields.has(TARGET) && !fields.has_request_line() {
        fields
            .value(METHOD)
            .zip(fields.target())
            .and_then(|(m, target)| Entry::of(m, target, status))
    } else if fields.has(REQUEST_LINE) {
        fields.value(REQUEST_LINE).and_then(|line| Entry::of_request_line(line.into(), status))
    } else {
        return None;
    };
    let duration = fields.duration();
    let entry = entry.map(|entry| Entry {
        host: fields.value(HOST).and_then(entry::host),
        bytes: fields.value(BYTES).and_then(|bytes| bytes.parse().ok()).unwrap_or(0),
        duration,
        ended: fields.time().map(|time| entry::end(time, duration)),
        senders: [CLIENT, PEER, FORWARDED_FOR].map(|names| entry::address(fields.value(names)?)),
        is_floodway: fields.value(AGENT).is_some_and(entry::is_floodway),
        ..entry
    });
    Some(entry.map(Entry::into_owned).into())
}

struct Fields<'a>(&'a [Field<'a>]);

impl<'a> Fields<'a> {
    fn all(&self, names: &[&str]) -> impl Iterator<Item = &'a str> {
        let fields = self.0;
        let named = move |name: &&str| fields.iter().find(|(it, _)| it.eq_ignore_ascii_case(name));
        names.iter().filter_map(named).map(|(_, value)| &**value)
    }

    fn has(&self, names: &[&str]) -> bool {
        self.all(names).next().is_some()
    }

    fn value(&self, names: &[&str]) -> Option<&'a str> {
        self.all(names).find(|value| !matches!(*value, "" | "-"))
    }

    /// The request line is preferred: it is what the visitor sent, while nginx's `$uri` is
    /// rewritten.
    fn has_request_line(&self) -> bool {
        self.value(REQUEST_LINE).is_some_and(|line| line.contains(' '))
    }

    fn target(&self) -> Option<Cow<'a, str>> {
        // kamal-proxy's `target` is the server behind it.
        let is_a_target = |text: &&str| text.starts_with('/') || text.contains("://");
        let target = self.all(TARGET).find(is_a_target)?;
        // A rewrite may have made up a query where the whole target has none.
        let is_whole = target.contains('?') || self.all(&TARGET[..2]).any(|it| it == target);
        Some(match self.value(QUERY).filter(|_| !is_whole) {
            Some(query) => format!("{target}?{}", query.strip_prefix('?').unwrap_or(query)).into(),
            None => target.into(),
        })
    }

    fn duration(&self) -> Option<Duration> {
        let seconds = |text: &str| Duration::try_from_secs_f64(text.parse().ok()?).ok();
        let millis = |text: &str| text.parse().ok().map(Duration::from_millis);
        if let Some(text) = self.value(SECONDS) {
            return seconds(text);
        }
        // The W3C defines this in seconds, but IIS writes whole milliseconds.
        if let Some(text) = self.value(&["time-taken"]) {
            return millis(text).or_else(|| seconds(text));
        }
        // The unit of `duration` is known only for Envoy.
        self.value(&["duration"]).filter(|_| self.has(&["response_flags"])).and_then(millis)
    }

    fn time(&self) -> Option<Timestamp> {
        let in_one_field =
            self.all(TIME).find_map(|time| entry::time(time.trim_matches(['[', ']'])));
        // The W3C's two fields are in UTC.
        let in_two =
            || format!("{}T{}Z", self.value(&["date"])?, self.value(&["time"])?).parse().ok();
        in_one_field.or_else(|| self.has(&["sc-status"]).then(in_two)?)
    }
}
