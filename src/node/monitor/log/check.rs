//! Damage to a log stays in its line, and nothing that a visitor types changes another field.

use std::net::IpAddr;
use std::time::Duration;

use serde_json::json;

use super::entry::{Entry, ParsedLine};
use super::format::Parser;
use super::lines::LineSplitter;

const TIME: &str = "[01/Jun/2026:21:00:00 +0900]";
const SECOND: i64 = 1_780_315_200;
const VISITOR: &str = "203.0.113.5";

/// Checks the input as a log, and then as text from a visitor. Returns whether the log has a
/// request.
pub(super) fn access_log(input: &[u8]) -> bool {
    let next = format!("{VISITOR} - - {TIME} \"GET /next HTTP/1.1\" 200 5");
    let log = [input, b"\n", next.as_bytes(), b"\n"].concat();
    let mut lines = lines_of(&log, usize::MAX);
    for size in [1, 7] {
        assert_eq!(lines_of(&log, size), lines, "in pieces of {size}");
    }
    assert_eq!(lines.pop(), Some(next));

    let (mut parser, mut has_request) = (Parser::default(), false);
    for parsed in lines.iter().map(|line| parser.read(line)) {
        let Some(ParsedLine::Request(Entry { host, target, .. })) = parsed else { continue };
        assert!(target.starts_with('/'), "{target}");
        assert!(host.is_none_or(|host| !host.is_empty() && host == host.to_ascii_lowercase()));
        has_request = true;
    }
    stays_in_its_fields(&String::from_utf8_lossy(input));
    has_request
}

fn lines_of(log: &[u8], size: usize) -> Vec<String> {
    let (mut splitter, mut lines) = (LineSplitter::default(), Vec::new());
    log.chunks(size)
        .for_each(|bytes| splitter.feed(bytes, &mut |line| lines.push(line.to_owned())));
    lines
}

/// Uses the lines of `typed` as a user's name, a path, a referer and an agent, repeating if needed.
fn stays_in_its_fields(typed: &str) {
    let mut pieces = typed.split('\n').cycle();
    let [user, path, referer, agent] = [(); 4].map(|()| pieces.next().unwrap_or_default());
    let path = format!("/{path}");
    let combined = |is_apache| {
        let [user, path, referer, agent] =
            [user, &path, referer, agent].map(|text| escaped(text, is_apache));
        format!(
            r#"{VISITOR} - {user} {TIME} "GET {path} HTTP/1.1" 200 5 "{referer}" "{agent}" 0.250"#
        )
    };
    let headers = json!({"User-Agent": [agent], "Referer": [referer]});
    let caddy = json!({
        "ts": SECOND, "user_id": user, "status": 200, "size": 5, "duration": 0.25,
        "request": {"remote_ip": VISITOR, "method": "GET", "uri": path, "headers": headers},
    });
    let traefik = json!({
        "time": "2026-06-01T12:00:00Z", "ClientHost": VISITOR, "ClientUsername": user,
        "RequestMethod": "GET", "RequestPath": path, "request_User-Agent": agent,
        "DownstreamStatus": 200, "DownstreamContentSize": 5, "Duration": 250_000_000,
    });
    let flat = json!({
        "time_iso8601": "2026-06-01T12:00:00Z", "remote_addr": VISITOR, "remote_user": user,
        "request_method": "GET", "request_uri": path, "http_user_agent": agent,
        "status": "200", "body_bytes_sent": "5", "request_time": "0.250",
    });
    let proxy_manager = {
        let [path, referer, agent] = [&path, referer, agent].map(|text| escaped(text, false));
        let head = format!(r#"{TIME} - 200 200 - GET https - "{path}" [Client {VISITOR}]"#);
        format!(r#"{head} [Length 5] "{agent}" "{referer}" 0.250"#)
    };
    let in_syslog = format!("Jun  1 21:00:00 home nginx: {}", combined(false));
    let in_docker = json!({"log": combined(true) + "\n", "time": "2026-06-01T12:00:00Z"});
    let texts = [combined(false), combined(true), proxy_manager, in_syslog];
    for line in texts.into_iter().chain([caddy, traefik, flat, in_docker].map(|it| it.to_string()))
    {
        let entry = Parser::default().read(&line).and_then(ParsedLine::request);
        let Some(entry) = entry else { panic!("unread: {line}") };
        let seen = (entry.host, &*entry.target, entry.is_get, entry.status, entry.bytes);
        assert_eq!(seen, (None, &*path, true, 200, 5), "{line}");
        let times = (entry.duration, entry.ended.map(|time| time.as_second()));
        assert_eq!(times, (Some(Duration::from_millis(250)), Some(SECOND)), "{line}");
        assert!(entry.senders.into_iter().flatten().eq(VISITOR.parse::<IpAddr>()), "{line}");
        assert_eq!(entry.is_floodway, agent.starts_with("Floodway/"), "{line}");
    }
}

/// Escapes `text` as Apache does, or else as nginx does.
fn escaped(text: &str, is_apache: bool) -> String {
    let mut written = String::new();
    for byte in text.bytes() {
        match byte {
            b'"' | b'\\' if is_apache => written.extend(['\\', byte.into()]),
            b'"' | b'\\' | ..b' ' | 0x7f.. => written += &format!("\\x{byte:02X}"),
            _ => written.push(byte.into()),
        }
    }
    written
}

#[test]
fn damage_stays_in_its_line_and_what_a_visitor_types_in_its_field() {
    floodway_mutants::survive("access_log", 3000, access_log);
}
