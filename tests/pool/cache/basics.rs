//! One proxy and its origin: fills, copies, and what is passed on.

use std::io::Write;

use crate::kit::{Gate, Pool, Reply, SITE, throughout_eq, until_eq};

#[test]
fn visitors_stream_from_one_fill_while_it_grows() {
    let pool = Pool::plan().proxies("a").start();
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        let gate = Gate::closed();
        let reply = Reply::fresh("first half, ").then_wait_at(&gate).then("second half");
        pool.origin.on(path, reply.chunked(chunked));

        let [mut early, mut late] = [(); 2].map(|()| pool["a"].request("GET", path).send().head());
        early.expect("first half, ");
        late.expect("first half, ");

        // The fill is not the first visitor's to take away.
        drop(early);
        gate.open();
        assert_eq!(late.finish().text(), "first half, second half");
        assert_eq!(pool["a"].get(path).text(), "first half, second half");
        assert_eq!(pool.origin.count(path), 1);
    }
}

#[test]
fn a_body_that_is_cut_short_looks_cut_short_and_is_not_kept() {
    let pool = Pool::plan().proxies("a").start();
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        let gate = Gate::closed();
        let reply = Reply::fresh("the start").then_wait_at(&gate).then_hang_up().then("the end");
        pool.origin.on(path, reply.chunked(chunked));

        let mut visitor = pool["a"].request("GET", path).send().head();
        visitor.expect("the start");
        gate.open();
        visitor.try_finish().expect_err("half a page passed for a whole one");

        pool.origin.on(path, Reply::fresh("all of it"));
        assert_eq!(pool["a"].get(path).text(), "all of it");
    }
}

#[test]
fn an_origin_that_does_not_speak_http_is_a_bad_gateway() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on_socket("/page", |mut socket| socket.write_all(b"220 mail ready\r\n\r\n"));
    assert_eq!(pool["a"].get("/page").status, 502);
    assert_eq!(pool["a"].get("/").text(), "the front page");
}

#[test]
fn a_full_cache_gives_up_the_page_that_was_used_longest_ago() {
    let pool = Pool::plan().proxies("a").node("a", "cache: 2MiB, disk: 0").start();
    let (proxy, page) = (&pool["a"], "x".repeat(20_000));
    for path in ["/favourite", "/forgotten", "/archive"] {
        pool.origin.on(path, Reply::fresh(&*page));
    }

    proxy.get("/favourite");
    proxy.get("/forgotten");
    for number in 0..250 {
        assert_eq!(proxy.get(&format!("/archive?page={number}")).text(), page);
        assert_eq!(proxy.get("/favourite").text(), page);
    }
    let held = proxy.metric("floodway_cache_bytes") / f64::from(1 << 20);
    assert!((1.0..=2.0).contains(&held), "the cache holds {held} MiB");
    assert!(proxy.metric("floodway_cache_evictions_total tier=memory") >= 140.0);

    proxy.get("/forgotten");
    assert_eq!(["/favourite", "/forgotten"].map(|path| pool.origin.count(path)), [1, 2]);
}

#[test]
fn each_site_has_its_own_copies_and_any_other_host_is_misdirected() {
    let pool = Pool::plan().proxies("a").another_site("library.test").start();
    pool.origin.on_each("/about", |request| Reply::fresh(request.header("Host").unwrap()));
    let about = |host| pool["a"].request("GET", "/about").host(host).fetch();

    for _ in 0..2 {
        assert_eq!(about(SITE).text(), SITE);
        assert_eq!(about("Library.Test").text(), "library.test");
    }
    assert_eq!(about("elsewhere.test").status, 421);
    assert_eq!(pool.origin.count("/about"), 2);
}

#[test]
fn the_origin_gets_no_more_at_once_than_its_limit_and_the_rest_wait() {
    let plan = Pool::plan().shield("home").proxies("a b");
    let pool = plan.site("origin_limit: {in_flight: 3, wait: 1m}").start();
    let gate = Gate::closed();
    pool.origin.on("/search", Reply::fresh("results").held_at(&gate));

    let visitors: Vec<_> = (0..12)
        .zip(pool.each("home a b").cycle())
        .map(|(number, node)| node.request("GET", &format!("/search?q={number}")).send())
        .collect();
    until_eq("searches at the origin", || pool.origin.count("/search"), 3);
    throughout_eq(1, "searches at the origin", || pool.origin.count("/search"), 3);

    gate.open();
    visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "results"));
    assert_eq!(pool.origin.peak("/search"), 3);
}

#[test]
fn new_pages_that_outgrow_their_probation_still_displace_pages_that_are_no_longer_read() {
    let pool = Pool::plan().proxies("a").node("a", "cache: 4MiB, disk: 0").start();
    let page = Reply::fresh("x".repeat(50_000));
    let read = |path: &str, pages: usize| {
        (0..pages).for_each(|n| assert_eq!(pool["a"].get(&format!("{path}?{n}")).status, 200));
    };
    pool.origin.on("/old", page.clone());
    pool.origin.on("/new", page);
    (0..2).for_each(|_| read("/old", 60));
    (0..6).for_each(|_| read("/new", 40));
    // Two for each, and a third for the few whose fingerprints share a slot.
    assert!(pool.origin.count("/new") < 90, "{}", pool.origin.count("/new"));
}
