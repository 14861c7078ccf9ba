//! While one visitor waits for a popular page's renewal, the others get the old copy.

use super::lone_proxy;
use crate::kit::{Gate, Pool, Reply, SITE, throughout_eq, until, until_eq};

/// Has each of `readers` visitors read `path`, and returns when its copy is stale.
fn read_until_stale(pool: &Pool, path: &str, directives: &str, readers: usize) {
    pool.origin.on(path, Reply::ok("old").header("Cache-Control", directives));
    until("the copy is read", || {
        pool["a"].get(path);
        (1..readers).all(|_| pool["a"].get(path).cache("hit").is_some())
    });
    until("the copy has expired", || !pool["a"].has_fresh_copy(path));
}

#[test]
fn only_the_visitor_who_begins_a_popular_pages_renewal_waits_for_it() {
    let pool = Pool::plan().shield("home").proxies("a").start();
    for (path, is_purged) in [("/expired", false), ("/purged", true)] {
        if is_purged {
            pool.origin.on(path, Reply::fresh("old"));
            (0..5).for_each(|_| drop(pool["a"].get(path)));
            pool.run_ok(&format!("purge --soft http://{SITE}{path}"));
        } else {
            read_until_stale(&pool, path, "max-age=2", 5);
        }
        let (gate, fetches) = (Gate::closed(), pool.origin.count(path));
        pool.origin.on(path, Reply::fresh("new").held_at(&gate));
        let first = pool["a"].request("GET", path).send();
        until_eq("fetches", || pool.origin.count(path), fetches + 1);
        let other = pool["a"].get(path);
        assert_eq!((other.text(), other.cache("detail")), ("old", Some("revalidating")), "{path}");
        gate.open();
        drop(first.finish());
        until_eq("the page", || pool["a"].get(path).text().to_owned(), "new");
        assert_eq!(pool.origin.count(path), fetches + 1);
    }
}

#[test]
fn everyone_waits_for_a_page_that_forbids_a_stale_copy() {
    let (pool, gate) = (lone_proxy(), Gate::closed());
    read_until_stale(&pool, "/balance", "max-age=2, must-revalidate", 5);
    let (fetches, stale) =
        (pool.origin.count("/balance"), "floodway_http_responses_total source=stale");
    pool.origin.on("/balance", Reply::fresh("new").held_at(&gate));
    let waiting = [(); 3].map(|()| pool["a"].request("GET", "/balance").send());
    until_eq("fetches", || pool.origin.count("/balance"), fetches + 1);
    throughout_eq(1, "stale responses", || pool["a"].metric(stale), 0.0);
    gate.open();
    waiting.into_iter().for_each(|visitor| assert_eq!(visitor.finish().text(), "new"));
}
