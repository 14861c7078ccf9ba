//! With no shield, the proxies split the origin's limit, also as they come and go.

use crate::kit::{Gate, Pool, Reply, SentRequest, throughout_eq, until, until_eq};

/// Returns a pool that is not started. Requests for `/search` stay at the origin until the gate
/// opens.
fn limited_pool(proxies: &str, in_flight: usize) -> (Pool, Gate) {
    let limit = format!("origin_limit: {{in_flight: {in_flight}, wait: 1m}}");
    let (pool, gate) = (Pool::plan().proxies(proxies).site(&limit).write(), Gate::closed());
    pool.origin.on("/search", Reply::fresh("results").held_at(&gate));
    (pool, gate)
}

/// Six visitors at each of these proxies, whose requests no other proxy could answer.
fn signed_in_at(pool: &Pool, names: &str) -> Vec<SentRequest> {
    let proxies = pool.each(names).flat_map(|proxy| [proxy; 6]);
    proxies.map(|at| at.request("GET", "/search").header("Cookie", "session=ann").send()).collect()
}

#[track_caller]
fn assert_all_served(gate: &Gate, visitors: impl IntoIterator<Item = SentRequest>) {
    gate.open();
    visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "results"));
}

#[test]
fn the_origin_sees_the_limit_and_no_more_even_if_there_are_more_proxies_than_places() {
    for limit in [4, 2] {
        let (pool, gate) = limited_pool("a b c", limit);
        pool.start("a b c");
        let strangers = pool.each("a b c").cycle().zip(0..18);
        let strangers =
            strangers.map(|(at, q)| at.request("GET", &format!("/search?q={q}")).send());
        let visitors: Vec<_> = strangers.chain(signed_in_at(&pool, "a b c")).collect();

        until_eq("requests at the origin", || pool.origin.count("/search"), limit);
        throughout_eq(1, "requests at the origin", || pool.origin.count("/search"), limit);
        assert_all_served(&gate, visitors);
        assert_eq!(pool.origin.peak("/search"), limit);
    }
}

#[test]
fn a_proxy_that_joins_a_full_origin_waits_for_the_others_to_make_room() {
    let (pool, gate) = limited_pool("a b", 4);
    pool.start("a");
    let early = signed_in_at(&pool, "a");
    until_eq("requests at the origin", || pool.origin.count("/search"), 4);
    pool.start("b");
    let late = signed_in_at(&pool, "b");

    throughout_eq(1, "requests at the origin", || pool.origin.count("/search"), 4);
    assert_all_served(&gate, early.into_iter().chain(late));
    assert_eq!(pool.origin.peak("/search"), 4);
}

#[test]
fn a_proxy_that_thaws_does_not_use_the_places_that_have_gone_to_another() {
    let (pool, gate) = limited_pool("a b", 4);
    pool.start("a b");
    pool["b"].freeze();
    let visitors = signed_in_at(&pool, "a b");
    until_eq("requests at the origin", || pool.origin.count("/search"), 4);

    pool["b"].thaw();
    throughout_eq(1, "requests at the origin", || pool.origin.count("/search"), 4);
    assert_all_served(&gate, visitors);
}

#[test]
fn a_dead_proxys_places_go_to_those_who_are_waiting_elsewhere() {
    let (pool, gate) = limited_pool("a b", 4);
    pool.start("a b");
    // A GET could go through b, and be sent again when b dies. A form stays where it came.
    let visitors = [(); 6].map(|()| pool["a"].request("POST", "/search").body("q=shelter").send());
    until_eq("requests at the origin", || pool.origin.count("/search"), 2);

    pool.kill("b");
    until_eq("requests at the origin", || pool.origin.count("/search"), 4);
    assert_all_served(&gate, visitors);
}

#[test]
fn a_request_does_not_hang_on_the_frozen_proxy_whose_place_it_would_use() {
    let (pool, gate) = limited_pool("a b", 1);
    pool.start("a b");
    gate.open();
    let post = pool["b"].request("POST", "/search").body("q=shelter");
    assert_eq!(post.fetch().text(), "results");

    pool["a"].freeze();
    assert!(matches!(post.fetch().status, 200 | 502));
    until("b has the place", || post.fetch().status == 200);
}

#[test]
fn visitors_who_all_come_to_one_proxy_get_the_whole_limit() {
    let pool = Pool::plan().proxies("a b c").site("origin_limit: {in_flight: 6, wait: 1m}").start();
    let gate = Gate::closed();
    pool.origin.on("/account", Reply::ok("yours").held_at(&gate));
    let mut visitors = Vec::new();
    until("the origin has the whole limit", || {
        visitors.push(pool["a"].request("GET", "/account").header("Cookie", "session=1").send());
        pool.origin.count("/account") == 6
    });
    pool.kill("c");
    gate.open();
    visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "yours"));
}
