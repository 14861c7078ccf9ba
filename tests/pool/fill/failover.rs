//! The origin and the visitors hardly notice when a copy expires or a proxy fails.

use std::time::{Duration, Instant};

use crate::kit::{Gate, Pool, Reply, until, until_eq};

/// Enough that every node is home to some.
const PAGES: usize = 16;

/// Asks each of these proxies for the same new pages at once, and returns how long all that took.
fn burst(pool: &Pool, names: &str) -> Duration {
    pool.origin.on_each("/page", |request| Reply::fresh(request.target()));
    let (began, before) = (Instant::now(), pool.origin.count("/page"));
    let pages = (before..before + PAGES).map(|number| format!("/page?number={number}"));
    let ask = |page: String| {
        pool.each(names).map(move |proxy| (proxy.request("GET", &page).send(), page.clone()))
    };
    for (visitor, page) in pages.flat_map(ask).collect::<Vec<_>>() {
        assert_eq!(visitor.finish().text(), page);
    }
    assert_eq!(pool.origin.count("/page") - before, PAGES, "fetches");
    began.elapsed()
}

/// A busy machine can only add to a delay, so the best of a few tries counts.
#[track_caller]
fn assert_within_two_seconds(mut attempt: impl FnMut() -> Duration) {
    let mut delays = Vec::new();
    while delays.last().is_none_or(|delay| *delay > Duration::from_secs(2)) {
        assert!(delays.len() < 4, "visitors waited {delays:?}");
        delays.push(attempt());
    }
}

fn burst_while_frozen(pool: &Pool, frozen: &str, asked: &str) -> Duration {
    pool[frozen].freeze();
    let delay = burst(pool, asked);
    pool[frozen].thaw();
    pool.settle();
    delay
}

#[test]
fn a_frozen_proxy_delays_nobody_past_two_seconds_and_each_page_is_fetched_once() {
    let pool = Pool::plan().proxies("a b c d").start();
    burst(&pool, "a b c d");
    assert_within_two_seconds(|| burst_while_frozen(&pool, "d", "a b c"));
}

#[test]
fn a_dead_proxy_delays_nobody_past_two_seconds_and_each_page_is_fetched_once() {
    let pool = Pool::plan().proxies("a b c d").start();
    burst(&pool, "a b c d");
    assert_within_two_seconds(|| {
        pool.kill("d");
        let delay = burst(&pool, "a b c");
        pool.start("d");
        delay
    });
}

#[test]
fn the_next_proxy_stands_in_when_the_only_one_with_a_place_at_the_origin_freezes() {
    let pool = Pool::plan().proxies("a b c").site("origin_limit: {in_flight: 1}").start();
    burst_while_frozen(&pool, "a", "b c");
    pool.kill("a");
    burst(&pool, "b c");
    assert_eq!(pool.origin.peak("/page"), 1);
}

#[test]
fn a_proxy_that_restarts_while_the_origin_is_away_gets_stale_copies_from_the_others() {
    for failure in [Reply::status(500), Reply::hang_up()] {
        let pool = Pool::plan().proxies("a b c").start();
        pool.origin.on_each("/page", |request| Reply::expired(request.target()));
        let pages = || (0..PAGES).map(|number| format!("/page?number={number}"));
        pages().for_each(|page| assert_eq!(pool["b"].get(&page).text(), page));

        pool.origin.on("/page", failure);
        pool.kill("a c");
        pool.start("a c");
        pages().for_each(|page| assert_eq!(pool["a"].get(&page).text(), page));
    }
}

#[test]
fn a_new_proxy_gets_stale_copies_from_the_others_without_waiting_out_an_origin_that_hangs() {
    let pool = Pool::plan().proxies("a b").site("origin_limit: {timeout: 1h}").write();
    pool.start("a");
    pool.origin.on_each("/page", |request| Reply::expired(request.target()));
    let pages = Vec::from_iter((0..8).map(|number| format!("/page?number={number}")));
    pages.iter().for_each(|page| drop(pool["a"].get(page)));

    pool.origin.on("/page", Reply::fresh("never").held_at(&Gate::closed()));
    pool.start("b");
    let visits = Vec::from_iter(pages.iter().map(|page| pool["b"].request("GET", page).send()));
    assert_eq!(Vec::from_iter(visits.into_iter().map(|it| it.finish().text().to_owned())), pages);
}

#[test]
fn a_home_that_cannot_reach_the_origin_keeps_no_other_proxy_from_it() {
    let pool = Pool::plan().proxies("a b").write();
    pool.start("a");
    pool["b"].start_from(pool.file_with_origin("http://127.0.0.1:1"));
    pool.settle();
    burst(&pool, "a");
}

#[test]
fn proxies_whose_pool_files_differ_on_who_has_a_place_still_fill_for_each_other() {
    let pool = Pool::plan().proxies("a b c").site("origin_limit: {in_flight: 1}").write();
    pool.start("b c");
    pool.write_variant("wider.yaml", "in_flight: 1", "in_flight: 30");
    pool["a"].start_from("wider.yaml");
    pool.settle();
    burst(&pool, "a b c");
}

#[test]
fn a_home_that_waits_for_a_slow_origin_is_not_taken_for_frozen() {
    let pool = Pool::plan().proxies("a b c").start();
    pool.origin.on_each("/report", |_| {
        // The origin is slower than the time after which a silent node is given up.
        std::thread::sleep(Duration::from_millis(2500));
        Reply::fresh("at last")
    });
    let visitors: Vec<_> = pool.nodes().map(|node| node.request("GET", "/report").send()).collect();
    visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "at last"));
    assert_eq!(pool.origin.count("/report"), 1);
}

#[test]
fn a_download_goes_on_when_the_proxy_that_it_comes_from_freezes() {
    let pool = Pool::plan().proxies("a b").site("origin_limit: {in_flight: 1}").start();
    let gate = Gate::closed();
    pool.origin.on("/film", Reply::fresh("opening").then_wait_at(&gate).then(", credits"));
    // With one place at the origin, `a` is home to everything.
    let mut viewer = pool["b"].request("GET", "/film").send().head();
    viewer.expect("opening");

    pool["a"].freeze();
    gate.open();
    assert_eq!(viewer.finish().text(), "opening, credits");
    assert_eq!(pool.origin.count("/film"), 2);
}

#[test]
fn an_expiry_costs_the_pool_one_fetch_however_it_searches() {
    for search in ["{fanout: 2, hops: 2}", "{fanout: all}", "{hops: 0}"] {
        let plan = Pool::plan().proxies("a b c d");
        let pool = plan.top(&format!("overlay: {{search: {search}}}")).start();
        let brief = Reply::ok("rising").header("Cache-Control", "max-age=1, must-revalidate");
        pool.origin.on("/level", brief);
        pool.nodes().for_each(|proxy| assert_eq!(proxy.get("/level").text(), "rising"));
        until("every copy has expired", || {
            !pool.nodes().any(|proxy| proxy.has_fresh_copy("/level"))
        });

        let (gate, before) = (Gate::closed(), pool.origin.count("/level"));
        pool.origin.on("/level", Reply::fresh("falling").held_at(&gate));
        let proxies = pool.nodes().flat_map(|proxy| [proxy; 5]);
        let visitors: Vec<_> = proxies.map(|proxy| proxy.request("GET", "/level").send()).collect();
        until_eq("fetches", || pool.origin.count("/level") - before, 1);
        gate.open();

        visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "falling"));
        assert_eq!(pool.origin.count("/level") - before, 1, "{search}");
    }
}
