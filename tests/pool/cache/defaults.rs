//! The defaults that let an untuned site's crowd share few copies.

use super::lone_proxy;
use crate::kit::{Gate, Pool, ReceivedRequest, Reply, until, until_eq};

#[test]
fn pages_redirects_and_404s_that_say_nothing_are_kept_briefly() {
    let pool = lone_proxy();
    for (status, fetches) in [(200, 1), (301, 1), (302, 1), (404, 1), (400, 2), (500, 2)] {
        let path = format!("/{status}");
        pool.origin.on(&path, Reply::status(status).header("Location", "/elsewhere").then("text"));
        let [first, second] = [(); 2].map(|()| pool["a"].get(&path));
        assert_eq!([first.status, second.status], [status; 2]);
        assert_eq!(pool.origin.count(&path), fetches, "{path}");
        let life = second.cache("ttl").map_or(0, |ttl| ttl.parse().unwrap());
        assert!(life <= 10, "{second:?}");
    }
}

#[test]
fn without_a_default_ttl_a_page_that_says_nothing_is_fetched_each_time() {
    let pool = Pool::plan().proxies("a").site("cache: {default_ttl: 0}").start();
    for text in ["one", "two", "three"] {
        pool.origin.on("/clock", Reply::ok(text));
        assert_eq!(pool["a"].get("/clock").text(), text);
    }
}

#[test]
fn tracking_parameters_share_a_copy_and_others_do_not() {
    let pool = lone_proxy();
    pool.origin.on_each("/story", |request| Reply::fresh(request.target()));
    for (target, page) in [
        ("/story?utm_source=feed&id=7&fbclid=abc", "/story?id=7"),
        ("/story?id=7", "/story?id=7"),
        ("/story?id=7&gclid=xyz", "/story?id=7"),
        ("/story?id=8", "/story?id=8"),
        ("/story?utm_medium=mail", "/story"),
        ("/story", "/story"),
    ] {
        assert_eq!(pool["a"].get(target).text(), page);
    }
    assert_eq!(pool.origin.count("/story"), 3);
}

#[test]
fn reloading_does_not_reach_the_origin() {
    let pool = lone_proxy();
    pool.origin.on("/results", Reply::fresh("not yet"));
    pool["a"].get("/results");
    for (name, value) in
        [("Cache-Control", "no-cache"), ("Cache-Control", "max-age=0"), ("Pragma", "no-cache")]
    {
        let reload = pool["a"].request("GET", "/results").header(name, value).fetch();
        assert_eq!((reload.text(), reload.cache("hit")), ("not yet", Some("")));
    }
    assert_eq!(pool.origin.count("/results"), 1);
}

/// Replies in the best coding that the request accepts. The body is that coding's name.
fn compress(request: &ReceivedRequest) -> Reply {
    let accepted = request.header("Accept-Encoding").unwrap_or_default();
    let reply = match ["zstd", "br", "gzip"].into_iter().find(|coding| accepted.contains(coding)) {
        Some(coding) => Reply::fresh(coding).header("Content-Encoding", coding),
        None => Reply::fresh("identity"),
    };
    reply.header("Vary", "Accept-Encoding")
}

#[test]
fn many_spellings_of_accept_encoding_share_three_copies_that_each_visitor_can_read() {
    let pool = Pool::plan().proxies("a b").start();
    pool.origin.on_each("/page", compress);
    for proxy in pool.nodes() {
        for (accepts, readable) in [
            ("gzip, deflate, br, zstd", "gzip br zstd"),
            ("br;q=1.0, gzip;q=0.8, *;q=0.1", "gzip br zstd"),
            ("gzip,deflate", "gzip"),
            ("GZIP", "gzip"),
            ("br;q=0, gzip", "gzip"),
            ("gzip;q=0", "identity"),
            ("deflate", "identity"),
            ("identity", "identity"),
        ] {
            let page = proxy.request("GET", "/page").header("Accept-Encoding", accepts).fetch();
            assert!(readable.contains(page.text()), "{accepts} got {}", page.text());
            assert_eq!(page.header("Content-Encoding").unwrap_or("identity"), page.text());
        }
        assert_eq!(proxy.get("/page").text(), "identity");
    }
    assert_eq!(pool.origin.count("/page"), 3);
}

#[test]
fn waiters_who_need_other_variants_fetch_them_side_by_side() {
    let pool = lone_proxy();
    let (first, others) = (Gate::closed(), Gate::closed());
    let gates = [first.clone(), others.clone()];
    pool.origin.on_each("/advice", move |request| {
        let language = request.header("Accept-Language").unwrap();
        let gate = &gates[usize::from(language != "en")];
        Reply::fresh(language).header("Vary", "Accept-Language").held_at(gate)
    });
    let ask = |language| {
        (language, pool["a"].request("GET", "/advice").header("Accept-Language", language).send())
    };

    let leader = ask("en");
    until("the origin is asked", || pool.origin.count("/advice") == 1);
    let waiters = ["ja", "pt", "en", "ja", "pt", "en"].map(ask);
    first.open();
    until_eq("variants asked for", || pool.origin.count("/advice"), 3);
    others.open();

    for (language, visitor) in waiters.into_iter().chain([leader]) {
        assert_eq!(visitor.finish().text(), language);
    }
    assert_eq!(pool.origin.count("/advice"), 3);
}

#[test]
fn a_url_keeps_its_newest_32_variants() {
    let pool = lone_proxy();
    pool.origin.on_each("/page", |request| {
        Reply::fresh(request.header("User-Agent").unwrap()).header("Vary", "User-Agent")
    });
    let is_hit = |number: usize| {
        let agent = format!("browser/{number}");
        let response = pool["a"].request("GET", "/page").header("User-Agent", &agent).fetch();
        assert_eq!(response.text(), agent);
        response.cache("hit").is_some()
    };
    assert!(!(0..=32).any(is_hit));
    assert!((1..=32).all(is_hit));
    assert!(!is_hit(0));
}

#[test]
fn cache_status_says_why_a_response_was_not_kept() {
    let pool = lone_proxy();
    for (why, name, value) in [
        ("private", "Cache-Control", "private"),
        ("no-store", "Cache-Control", "no-store"),
        ("no-cache", "Cache-Control", "no-cache"),
        ("set-cookie", "Set-Cookie", "cart=1"),
        ("vary", "Vary", "*"),
        ("stream", "Content-Type", "text/event-stream"),
    ] {
        let path = format!("/{why}");
        for text in ["one", "two"] {
            pool.origin.on(&path, Reply::ok(text).header(name, value));
            let response = pool["a"].get(&path);
            assert_eq!((response.text(), response.cache("detail")), (text, Some(why)));
            assert!(response.header("Cache-Status").unwrap().starts_with("a; fwd="));
        }
    }
}
