//! The status names what costs the origin its time, and the line that it offers saves that.

use serde_json::Value;

use crate::common::chromium::Chromium;
use crate::kit::{Pool, Reply, Request, SITE, require_programs, until, until_eq};

fn visit(pool: &Pool, cause: &str, number: usize) -> Request {
    let (node, value) = (&pool[["a", "b"][number % 2]], format!("s3cret{number}"));
    match cause {
        "cookie" => {
            node.request("GET", "/news").header("Cookie", &format!("_ga=1; banner={value}"))
        }
        "query" => node.request("GET", &format!("/news?page=1&ref={value}")),
        "variants" => node.request("GET", "/varied").header("User-Agent", &value),
        "set-cookie" => node.request("GET", "/counted"),
        _ => node.request("GET", "/own/s3cret"),
    }
}

fn uncached(pool: &Pool) -> Value {
    let status = pool.run_ok("status --json");
    serde_json::from_str::<Value>(&status).unwrap()["sites"][SITE]["uncached"].take()
}

#[test]
fn each_cause_is_named_without_a_visitors_value_and_its_advice_mends_it() {
    for (detail, name) in [
        ("cookie", "banner"),
        ("query", "ref"),
        ("variants", "User-Agent"),
        ("set-cookie", "visits"),
        ("private", "/own/*"),
    ] {
        let pool = Pool::plan().shield("home").proxies("a b").site("cache: {stale: 1h}").start();
        pool.origin.on("/news", Reply::fresh("news"));
        pool.origin
            .on("/varied", Reply::fresh("news").header("Vary", "Accept-Encoding, User-Agent"));
        pool.origin.on("/counted", Reply::fresh("news").header("Set-Cookie", "visits=s3cret"));
        pool.origin.on("/own/s3cret", Reply::ok("news").header("Cache-Control", "private"));
        (0..60).for_each(|number| drop(visit(&pool, detail, number).fetch()));

        let causes = uncached(&pool);
        assert_eq!([&causes[0]["detail"], &causes[0]["name"]], [detail, name]);
        assert!(!causes.to_string().contains("s3cret"), "{causes}");
        let advice = causes[0]["advice"].as_str().unwrap();
        assert!(pool.run_ok("status").contains(advice));

        let code = advice.split(". ").next().unwrap().split('`').filter(|code| code.contains(": "));
        let keys = Vec::from_iter(code).join(", ");
        let keys = if keys.starts_with('{') { format!("rules: [{keys}]") } else { keys };
        pool.edit("stale: 1h", &keys);
        pool.nodes().for_each(|node| drop(node.reload()));
        let mut numbers = 100..;
        let mut is_hit =
            || visit(&pool, detail, numbers.next().unwrap()).fetch().cache("hit").is_some();
        until(&keys, || is_hit() && is_hit());
    }
}

#[test]
fn the_status_page_shows_the_dearest_cause_with_its_line() {
    if !require_programs(&["chromium"]) {
        return;
    }
    let pool = Pool::plan().proxies("a b").start();
    let mut page = Chromium::open(&format!("http://{}/", pool["a"].admin_address()));
    let shown = || {
        (0..10).for_each(|number| drop(visit(&pool, "cookie", number).fetch()));
        page.text(".uncached code")
    };
    until_eq(
        "the cause and its line",
        shown,
        r#"banner ignore_cookies: [$default, "banner"] cache"#,
    );
    assert!(page.errors.is_empty(), "{:#?}", page.errors);
}
