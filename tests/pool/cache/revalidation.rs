//! How a copy ages and is revalidated, and the conditional requests that it answers.

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Gate, Pool, Reply, Response, until, until_eq};

const MONDAY: &str = "Mon, 04 May 2020 08:00:00 GMT";
const SUNDAY: &str = "Sun, 03 May 2020 08:00:00 GMT";

fn age(response: &Response) -> u64 {
    response.header("Age").expect("a copy has an age").parse().expect("an age is a number")
}

fn still_good() -> Reply {
    Reply::status(304).header("Cache-Control", "max-age=3600")
}

#[test]
fn a_304_renews_an_expired_copy_and_updates_its_fields() {
    let pool = lone_proxy();
    for (path, validator, value, condition) in [
        ("/tagged", "ETag", "\"one\"", "If-None-Match"),
        ("/dated", "Last-Modified", MONDAY, "If-Modified-Since"),
    ] {
        let page = Reply::expired("shelters").header(validator, value);
        pool.origin.on(path, page.header("Edition", "morning").header("Author", "ann"));
        pool["a"].get(path);

        pool.origin.on(path, still_good().header("Edition", "evening"));
        let [renewed, later] = [(); 2].map(|()| pool["a"].get(path));
        assert_eq!((renewed.cache("fwd"), later.cache("hit")), (Some("stale"), Some("")));
        for response in [renewed, later] {
            assert_eq!(response.text(), "shelters");
            assert_eq!(response.header("Edition"), Some("evening"));
            assert_eq!(response.header("Author"), Some("ann"));
            assert!(age(&response) < 60, "the age did not start again: {response:?}");
        }
        assert_eq!(pool.origin.count(path), 2);
        assert_eq!(pool.origin.received(path)[1].header(condition), Some(value));
    }
}

#[test]
fn a_copy_is_replaced_once_its_life_has_run_out() {
    let pool = lone_proxy();
    let brief = Reply::ok("rising").header("Cache-Control", "max-age=1");
    pool.origin.on("/level", brief.header("ETag", "\"one\""));
    pool["a"].get("/level");

    pool.origin.on("/level", Reply::fresh("falling").header("ETag", "\"two\""));
    until("the new page is served", || pool["a"].get("/level").text() == "falling");
    assert_eq!(pool["a"].get("/level").header("ETag"), Some("\"two\""));
    assert_eq!(pool.origin.count("/level"), 2);
}

#[test]
fn one_304_renews_the_copies_of_every_proxy_and_the_shield() {
    let pool = Pool::plan().shield("home").proxies("a b").start();
    // One of these orders begins at the page's home, and the other goes through it.
    for order in ["a b home", "b a home"] {
        let path = format!("/{}", order.replace(' ', "-"));
        let page = Reply::expired("shelters").header("Cache-Control", "must-revalidate");
        pool.origin.on(&path, page.header("ETag", "\"one\"").header("Edition", "morning"));
        pool.nodes().for_each(|node| assert_eq!(node.get(&path).text(), "shelters"));
        let before = pool.origin.count(&path);

        pool.origin.on(&path, still_good().header("Edition", "evening").header("Age", "500"));
        for node in pool.each(order) {
            let response = node.get(&path);
            assert_eq!(response.text(), "shelters");
            assert_eq!(response.header("Edition"), Some("evening"), "at {}", node.name);
            assert!((500..560).contains(&age(&response)), "{response:?}");
        }
        assert_eq!(pool.origin.count(&path), before + 1);
        assert_eq!(pool.origin.received(&path)[before].header("If-None-Match"), Some("\"one\""));
    }
}

#[test]
fn a_copy_grows_no_younger_by_moving_between_nodes() {
    let pool =
        Pool::plan().shield("home").proxies("a b").site("cache: {default_ttl: 100s}").start();
    pool.origin.on("/stated", Reply::fresh("page").header("Age", "500"));
    pool.origin.on("/silent", Reply::ok("page"));
    pool["home"].get("/stated");
    pool["home"].get("/silent");
    until("the copies have aged", || age(&pool["home"].get("/silent")) >= 2);

    for proxy in pool.each("a b") {
        assert!((502..560).contains(&age(&proxy.get("/stated"))));
        let left = proxy.get("/silent").cache("ttl").unwrap().parse::<u32>().unwrap();
        let left_at_first = pool["home"].get("/silent").cache("ttl").unwrap().parse().unwrap();
        assert!(left <= 99 && left >= left_at_first, "{left} s, and {left_at_first} s at home");
    }
    assert_eq!(["/stated", "/silent"].map(|path| pool.origin.count(path)), [1, 1]);
}

#[test]
fn a_no_cache_page_is_confirmed_for_each_visitor() {
    let pool = lone_proxy();
    let page = |text| Reply::ok(text).header("Cache-Control", "no-cache").header("ETag", "\"one\"");
    pool.origin.on("/seats", page("three left"));
    pool["a"].get("/seats");

    pool.origin.on("/seats", Reply::status(304));
    for asked in 2..=4 {
        assert_eq!(pool["a"].get("/seats").text(), "three left");
        assert_eq!(pool.origin.count("/seats"), asked);
    }
    pool.origin.on("/seats", page("sold out"));
    assert_eq!(pool["a"].get("/seats").text(), "sold out");
}

#[test]
fn a_head_fills_the_cache_and_is_answered_without_a_body() {
    let pool = lone_proxy();
    pool.origin.on("/map", Reply::fresh("ten bytes."));

    // On one connection, a stray body would be read as the next head.
    let mut visitor = pool["a"].connect();
    for _ in 0..2 {
        let head = visitor.ask("HEAD /map", &[]).head();
        assert_eq!((head.status, head.header("Content-Length")), (200, Some("10")));
    }
    visitor.ask("GET /map", &[]);
    assert_eq!(visitor.read_through("200 "), "HTTP/1.1 200 ");
    visitor.read_through("\r\n\r\nten bytes.");
    assert_eq!(pool.origin.count("/map"), 1);
}

#[test]
fn a_visitors_conditions_are_judged_against_the_copy() {
    let pool = lone_proxy();
    let page = Reply::fresh("map").header("ETag", "\"one\"").header("Last-Modified", MONDAY);
    pool.origin.on("/map", page);

    for (condition, value, status, body) in [
        ("If-None-Match", "\"one\"", 304, ""),
        ("If-None-Match", "\"nought\", W/\"one\"", 304, ""),
        ("If-None-Match", "\"nought\"", 200, "map"),
        ("If-Modified-Since", MONDAY, 304, ""),
        ("If-Modified-Since", SUNDAY, 200, "map"),
    ] {
        let response = pool["a"].request("GET", "/map").header(condition, value).fetch();
        assert_eq!((response.status, &*response.body), (status, body.as_bytes()), "{value}");
        assert_eq!(response.header("ETag"), Some("\"one\""));
        assert_eq!(response.header("Cache-Control"), Some("max-age=3600"));
    }
    assert_eq!(pool.origin.count("/map"), 1);

    pool.origin.on("/map", Reply::status(412));
    let guarded = pool["a"].request("GET", "/map").header("If-Match", "\"nought\"");
    assert_eq!(guarded.fetch().status_and_detail(), (412, "precondition"));
}

#[test]
fn stale_while_revalidate_keeps_nobody_waiting_for_the_one_refresh() {
    let pool = lone_proxy();
    let old = Reply::expired("rising").header("Cache-Control", "stale-while-revalidate=600");
    pool.origin.on("/level", old);
    pool["a"].get("/level");

    let gate = Gate::closed();
    pool.origin.on("/level", Reply::fresh("falling").held_at(&gate));
    for _ in 0..5 {
        let response = pool["a"].get("/level");
        assert_eq!((response.text(), response.cache("detail")), ("rising", Some("revalidating")));
    }
    until_eq("requests at the origin", || pool.origin.count("/level"), 2);

    gate.open();
    until("the new page is served", || pool["a"].get("/level").text() == "falling");
    assert_eq!(pool.origin.count("/level"), 2);
}

#[test]
fn a_proxy_gets_the_shields_stale_copy_during_its_refresh_and_the_new_one_after() {
    let pool = shielded_proxy();
    let old = Reply::expired("rising").header("Cache-Control", "stale-while-revalidate=600");
    pool.origin.on("/level", old);
    pool["home"].get("/level");

    let gate = Gate::closed();
    pool.origin.on("/level", Reply::fresh("falling").held_at(&gate));
    (0..5).for_each(|_| assert_eq!(pool["a"].get("/level").text(), "rising"));

    gate.open();
    until("the new page is served", || pool["a"].get("/level").text() == "falling");
    assert_eq!(pool.origin.count("/level"), 2);
}

#[test]
fn a_proxy_does_not_call_the_origin_failing_while_the_shield_revalidates() {
    let pool = shielded_proxy();
    let old = Reply::expired("rising").header("Cache-Control", "stale-while-revalidate=600");
    pool.origin.on("/level", old);
    pool["home"].get("/level");

    let gate = Gate::closed();
    pool.origin.on("/level", Reply::fresh("falling").held_at(&gate));
    // The first waits for the shield's copy, and the others find it at the proxy.
    for _ in 0..3 {
        let response = pool["a"].get("/level");
        assert_eq!((response.text(), response.cache("detail")), ("rising", Some("revalidating")));
    }
    gate.open();
}

#[test]
fn cdn_cache_control_rules_the_pool_and_cache_control_reaches_the_browser() {
    let pool = lone_proxy();
    for (path, for_pool, for_browser, fetches) in
        [("/kept", "max-age=3600", "no-store", 1), ("/passed", "no-store", "max-age=3600", 3)]
    {
        let page = Reply::ok("page").header("CDN-Cache-Control", for_pool);
        pool.origin.on(path, page.header("Cache-Control", for_browser));
        for _ in 0..3 {
            assert_eq!(pool["a"].get(path).header("Cache-Control"), Some(for_browser));
        }
        assert_eq!(pool.origin.count(path), fetches, "{path}");
    }
}
