//! What the metrics count.

use super::{BLOG, WATCHED, log_visits};
use crate::kit::{Pool, Reply, SITE, until, until_eq};

#[test]
fn bytes_failures_and_the_origins_times_are_counted_where_they_happen() {
    let pool = Pool::plan().shield("home").proxies("a").site("push: {objects: 0}").start();
    pool.origin.on("/page", Reply::fresh("12345"));
    pool.origin.on("/broken", Reply::status(500).header("Cache-Control", "no-store"));
    for path in ["/page", "/page", "/broken"] {
        pool["a"].get(path);
    }
    for (metric, at_the_proxy, at_the_shield) in [
        ("floodway_http_sent_bytes_total", 10.0, 0.0),
        ("floodway_http_failures_total", 1.0, 0.0),
        ("floodway_origin_failures_total", 0.0, 1.0),
        ("floodway_origin_response_seconds_count", 0.0, 2.0),
    ] {
        let counts = || ["a", "home"].map(|node| pool[node].metric(metric));
        until_eq(metric, counts, [at_the_proxy, at_the_shield]);
    }
}

#[test]
fn one_node_says_whether_the_whole_pool_is_ready() {
    let pool = Pool::plan()
        .shield("home")
        .dns("ns")
        .proxies("a b")
        .another_site_with(BLOG, WATCHED)
        .write();
    log_visits(&pool, "/", 0);
    pool.start("home ns a");
    assert_eq!(pool.run(&format!("pin {SITE} direct")).code, Some(0));
    for (series, value) in [
        ("floodway_peer_up".into(), 3.0),
        ("floodway_peer_up peer=b".into(), 0.0),
        (format!("floodway_site_proxies site={SITE}"), 1.0),
        ("floodway_site_pinned".into(), 1.0),
        (format!("floodway_site_pinned site={SITE} state=direct"), 1.0),
        (
            format!("floodway_site_threshold_requests_per_second site={BLOG} threshold=release"),
            25.0,
        ),
    ] {
        assert_eq!(pool["ns"].metric(&series), value, "{series}");
    }

    let mut logged = 0.0;
    until("the watched site has a rate", || {
        log_visits(&pool, "/", 1);
        logged += 1.0;
        pool["ns"].metric(&format!("floodway_site_requests_per_second site={BLOG}")) > 0.0
    });
    let counted = || pool["home"].metric("floodway_watched_requests_total from=visitor");
    until_eq("the lines counted", counted, logged);
}

#[test]
fn the_process_tells_its_own_memory_and_descriptors() {
    let pool = Pool::plan().proxies("a").write();
    let node = &pool["a"];
    node.start_after("ulimit -n 999");
    assert_eq!(node.metric("process_max_fds"), 999.0);
    let resident = node.metric("process_resident_memory_bytes") as usize;
    assert!((1 << 20..2 * node.peak_memory()).contains(&resident), "{resident}");

    let _visitors = Vec::from_iter((0..100).map(|_| node.connect()));
    until("the visitors' sockets are counted", || node.metric("process_open_fds") > 100.0);
}
