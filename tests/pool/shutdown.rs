//! SIGTERM: a node goes without costing any visitor a page.

use rustix::process::Signal;

use crate::kit::{Gate, Pool, Reply, SITE, throughout_eq, until, until_eq};

#[test]
fn a_stopping_proxy_leaves_dns_and_serves_latecomers_until_it_is_signalled_again() {
    let pool = Pool::plan().dns("ns").proxies("a b").site("ttl: 1h").start();
    until_eq("the answer", || pool.answer(), "a b");
    pool["a"].signal(Signal::TERM);
    until_eq("the answer", || pool.answer(), "b");
    assert_eq!(pool["a"].get("/").text(), "the front page");
    assert_eq!(pool["a"].admin("/healthz").fetch().status, 503);
    pool["a"].until_logged("serving on for 30s");

    pool["a"].signal(Signal::TERM);
    assert_eq!(pool["a"].wait_for_exit().code(), Some(0));
}

#[test]
fn a_node_serves_past_its_ttl_if_visitors_still_come() {
    let pool = Pool::plan().proxies("a").site("ttl: 2s").start();
    pool["a"].signal(Signal::TERM);
    throughout_eq(5, "the front page", || pool["a"].get("/").status, 200);
}

#[test]
fn a_download_outlasts_the_ports_and_an_idle_connection_holds_nothing_up() {
    let (pool, gate) = (Pool::plan().proxies("a").site("ttl: 1s").start(), Gate::closed());
    pool.origin.on("/film", Reply::fresh("one ").then_wait_at(&gate).then("two"));
    let mut download = pool["a"].request("GET", "/film").send().head();
    download.expect("one ");
    let _idle = pool["a"].connect();

    pool["a"].signal(Signal::TERM);
    until("the port is closed", || !pool["a"].is_http_port_open());
    gate.open();
    assert_eq!(download.finish().text(), "one two");
    assert_eq!(pool["a"].wait_for_exit().code(), Some(0));
    assert!(!pool["a"].log().contains("cutting off"));
}

#[test]
fn the_proxies_stand_in_for_a_stopping_shield_without_the_site_being_diverted() {
    let pool = Pool::plan().shield("home").dns("ns").proxies("a").site("ttl: 1h").start();
    pool["home"].signal(Signal::TERM);
    until_eq("the answer", || pool.answer(), "a");
    assert_eq!(pool["ns"].status()["sites"][SITE]["state"], "direct");
    assert_eq!(pool["a"].get("/").text(), "the front page");
}

#[test]
fn a_shield_that_waits_for_a_download_still_leads_the_proxies_to_the_origin() {
    let plan = Pool::plan().shield("home").proxies("a").site("ttl: 1s");
    let (pool, gate) = (plan.start(), Gate::closed());
    pool.origin.on("/cart", Reply::ok("yours").header("Cache-Control", "private"));
    pool.origin.on("/film", Reply::fresh("one ").then_wait_at(&gate).then("two"));
    let mut download = pool["home"].request("GET", "/film").send().head();
    download.expect("one ");

    pool["home"].signal(Signal::TERM);
    until("the port is closed", || !pool["home"].is_http_port_open());
    throughout_eq(3, "a personal page", || pool["a"].get("/cart").status, 200);
    gate.open();
    assert_eq!(download.finish().text(), "one two");
    until("it has stopped, though the proxy goes on asking", || {
        pool["a"].get("/cart");
        pool["home"].log().contains("stopped")
    });
    assert!(!pool["home"].log().contains("cutting off"));
}

#[test]
fn ctrl_c_stops_a_proxy_without_the_wait_and_a_dns_node_never_has_one() {
    let pool = Pool::plan().dns("ns").proxies("a").site("ttl: 1h").start();
    for (node, signal) in [(&pool["a"], Signal::INT), (&pool["ns"], Signal::TERM)] {
        node.signal(signal);
        assert_eq!(node.wait_for_exit().code(), Some(0));
        assert!(!node.log().contains("serving on"));
    }
}
