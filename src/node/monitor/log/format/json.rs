//! Reads JSON: Caddy's, Traefik's, and any whose fields have the usual names.

use std::borrow::Cow;
use std::time::Duration;

use jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Map, Value};

use super::super::entry;
use super::super::entry::{Entry, ParsedLine};
use super::named;

const ACCESS_LOGGER: &str = "http.log.access";

pub(super) fn read(line: &str) -> Option<ParsedLine<'static>> {
    // A visitor's quotes are escaped, and Caddy would write such a header `Downstreamstatus`.
    if line.contains("\"DownstreamStatus\":") {
        return Some(serde_json::from_str::<Traefik>(line).ok()?.into_parsed());
    }
    serde_json::from_str::<Caddy>(line).ok().and_then(Caddy::into_parsed).or_else(|| flat(line))
}

/// Caddy's `console` format has the time, level, logger and message before the JSON, between tabs.
pub(super) fn read_console(line: &str) -> Option<ParsedLine<'static>> {
    let mut parts = line.splitn(5, '\t');
    let (time, level, logger) = (parts.next()?, parts.next()?.to_ascii_uppercase(), parts.next()?);
    if !logger.starts_with(ACCESS_LOGGER) {
        let is_caddys = ["DEBUG", "INFO", "WARN", "ERROR"].iter().any(|it| level.contains(it));
        return is_caddys.then_some(ParsedLine::NoRequest);
    }
    let ts = time.parse::<f64>().map_or_else(|_| time.into(), Value::from);
    Caddy { ts, ..serde_json::from_str(parts.nth(1)?).ok()? }.into_parsed()
}

fn flat(line: &str) -> Option<ParsedLine<'static>> {
    fn text(value: &Value) -> Cow<'_, str> {
        match value {
            Value::String(text) => text.into(),
            Value::Number(number) => number.to_string().into(),
            _ => "".into(),
        }
    }
    let object: Map<String, Value> = serde_json::from_str(line).ok()?;
    named::read(&object.iter().map(|(name, value)| (&**name, text(value))).collect::<Vec<_>>())
}

/// Filters can take any field out, so only those that make a line a request are required.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Caddy {
    logger: Option<String>,
    ts: Value,
    request: Option<CaddyRequest>,
    status: Option<u16>,
    size: u64,
    duration: Value,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CaddyRequest {
    #[serde(alias = "remote_addr")]
    remote_ip: String,
    client_ip: String,
    method: String,
    host: String,
    uri: Option<String>,
    headers: CaddyHeaders,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct CaddyHeaders {
    #[serde(rename = "User-Agent")]
    user_agent: Vec<String>,
    #[serde(rename = "X-Forwarded-For")]
    forwarded_for: Vec<String>,
}

impl Caddy {
    fn into_parsed(self) -> Option<ParsedLine<'static>> {
        // Caddy's other loggers may share the file, and some log the same requests again.
        if self.logger.is_some_and(|logger| !logger.starts_with(ACCESS_LOGGER)) {
            return Some(ParsedLine::NoRequest);
        }
        let (request, status) = (self.request?, self.status?);
        let target = request.uri.unwrap_or_else(|| "/".into());
        let forwarded_for = request.headers.forwarded_for.last();
        let entry = Entry::of(&request.method, target.into(), status).map(|entry| Entry {
            host: entry::host(&request.host),
            bytes: self.size,
            duration: caddy_duration(&self.duration),
            ended: caddy_time(&self.ts),
            senders: [Some(&request.client_ip), Some(&request.remote_ip), forwarded_for]
                .map(|text| entry::address(text?)),
            is_floodway: request.headers.user_agent.iter().any(|agent| entry::is_floodway(agent)),
            ..entry
        });
        Some(entry.into())
    }
}

/// Only seconds have a fraction. A whole number is ignored, since `duration_format` sets its unit.
fn caddy_duration(duration: &Value) -> Option<Duration> {
    match duration {
        Value::String(text) => entry::duration_with_unit(text),
        _ if duration.is_f64() => Duration::try_from_secs_f64(duration.as_f64()?).ok(),
        _ => None,
    }
}

/// `time_format` may count seconds, milliseconds or nanoseconds, and the size tells which.
fn caddy_time(time: &Value) -> Option<Timestamp> {
    if let Value::String(text) = time {
        return entry::time(text);
    }
    let seconds = match time.as_f64()? {
        seconds @ ..1e11 => seconds,
        millis @ ..1e14 => millis / 1e3,
        nanos => nanos / 1e9,
    };
    Timestamp::from_second(seconds as i64).ok()
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "PascalCase")]
struct Traefik {
    /// When the line was written.
    #[serde(rename = "time")]
    time: String,
    client_addr: String,
    /// `X-Forwarded-For` if there is one, else the peer.
    client_host: String,
    request_method: String,
    request_host: String,
    /// With the query.
    request_path: Option<String>,
    downstream_status: u16,
    downstream_content_size: u64,
    /// In nanoseconds.
    duration: Option<u64>,
    #[serde(rename = "request_User-Agent")]
    user_agent: String,
}

impl Traefik {
    fn into_parsed(self) -> ParsedLine<'static> {
        let target = self.request_path.unwrap_or_else(|| "/".into());
        let entry = Entry::of(&self.request_method, target.into(), self.downstream_status);
        let entry = entry.map(|entry| Entry {
            host: entry::host(&self.request_host),
            bytes: self.downstream_content_size,
            duration: self.duration.map(Duration::from_nanos),
            ended: entry::time(&self.time),
            senders: [entry::address(&self.client_host), entry::address(&self.client_addr), None],
            is_floodway: entry::is_floodway(&self.user_agent),
            ..entry
        });
        entry.into()
    }
}
