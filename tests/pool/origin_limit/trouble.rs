//! An origin that sheds load is left alone, and no site's trouble reaches another's visitors.

use crate::kit::{Gate, HTTP_PORT, Pool, Reply, throughout_eq, until, until_eq};

#[test]
fn the_waiters_of_a_refused_fill_are_not_all_sent_on_to_the_origin() {
    for status in [429, 503] {
        let (pool, gate) = (
            Pool::plan().shield("home").proxies("a").site("origin_limit: {in_flight: 4}").start(),
            Gate::closed(),
        );
        let refusal =
            Reply::status(status).header("Cache-Control", "no-store").header("Retry-After", "30");
        pool.origin.on("/news", refusal.held_at(&gate));
        let visitor =
            |n| pool["a"].request("GET", "/news").header("User-Agent", &format!("{n}")).send();
        let crowd = Vec::from_iter((0..200).map(visitor));
        until("the fill has begun", || pool.origin.count("/news") == 1);
        gate.open();
        for response in crowd.into_iter().map(|sent| sent.finish()) {
            assert!(
                matches!(response.status, 429 | 503) && response.header("Retry-After").is_some()
            );
        }
        assert!(pool.origin.count("/news") < 50, "{} for {status}", pool.origin.count("/news"));
    }
}

#[test]
fn one_visitors_own_429_holds_back_nobody_else() {
    let pool = Pool::plan().shield("home").proxies("a").start();
    pool.origin.on_each("/account", |request| match request.header("Cookie") {
        Some("session=greedy") => Reply::status(429).header("Retry-After", "30"),
        _ => Reply::ok("yours"),
    });
    let ask = |cookie| pool["a"].request("GET", "/account").header("Cookie", cookie).fetch().status;
    (0..30).for_each(|_| assert_eq!(ask("session=greedy"), 429));
    assert_eq!(ask("session=polite"), 200);
}

#[test]
fn a_page_that_sends_its_head_early_keeps_its_place_until_its_end() {
    let pool = Pool::plan().proxies("a").site("origin_limit: {in_flight: 1, wait: 1m}").start();
    let (gate, page) = (Gate::closed(), Reply::ok("<head>").header("Content-Type", "text/html"));
    pool.origin.on("/slow", page.chunked(true).then_wait_at(&gate).then("<body>"));
    let mut first = pool["a"].request("GET", "/slow").header("Cookie", "session=1").send().head();
    first.expect("<head>");
    let second = pool["a"].request("GET", "/").send();
    throughout_eq(3, "other requests at the origin", || pool.origin.count("/"), 0);
    gate.open();
    assert_eq!(second.finish().text(), "the front page");
}

#[test]
fn a_shield_that_is_known_to_be_down_is_not_waited_for() {
    let pool = Pool::plan()
        .shield("home")
        .proxies("a b")
        .site("origin_limit: {wait: 1m, timeout: 1m}")
        .start();
    pool["a"].get("/");
    pool["home"].freeze();
    // Its port stays open, so without the pool's knowledge this would wait for minutes.
    assert_eq!(pool["a"].get("/before").status, 502);
    until_eq("who is up", || pool["a"].sees(), "a b");
    assert_eq!([pool["a"].get("/after").status, pool["a"].get("/").status], [502, 200]);
}

#[test]
fn a_site_whose_origin_hangs_leaves_descriptors_for_the_others() {
    let pool = Pool::plan()
        .proxies("a")
        .site("origin_limit: {wait: 1m}")
        .another_site("other.test")
        .write();
    pool["a"].start_after("ulimit -n 512");
    pool.settle();
    let gate = Gate::closed();
    pool.origin.on("/hang", Reply::ok("late").held_at(&gate));
    pool.origin.on("/account", Reply::ok("yours"));
    let signed_in = |target| pool["a"].request("GET", target).header("Cookie", "session=1");
    let _crowd = Vec::from_iter((0..200).map(|_| signed_in("/hang").send()));
    until("some are turned away", || pool["a"].metric("floodway_http_failures_total") > 0.0);
    assert_eq!(
        signed_in("/account").host(&format!("other.test:{HTTP_PORT}")).fetch().text(),
        "yours"
    );
    gate.open();
}

#[test]
fn nobody_joins_a_fill_that_hangs_once_half_of_the_connections_are_taken() {
    let pool = Pool::plan().proxies("a").site("origin_limit: {timeout: 5m}").write();
    pool["a"].start_after("ulimit -n 512");
    let gate = Gate::closed();
    pool.origin.on("/hang", Reply::fresh("late").held_at(&gate));
    let visit = || pool["a"].request("GET", "/hang").send();
    let crowd = Vec::from_iter((0..150).map(|_| visit()));
    until("the fill is slow", || {
        let _visitor = visit();
        throughout_eq(1, "requests at the origin", || pool.origin.count("/hang") <= 1, true);
        pool["a"].metric("floodway_http_failures_total") > 0.0
    });
    assert_eq!(visit().finish().status_and_detail(), (503, "origin-busy"));
    gate.open();
    assert_eq!(crowd.into_iter().next().unwrap().finish().text(), "late");
}
