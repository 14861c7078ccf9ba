//! A monitor that only reads the web server's log.

use std::fs::{self, File};
use std::io::Write;
use std::net::TcpStream;

use serde_json::json;

use super::{expect_diversion, site};
use crate::kit::{HTTP_PORT, Pool, Reply, SITE, throughout_eq, until_eq};

const LOG: &str = "access.log";
const VISITOR: &str = "203.0.113.7";

fn watched(settings: &str) -> Pool {
    let plan = Pool::plan().monitor("home", "access_log: access.log").dns("ns").proxies("a b");
    let pool = plan.site(settings).write();
    fs::write(pool.path(LOG), combined(VISITOR, "/old", 200).repeat(5000)).expect("a new log");
    pool.start("home ns a b");
    pool
}

fn combined(client: &str, target: &str, status: u16) -> String {
    let time = jiff::Timestamp::now().strftime("%d/%b/%Y:%H:%M:%S +0000");
    format!("{client} - - [{time}] \"GET {target} HTTP/1.1\" {status} 512 \"-\" \"Firefox\"\n")
}

fn caddy(host: &str, seconds: f64, size: u64) -> String {
    let request = json!({"remote_ip": VISITOR, "method": "GET", "host": host, "uri": "/news"});
    let ts = jiff::Timestamp::now().as_second();
    let line =
        json!({"ts": ts, "request": request, "duration": seconds, "status": 200, "size": size});
    format!("{line}\n")
}

fn log(pool: &Pool, lines: usize, line: impl FnMut(usize) -> String) {
    let text: String = (0..lines).map(line).collect();
    let log = File::options().create(true).append(true).open(pool.path(LOG));
    log.and_then(|mut log| log.write_all(text.as_bytes())).expect("a log to write to");
}

#[test]
fn a_crowd_in_the_log_diverts_the_site_and_its_hot_page_reaches_the_proxies() {
    let pool = watched("trigger: {rate: 20}, release: {after: 1s}");
    pool.origin.on("/news", Reply::fresh("the river is rising"));
    throughout_eq(1, "the answer with only history in the log", || pool.answer(), "home");
    assert!(TcpStream::connect((pool["home"].ip, HTTP_PORT)).is_err(), "it takes no public port");

    log(&pool, 200, |n| combined(VISITOR, &format!("/news?fbclid={n}"), 200));
    expect_diversion(&pool, "rate", "above 20");
    for proxy in pool.each("a b") {
        let only_a_copy = proxy.request("GET", "/news").header("Cache-Control", "only-if-cached");
        until_eq("the pushed page", || only_a_copy.fetch().status, 200);
    }
    assert_eq!((pool.origin.count("/news"), pool.origin.count("/old")), (1, 0));
    until_eq("the answer after the crowd", || pool.answer(), "home");
}

#[test]
fn usual_objects_are_kept_at_the_proxies_but_not_a_large_file_that_the_log_shows_as_small() {
    let pool = watched("trigger: {rate: 1000}, push: {objects: 2}");
    pool.origin.on("/style.css", Reply::fresh("blue"));
    pool.origin.on_each("/release.iso", |request| match request.header("Range") {
        Some("bytes=8388608-8388608") => Reply::status(206),
        _ => Reply::fresh("gigabytes"),
    });
    log(&pool, 5, |_| combined(VISITOR, "/release.iso", 304));
    log(&pool, 4, |_| combined(VISITOR, "/style.css", 200));
    log(&pool, 3, |_| combined(VISITOR, "/logo.png", 200));
    log(&pool, 100, |_| "nonsense\n".into());
    pool["home"].until_logged("no known format");

    // The next push is a minute away, but a reload starts one at once.
    pool["home"].reload();
    for proxy in pool.each("a b") {
        let copy = proxy.request("GET", "/style.css").header("Cache-Control", "only-if-cached");
        until_eq("the kept object", || copy.fetch().status, 200);
    }
    assert_eq!(pool.origin.count("/release.iso"), 1, "only its size is asked for");
    assert_eq!(pool.origin.count("/logo.png"), 0, "it is past `push.objects`");
}

#[test]
fn the_pools_own_requests_are_no_crowd_but_their_errors_count() {
    let pool = watched("trigger: {rate: 20, window: 2s}");
    let proxy = pool["a"].ip.to_string();
    log(&pool, 500, |_| combined(&proxy, "/news", 200));
    log(&pool, 500, |_| combined("192.0.0.8", "/news", 200));
    throughout_eq(3, "the site", || site(&pool)["state"].clone(), "direct");

    log(&pool, 1000, |_| combined(&proxy, "/news", 502));
    expect_diversion(&pool, "error_ratio", "requests failed");
}

#[test]
fn slow_pages_divert_and_slow_downloads_do_not() {
    let pool = watched("trigger: {bandwidth: 8Mbit/s, window: 1s}");
    log(&pool, 20, |_| caddy(SITE, 600.0, 1_000_000));
    log(&pool, 1, |_| caddy(SITE, 30.0, 4_000_000_000));
    throughout_eq(2, "the answer", || pool.answer(), "home");

    log(&pool, 10, |_| caddy(SITE, 3.0, 512));
    expect_diversion(&pool, "latency", "took over 2s");
}

#[test]
fn lines_count_for_the_site_that_they_name_under_any_of_its_names() {
    let pool = watched("aliases: [example.test], trigger: {rate: 20}");
    log(&pool, 500, |_| caddy("elsewhere.test", 0.01, 512));
    pool["home"].until_logged("such as `elsewhere.test`");
    throughout_eq(1, "the answer", || pool.answer(), "home");

    log(&pool, 500, |_| caddy("Example.test:443", 0.01, 512));
    expect_diversion(&pool, "rate", "above 20");
}
