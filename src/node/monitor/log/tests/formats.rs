//! What each server's lines mean.

use super::*;

const TIME: &str = "[01/Jun/2026:21:00:00 +0900]";
const CADDY: &str = r#"{"level":"info","ts":1780315200.25,"logger":"http.log.access.log0",
    "msg":"handled request","request":{"remote_ip":"203.0.113.5","remote_port":"41342",
    "client_ip":"203.0.113.5","proto":"HTTP/2.0","method":"GET","host":"WWW.example.org:8443",
    "uri":"/news?a=1\u0026b=2","headers":{"User-Agent":["curl/8"],"Accept":["*/*"]}},
    "bytes_read":0,"user_id":"","duration":0.25,"size":512,"status":200,"resp_headers":{}}"#;
const TRAEFIK: &str = r#"{"ClientAddr":"203.0.113.5:41342","ClientHost":"203.0.113.5",
    "DownstreamContentSize":512,"DownstreamStatus":200,"Duration":250000000,"OriginStatus":0,
    "OriginDuration":1,"RequestHost":"www.example.org","RequestMethod":"GET",
    "RequestPath":"/news?a=1\u0026b=2","level":"info","msg":"","time":"2026-06-01T12:00:00Z"}"#;

pub(super) const PLAIN: LoggedRequest = LoggedRequest {
    host: None,
    target: "/news?a=1&b=2",
    is_get: true,
    status: 200,
    bytes: 512,
    duration: None,
    from_pool: false,
};
pub(super) const HOSTED: LoggedRequest = LoggedRequest { host: Some("www.example.org"), ..PLAIN };
pub(super) const TIMED: LoggedRequest =
    LoggedRequest { duration: Some(Duration::from_millis(250)), ..HOSTED };

pub(super) fn common(before: &str, after: &str) -> String {
    format!("{before} {TIME} \"GET /news?a=1&b=2 HTTP/1.1\" 200 512 {after}")
}

fn request(request: &str) -> String {
    format!("203.0.113.5 - - {TIME} \"{request}\" 200 512")
}

#[track_caller]
pub(super) fn assert_parses_as(text: &str, expected: impl Into<Option<LoggedRequest<'static>>>) {
    let mut fixture = Fixture::empty();
    append(&fixture.path, text.replace('\n', "") + "\n");
    let mut seen = None;
    fixture.follower.poll(fixture.now, &mut |line| seen = Some(format!("{line:?}")));
    assert_eq!(seen, expected.into().map(|line| format!("{line:?}")), "{text}");
    assert_eq!(fixture.follower.warnings().next(), None);
}

#[test]
fn a_host_before_the_client_is_told_from_a_client_before_a_user() {
    for before in [
        "203.0.113.5 - -",
        "203.0.113.5:41342 - -",
        "2001:db8::5:80 - -",
        "unix: - -",
        "dsl.example.net - frank",
        "203.0.113.5 ident frank",
        "203.0.113.5 - \"\"",
        "203.0.113.5 - a [visitor's] 198.51.100.7 \\\"name] \\\"",
        "10.0.0.1, 203.0.113.5 - -",
    ] {
        assert_parses_as(&common(before, ""), PLAIN);
    }
    for before in [
        "www.example.org:443 203.0.113.5 - -",
        "WWW.Example.ORG. 2001:db8::5 - frank",
        "www.example.org dsl.example.net - -",
        "www.example.org:80 - - -",
        "www.example.org:80 10.0.0.1, 203.0.113.5 - -",
    ] {
        assert_parses_as(&common(before, "\"-\" \"curl/8\""), HOSTED);
    }
    assert_parses_as(
        &common("192.0.2.10 203.0.113.5 - -", ""),
        LoggedRequest { host: Some("192.0.2.10"), ..PLAIN },
    );
}

#[test]
fn a_duration_is_read_only_where_its_unit_is_certain() {
    let line = |more| common("www.example.org 203.0.113.5 - -", &format!("\"-\" \"a b\" {more}"));
    for more in [
        "0.250",
        "rt=0.250 uct=\"0.900\" urt=\"0.900\"",
        "request_time=\"0.250\"",
        "\"-\" 0.249 0.250 .",
        "\"-\" \"0.250\"",
        "1780315200.250 0.250 3.21",
        "250000us",
        "0.250s",
        "17 \"web@file\" \"http://10.0.0.2:80\" 250ms",
    ] {
        assert_parses_as(&line(more), TIMED);
    }
    for more in ["250000", "rt=250", "3.21", "\"9.999\"", "urt=9.999", "-0.250", "https", "-"] {
        assert_parses_as(&line(more), HOSTED);
    }
    let timed = LoggedRequest { host: None, ..TIMED };
    assert_parses_as(&common("203.0.113.5 - -", "0.250"), timed);
    assert_parses_as(
        &common("203.0.113.5 - -", r#""9.999" "x\" 9.999 \\" 0.250"#),
        LoggedRequest { host: None, ..TIMED },
    );
}

#[test]
fn a_websockets_life_is_no_duration() {
    let line = common("203.0.113.5 - -", "3600.000").replace(" 200 ", " 101 ");
    assert_parses_as(&line, LoggedRequest { status: 101, ..PLAIN });
}

#[test]
fn a_target_is_as_the_visitor_sent_it() {
    for (logged, target) in [
        (r"GET /a%20b\x22\x5C HTTP/1.1", "/a%20b\"\\"),
        (r#"GET /a\"\\ HTTP/1.1"#, "/a\"\\"),
        (r"GET /caf\xC3\xa9/\xE9/\xZ HTTP/2.0", "/café/%E9/\\xZ"),
        ("GET http://192.0.2.10/a?b=http://c/ HTTP/1.1", "/a?b=http://c/"),
        ("GET /a b HTTP/1.1", "/a b"),
        ("GET /", "/"),
    ] {
        assert_parses_as(&request(logged), LoggedRequest { target, ..PLAIN });
    }
    let posted = request("POST / HTTP/1.1").replace("200 512", "503 -");
    assert_parses_as(
        &posted,
        LoggedRequest { target: "/", is_get: false, status: 503, bytes: 0, ..PLAIN },
    );
}

#[test]
fn what_is_no_request_is_passed_over_without_complaint() {
    for logged in ["", "-", r"\x16\x03\x01 \x02", "OPTIONS * HTTP/1.0", "CONNECT a:443 HTTP/1.1"] {
        assert_parses_as(&request(logged), None);
    }
    assert_parses_as(&CADDY.replace("http.log.access", "http.log.error"), None);
    assert_parses_as(
        r#"{"level":"info","ts":1780315200.1,"logger":"tls","msg":"cleaning storage"}"#,
        None,
    );
}

#[test]
fn the_pool_is_known_by_any_address_that_the_server_saw_it_at() {
    for (client, more) in [
        ("198.51.100.7", ""),
        ("::ffff:198.51.100.7", ""),
        ("2001:DB8:0::7", ""),
        ("127.0.0.1", r#""-" "Floodway/0.1.0""#),
        ("127.0.0.1", r#""-" "curl/8" "203.0.113.5, 198.51.100.7""#),
        ("127.0.0.1", r#""-" "curl/8" xff="198.51.100.7""#),
        ("203.0.113.5", r#""-" "curl/8" peer=198.51.100.7"#),
    ] {
        assert_parses_as(
            &common(&format!("{client} - -"), more),
            LoggedRequest { from_pool: true, ..PLAIN },
        );
    }
    for more in [
        r#""198.51.100.7" "not Floodway/1 peer=198.51.100.7""#,
        r#""Floodway/1" "curl/8" "198.51.100.7, 203.0.113.5""#,
        r#""-" "curl/8" 198.51.100.7:80 upstream=198.51.100.7"#,
    ] {
        assert_parses_as(&common("127.0.0.1 - -", more), PLAIN);
    }
    for (json, from, to) in [
        (CADDY, r#""remote_ip":"203.0.113.5""#, r#""remote_ip":"198.51.100.7""#),
        (CADDY, r#""remote_ip":"203.0.113.5""#, r#""remote_addr":"[2001:db8::7]:41342""#),
        (CADDY, r#""client_ip":"203.0.113.5""#, r#""client_ip":"198.51.100.7""#),
        (CADDY, r#""Accept":["*/*"]"#, r#""X-Forwarded-For":["203.0.113.5, 198.51.100.7"]"#),
        (CADDY, "curl/8", "Floodway/0.1.0"),
        (TRAEFIK, "203.0.113.5:", "198.51.100.7:"),
        (TRAEFIK, "203.0.113.5\"", "203.0.113.5, 198.51.100.7\""),
        (TRAEFIK, r#""msg":"""#, r#""request_User-Agent":"Floodway/0.1.0""#),
    ] {
        assert_parses_as(&json.replace(from, to), LoggedRequest { from_pool: true, ..TIMED });
    }
}

#[test]
fn caddy_and_traefik_are_read_in_their_own_units() {
    assert_parses_as(CADDY, TIMED);
    assert_parses_as(TRAEFIK, TIMED);
    assert_parses_as(&CADDY.replace(":0.25,", ":\"250ms\","), TIMED);
    assert_parses_as(&CADDY.replace(":0.25,", ":\"250000µs\","), TIMED);
    assert_parses_as(&CADDY.replace(":0.25,", ":250000000,"), HOSTED);
}

#[test]
fn a_date_is_read_in_every_spelling_that_places_it() {
    for (now, an_hour_ago) in [
        ("1780315200.25", "1780311600.25"),
        ("1780315200250.5", "1780311600250.5"),
        ("1780315200250000000", "1780311600250000000"),
        ("\"2026-06-01T14:00:00.250+0200\"", "\"2026-06-01T13:00:00.250+0200\""),
        ("\"01/Jun/2026:07:00:00 -0500\"", "\"01/Jun/2026:06:00:00 -0500\""),
    ] {
        assert_parses_as(&CADDY.replace("1780315200.25", now), TIMED);
        assert_parses_as(&CADDY.replace("1780315200.25", an_hour_ago), None);
    }
    assert_parses_as(&CADDY.replace("1780315200.25", "\"2026/06/01 03:00:00\""), TIMED);
    assert_parses_as(&TRAEFIK.replace("T12", "T11"), None);
    assert_parses_as(
        &common("203.0.113.5 - -", "").replace(TIME, "[2026-06-01T11:00:00+00:00]"),
        None,
    );
}

#[test]
fn a_field_that_may_be_a_host_is_one_once_it_has_named_the_site() {
    let mut fixture = Fixture::empty();
    for name in ["web1.internal", "www.example.org", "other.example"] {
        append(&fixture.path, common(&format!("203.0.113.5 {name} -"), "\n"));
    }
    let mut hosts = Vec::new();
    fixture.follower.poll(fixture.now, &mut |line| hosts.push(line.host.unwrap_or("-").to_owned()));
    assert_eq!(hosts, ["-", "www.example.org", "other.example"]);
    assert_parses_as(&request("GET http://app.internal/news?a=1&b=2 HTTP/1.1"), PLAIN);
}

#[test]
fn control_panels_variants_of_the_combined_format_are_read() {
    let request = "GET /news?a=1&b=2 HTTP/1.1";
    assert_parses_as(&format!("203.0.113.5 - - {TIME}  \"{request}\" 200 512"), PLAIN);
    assert_parses_as(
        &format!("203.0.113.5 - - {TIME} {request} \"200\" 512 \"-\" \"curl/8\" \"-\""),
        PLAIN,
    );
    assert_parses_as(
        &format!("203.0.113.5 0.250 MISS {TIME} www.example.org \"{request}\" 200 512"),
        HOSTED,
    );
}

#[test]
fn a_target_is_the_first_named_field_that_holds_one() {
    let rest = r#""method":"GET","query":"a=1&b=2","status":200,"size":512"#;
    assert_parses_as(&format!(r#"{{"request":"/news",{rest}}}"#), PLAIN);
    assert_parses_as(&format!(r#"{{"target":"3f2a:80","path":"/news",{rest}}}"#), PLAIN);
}
