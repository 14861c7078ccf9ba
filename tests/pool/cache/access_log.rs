//! The access log has one line for each response, whatever a visitor puts into a request.

use std::fs;

use serde_json::{Value, json};

use crate::kit::{Pool, Reply, SITE, until_eq};

const AWKWARD: &str = "say \"hi\"\\\tcafé";

/// Waits until `file` has exactly `count` whole lines, and returns them.
#[track_caller]
fn lines(pool: &Pool, file: &str, count: usize) -> Vec<String> {
    let read = || fs::read_to_string(pool.path(file)).unwrap_or_default();
    until_eq("lines in the log", || read().matches('\n').count(), count);
    read().lines().map(String::from).collect()
}

fn visit(pool: &Pool) {
    pool.origin.on("/news", Reply::fresh("a flood"));
    let request = pool["a"].request("GET", "/news?utm_source=feed").header("User-Agent", AWKWARD);
    request.header("Referer", "http://library.test/").fetch();
}

#[test]
fn the_combined_form_escapes_what_a_visitor_wrote() {
    let pool = Pool::plan().proxies("a").node("a", "access_log: visits.txt").start();
    visit(&pool);

    let line = lines(&pool, "visits.txt", 1).remove(0);
    let (who, rest) = line.split_once('[').unwrap();
    let (time, what) = rest.split_once("] ").unwrap();
    assert_eq!(who, "127.0.0.1 - - ");
    jiff::Timestamp::strptime("%d/%b/%Y:%H:%M:%S %z", time).unwrap();
    let request = r#""GET /news?utm_source=feed HTTP/1.1" 200 7 "http://library.test/""#;
    assert_eq!(what, format!(r#"{request} "say \x22hi\x22\x5C\x09caf\xC3\xA9""#));
}

#[test]
fn the_json_form_gives_back_what_a_visitor_wrote_and_logs_refusals_too() {
    let log = "access_log: {path: visits.json, format: json}";
    let pool = Pool::plan().proxies("a").node("a", log).start();
    let entry = |number: usize| -> Value {
        serde_json::from_str(&lines(&pool, "visits.json", number)[number - 1]).unwrap()
    };

    visit(&pool);
    let served = entry(1);
    let fields = ["address", "host", "method", "target", "status", "bytes", "user_agent"];
    let wanted = json!(["127.0.0.1", SITE, "GET", "/news?utm_source=feed", 200, 7, AWKWARD]);
    assert_eq!(json!(fields.map(|name| &served[name])), wanted);
    assert!(served["cache_status"].as_str().unwrap().starts_with("a; fwd=uri-miss"));

    pool["a"].request("GET", "/").host("elsewhere.test").fetch();
    let refused = entry(2);
    assert_eq!(json!([refused["host"], refused["status"]]), json!(["elsewhere.test", 421]));
}

#[test]
fn a_log_that_is_moved_away_is_followed_by_a_new_one() {
    let pool = Pool::plan().proxies("a").node("a", "access_log: visits.txt").start();
    pool["a"].get("/before");
    lines(&pool, "visits.txt", 1);

    fs::rename(pool.path("visits.txt"), pool.path("visits.old")).unwrap();
    pool["a"].get("/after");
    assert!(lines(&pool, "visits.txt", 1)[0].contains("/after"));
    assert!(lines(&pool, "visits.old", 1)[0].contains("/before"));
}
