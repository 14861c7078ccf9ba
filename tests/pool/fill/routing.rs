//! Proxies together: neighbours, homes and the shield all spare the origin.

use crate::kit::{Gate, Pool, Reply, SITE, until};

/// Enough pages that every node is home to some.
fn pages() -> impl Iterator<Item = String> {
    (0..24).map(|number| format!("/page?number={number}"))
}

fn serve_pages(pool: &Pool) {
    pool.origin.on_each("/page", |request| Reply::fresh(request.target()));
}

fn read_pages_at(pool: &Pool, names: &str) {
    for node in pool.each(names) {
        pages().for_each(|page| assert_eq!(node.get(&page).text(), page));
    }
}

#[test]
fn simultaneous_misses_on_every_proxy_cost_the_origin_one_fetch() {
    let pool = Pool::plan().proxies("a b c d").start();
    let gate = Gate::closed();
    pool.origin.on("/results", Reply::fresh("everyone passed").held_at(&gate));

    let proxies = pool.nodes().flat_map(|proxy| [proxy; 8]);
    let visitors: Vec<_> = proxies.map(|proxy| proxy.request("GET", "/results").send()).collect();
    until("the origin is asked", || pool.origin.count("/results") > 0);
    gate.open();

    visitors.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "everyone passed"));
    assert_eq!(pool.origin.count("/results"), 1);
}

#[test]
fn a_proxy_keeps_what_it_got_from_another() {
    let pool = Pool::plan().proxies("a b").start();
    serve_pages(&pool);
    read_pages_at(&pool, "a b");
    assert_eq!(pool.origin.count("/page"), pages().count());
    assert!(pool["b"].metric("floodway_http_responses_total source=peer") > 0.0);

    pool.kill("a");
    pool.origin.stop();
    read_pages_at(&pool, "b");
}

#[test]
fn a_search_finds_a_neighbours_copy_of_what_the_home_has_never_held() {
    let pool = Pool::plan().proxies("veteran newcomer").write();
    serve_pages(&pool);
    pool.start("veteran");
    read_pages_at(&pool, "veteran");

    pool.start("newcomer");
    read_pages_at(&pool, "newcomer");
    // A search has a short deadline, which a busy machine may miss now and then.
    let found = pool["newcomer"].metric("floodway_search_total result=found") as usize;
    let refetched = pool.origin.count("/page") - pages().count();
    assert!(refetched <= pages().count() - found && refetched < 4, "{found}, {refetched}");
}

/// A home whose searches keep failing goes to the origin without waiting for the next one.
#[test]
fn a_search_that_was_not_waited_for_still_replaces_a_slow_failed_or_large_answer() {
    let (never, large) = (Gate::closed(), vec![b'.'; 2 << 20]);
    for answer in [Reply::fresh("late").held_at(&never), Reply::status(500), Reply::fresh(large)] {
        let plan = Pool::plan().proxies("veteran newcomer").site("origin_limit: {timeout: 2s}");
        let pool = plan.write();
        serve_pages(&pool);
        pool.start("veteran");
        read_pages_at(&pool, "veteran");
        pool.start("newcomer");
        pool.origin.on("/page", answer);
        pool.origin.on("/new", Reply::fresh("new"));

        // Not every page has the newcomer as its home, and a busy machine may miss a search's deadline.
        let is_replaced = pages().enumerate().any(|(round, page)| {
            for number in 0..24 {
                pool["newcomer"].get(&format!("/new?number={round}-{number}"));
            }
            let asked = pool.origin.count("/page");
            let is_the_veterans = pool["newcomer"].get(&page).body == page.as_bytes();
            is_the_veterans && pool.origin.count("/page") > asked
        });
        assert!(is_replaced);
    }
}

#[test]
fn a_dead_homes_pages_get_one_new_home_each() {
    let plan = Pool::plan().proxies("a b c d");
    let pool = plan.top("overlay: {search: {hops: 0}}").start();
    serve_pages(&pool);

    // The requests come before the other nodes learn that `d` is dead.
    pool.kill("d");
    read_pages_at(&pool, "a b c");
    assert_eq!(pool.origin.count("/page"), pages().count());
}

#[test]
fn a_form_reaches_the_origin_whole_through_a_proxy_and_the_shield() {
    let pool = Pool::plan().shield("home").proxies("a").start();
    pool.origin.on("/comments", Reply::ok("thank you"));

    let post = pool["a"].request("POST", "/comments?on=news").body("text=stay+safe");
    assert_eq!([post.fetch().text(), post.fetch().text()], ["thank you"; 2]);

    let received = pool.origin.received("/comments");
    assert_eq!(received.len(), 2);
    for request in received {
        assert_eq!((request.method(), request.target()), ("POST", "/comments?on=news"));
        assert_eq!(request.header("Host"), Some(SITE));
        assert_eq!(request.header("X-Forwarded-Proto"), Some("http"));
        assert_eq!(request.body, b"text=stay+safe");
    }
}

#[test]
fn proxies_never_go_round_the_shield_even_when_it_is_dead() {
    let pool = Pool::plan().shield("home").proxies("a b").start();
    serve_pages(&pool);
    let nothing_gets_through = || {
        for proxy in pool.each("a b") {
            let get = proxy.request("GET", "/page");
            let post = proxy.request("POST", "/page").body("form");
            for request in [get.clone(), get.header("Cookie", "session=ann"), post] {
                assert!((502..=504).contains(&request.fetch().status), "{request:?}");
            }
        }
        assert_eq!(pool.origin.count("/page"), 0);
    };

    pool.kill("home");
    nothing_gets_through();
    pool.settle();
    nothing_gets_through();

    pool.start("home");
    until("the shield is used again", || pool["a"].get("/page").status == 200);
}
