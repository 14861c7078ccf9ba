//! The copies that the monitor pushes in calm times, for a site whose server fails all at once.

use crate::kit::{Pool, Reply, until, until_eq};

#[test]
fn the_pool_serves_the_front_page_of_a_site_that_drowned_before_anyone_asked_a_proxy() {
    let pool = Pool::plan().shield("home").dns("ns").proxies("a b").write();
    let page = "go to high ground ".repeat(1000);
    pool.origin.on("/", Reply::ok(&*page).header("Cache-Control", "max-age=2"));
    pool.start("home ns a b");
    for proxy in pool.each("a b") {
        until("a copy", || proxy.metric("floodway_cache_bytes") >= page.len() as f64);
    }

    pool.kill("home");
    pool.origin.stop();
    until_eq("the answer", || pool.answer(), "a b");
    for proxy in pool.each("a b") {
        assert_eq!(proxy.get("/").text(), page);
        assert_eq!(proxy.metric("floodway_http_responses_total source=stale"), 1.0);
    }
}
