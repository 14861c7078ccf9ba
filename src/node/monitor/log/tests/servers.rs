//! The lines of other servers than nginx and Apache, and what may be wrapped round them.

use serde_json::json;

use super::formats::{HOSTED, PLAIN, TIMED, assert_parses_as, common};
use super::*;

const PROXY_MANAGER: &str = r#"[01/Jun/2026:21:00:00 +0900] - 200 200 - GET https www.example.org
 "/news?a=1&b=2" [Client 203.0.113.5] [Length 512] [Gzip -] [Sent-to app] "Browser/1 (a b)" "-""#;
const HAPROXY: &str = r#"203.0.113.5:41342 [01/Jun/2026:21:00:00.011] web~ app/a 0/0/1/9/250 200 512
 - - ---- 1/1/0/0/0 0/0 {www.example.org|Browser/1} {text/html} "GET /news?a=1&b=2 HTTP/1.1""#;
const ENVOY: &str = r#"[2026-06-01T12:00:00.000Z] "GET /news?a=1&b=2 HTTP/2" 200 - 0 512 250 249
 "203.0.113.5" "Browser/1 (a b)" "7f3a" "www.example.org" "10.0.0.2:80""#;
const CADDY_CONSOLE: &str = "2026/06/01 12:00:00.250\t\x1b[34mINFO\x1b[0m\thttp.log.access.log1\t\
    handled request\t{\"request\": {\"remote_ip\": \"203.0.113.5\", \"method\": \"GET\", \
    \"host\": \"www.example.org\", \"uri\": \"/news?a=1&b=2\", \"headers\": {\"User-Agent\": \
    [\"Browser/1\"]}}, \"duration\": 0.25, \"size\": 512, \"status\": 200}";
const NGINX_JSON: &str = r#"{"time_local":"01/Jun/2026:21:00:00 +0900","remote_addr":"203.0.113.5",
"host":"www.example.org","request":"GET /news?a=1&b=2 HTTP/1.1","status":"200","uri":"/index.php",
"request_method":"GET","body_bytes_sent":"512","request_time":"0.250","http_user_agent":"Browser/1"}"#;
const ENVOY_JSON: &str = r#"{"start_time":"2026-06-01T12:00:00.000Z","method":"GET","duration":250,
"path":"/news?a=1&b=2","response_code":200,"response_flags":"-","bytes_sent":512,"route":null,
"authority":"www.example.org","downstream_remote_address":"203.0.113.5:5","user_agent":"Browser/1"}"#;
const IIS_FIELDS: &str = "#Software: IIS\r\n#Fields: date time s-ip cs-method cs-uri-stem \
    cs-uri-query c-ip cs(User-Agent) cs-host sc-status sc-substatus sc-bytes time-taken\r\n";
const IIS: &str = "2026-06-01 12:00:00 192.0.2.10 GET /news a=1&b=2 203.0.113.5 Browser/1+(a+b) \
    www.example.org 200 0 512 250\r\n";

fn lighttpd() -> String {
    common("203.0.113.5 www.example.org:8080 -", r#""-" "Browser/1""#)
}

fn litespeed() -> String {
    format!(r#"["www.example.org"] "{}""#, common("203.0.113.5 - -", r#""-" "Browser/1""#))
}

fn varnish() -> String {
    common("203.0.113.5 - -", r#""-" "Browser/1""#).replace("GET ", "GET http://www.example.org")
}

fn samples() -> impl Iterator<Item = (String, LoggedRequest<'static>)> {
    let timed = [HAPROXY, ENVOY, CADDY_CONSOLE, NGINX_JSON, ENVOY_JSON];
    let timed = timed.map(|text| (text.replace('\n', ""), TIMED));
    let hosted = [PROXY_MANAGER.replace('\n', ""), lighttpd(), litespeed(), varnish()];
    timed.into_iter().chain(hosted.map(|text| (text, HOSTED)))
}

#[test]
fn each_server_tells_of_the_same_request_and_of_whether_the_pool_sent_it() {
    for (from, to, from_pool) in [
        ("203.0.113.5", "203.0.113.6", false),
        ("203.0.113.5", "198.51.100.7", true),
        ("Browser/1", "Floodway/1", true),
    ] {
        for (text, line) in samples() {
            assert_parses_as(&text.replace(from, to), LoggedRequest { from_pool, ..line });
        }
    }
}

#[test]
fn any_format_is_read_behind_syslog_and_in_a_containers_log() {
    for prefix in [
        "Jun  1 21:00:00 home web[7]: ",
        "<134>Jun 11 21:00:00 web: ",
        "2026-06-01T21:00:00.250000+09:00 home web[7]: ",
        "2026-06-01T21:00:00+0900 home web[7]: ",
        "<134>1 2026-06-01T12:00:00Z - web 7 - - ",
        "<134>1 2026-06-01T21:00:00+09:00 home web 7 - -  ",
        "<134>1 2026-06-01T12:00:00Z home web 7 - [origin ip=\"::1\"] ",
        "2026-06-01T12:00:00.250000000Z stderr F ",
        "2026-06-01T12:00:00.250000000Z ",
    ] {
        samples().for_each(|(text, line)| assert_parses_as(&format!("{prefix}{text}"), line));
    }
    for (text, line) in samples() {
        assert_parses_as(
            &json!({"log": text + "\r\n", "stream": "stdout", "time": NOW}).to_string(),
            line,
        );
    }
}

#[test]
fn an_old_line_is_history_by_its_own_date_or_else_by_its_envelopes() {
    for text in [PROXY_MANAGER, ENVOY, NGINX_JSON, ENVOY_JSON] {
        assert_parses_as(&text.replace(":21:00", ":20:00").replace("T12", "T11"), None);
    }
    assert_parses_as(&format!("2026-06-01T11:00:00Z home haproxy[7]: {HAPROXY}"), None);
    assert_parses_as(&CADDY_CONSOLE.replace("2026/06/01 12:00:00.250", "1.7803116e+09"), None);
    // Local time might be that of any zone.
    assert_parses_as(&HAPROXY.replace(":21:00", ":03:00"), TIMED);
}

#[test]
fn proxy_managers_status_is_the_one_that_the_visitor_got() {
    for before in ["503", "- - 503", "MISS 502, 200 503", "- 502 : 200 503"] {
        assert_parses_as(
            &PROXY_MANAGER.replace("- 200 200", before),
            LoggedRequest { status: 503, ..HOSTED },
        );
    }
    assert_parses_as(&format!("{PROXY_MANAGER} rt=0.250"), TIMED);
    assert_parses_as(
        &PROXY_MANAGER.replace("GET https www.example.org", "- http ").replace("/news", "-"),
        None,
    );
}

#[test]
fn haproxy_is_read_with_or_without_its_options() {
    let bare = HAPROXY.replace("{www.example.org|Browser/1} {text/html} ", "");
    assert_parses_as(&bare, LoggedRequest { host: None, ..TIMED });
    assert_parses_as(&bare.replace("GET ", "GET https://www.example.org"), TIMED);
    assert_parses_as(
        &HAPROXY.replace("www.example.org|", ""),
        LoggedRequest { host: None, ..TIMED },
    );
    assert_parses_as(
        &format!("{HAPROXY} 0/0/0/0/0 www.example.org/TLSv1.3/TLS_AES_128_GCM_SHA256"),
        TIMED,
    );
    assert_parses_as(&HAPROXY.replace("/250 200 512", "/+250 200 +512"), TIMED);
    assert_parses_as(&HAPROXY.replace("250 200", "250 -1"), LoggedRequest { status: 499, ..TIMED });
    assert_parses_as(
        &HAPROXY.replace("/news?a=1&b=2", r"/#22#C3#A9\"),
        LoggedRequest { target: "/\"é\\", ..TIMED },
    );
    assert_parses_as(
        &HAPROXY.replace("203.0.113.5", "2001:db8::7"),
        LoggedRequest { from_pool: true, ..TIMED },
    );
    assert_parses_as(
        &HAPROXY.replace("Browser/1", "198.51.100.7"),
        LoggedRequest { from_pool: true, ..TIMED },
    );
    assert_parses_as(&bare.replace("GET /news?a=1&b=2 HTTP/1.1", "<BADREQ>"), None);
    assert_parses_as(
        "203.0.113.5:41342 [01/Jun/2026:21:00:00.011] web/1: SSL handshake failure",
        None,
    );
}

#[test]
fn envoy_is_read_with_istios_additions() {
    let istio =
        ENVOY.replace(" 200 - ", " 200 - via_upstream - \"-\" ") + " inbound|80|| - default";
    assert_parses_as(&istio, TIMED);
    assert_parses_as(&ENVOY.replace(" 200 - ", " 0 DC "), LoggedRequest { status: 499, ..TIMED });
}

#[test]
fn ingress_nginx_tells_its_duration_and_not_its_upstream() {
    let more = r#""-" "Browser/1" 95 0.250 [default-web-80] [] 198.51.100.7:80 512 0.249 200 3ac0"#;
    assert_parses_as(&common("203.0.113.5 - -", more), LoggedRequest { host: None, ..TIMED });
}

#[test]
fn a_name_that_is_no_domain_is_not_taken_for_a_host() {
    assert_parses_as(&litespeed().replace("www.example.org", "Example"), PLAIN);
    assert_parses_as(
        &format!("\"{}\"", common("www.example.org 203.0.113.5 - -", "").trim_end()),
        HOSTED,
    );
    assert_parses_as(&common("203.0.113.5 198.51.100.7 -", ""), PLAIN);
    assert_parses_as(
        &varnish().replace("GET http://www.example.org/news?a=1&b=2", "- http://localhost"),
        None,
    );
    assert_parses_as(&CADDY_CONSOLE.replace("http.log.access.log1", "tls"), None);
}

#[test]
fn a_query_in_a_field_of_its_own_joins_a_path_but_not_a_whole_target() {
    let line = |fields| format!(r#"{{"method":"GET","status":200,"bytes":512,{fields}}}"#);
    for fields in [
        r#""uri":"/news","args":"a=1&b=2""#,
        r#""request":"/news","path":"/news","query":"?a=1&b=2""#,
        r#""request_uri":"/news?a=1&b=2","uri":"/index.php","args":"q=news""#,
        r#""target":"/news?a=1&b=2","duration":250"#,
    ] {
        assert_parses_as(&line(fields), PLAIN);
    }
    assert_parses_as(
        &line(r#""request_uri":"/news","args":"q=news""#),
        LoggedRequest { target: "/news", ..PLAIN },
    );
}

#[test]
fn w3c_columns_are_those_of_the_last_header_even_one_far_above() {
    let mut fixture = Fixture::with(|path| append(path, IIS_FIELDS.to_owned() + &IIS.repeat(2000)));
    append(&fixture.path, IIS.replace(" 12:", " 11:") + IIS);
    append(&fixture.path, "#Fields: sc-status cs-uri cs-method time-taken\n503\t/b\tPOST\t0.250\n");
    let mut seen = Vec::new();
    fixture.follower.poll(fixture.now, &mut |line| seen.push(format!("{line:?}")));
    let posted =
        LoggedRequest { host: None, target: "/b", is_get: false, status: 503, bytes: 0, ..TIMED };
    assert_eq!(seen, [TIMED, posted].map(|line| format!("{line:?}")));
    assert_eq!(fixture.follower.warnings().next(), None);
}
