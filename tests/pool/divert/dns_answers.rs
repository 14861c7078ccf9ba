//! Where DNS sends visitors, as a crowd comes and goes and as nodes fail.

use std::collections::BTreeSet;

use hickory_proto::rr::RecordType;
use rustix::process::Signal;

use crate::kit::{Crowd, Pool, Reply, SITE, Transport, throughout_eq, until, until_eq};

const CALM: u32 = 4;
const CROWD: u32 = 60;
const NEWS: &str = "the river is rising";

/// Returns a site that diverts at 20 requests a second, and returns to direct once it has had fewer
/// than 5 for the time `after`.
fn shielded_site(after: &str) -> Pool {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a b");
    let thresholds = format!("trigger: {{rate: 20, window: 1s}}, release: {{after: {after}}}");
    let pool = plan.site("ttl: 7s").site(&thresholds).start();
    pool.origin.on("/news", Reply::fresh(NEWS));
    until_eq("the calm answer", || pool.answer(), "home");
    pool
}

fn crowd_at(pool: &Pool, nodes: &str, per_second: u32) -> Crowd {
    Crowd::arrive(per_second, pool.each(nodes).map(|node| node.request("GET", "/news")))
}

fn divert(pool: &Pool) {
    let _crowd = crowd_at(pool, "home", CROWD);
    until_eq("the answer under a crowd", || pool.answer(), "a b");
}

#[test]
fn everyday_traffic_leaves_the_site_direct() {
    let pool = shielded_site("1h");
    let visitors = crowd_at(&pool, "home", CALM);
    throughout_eq(3, "the answer", || pool.answer(), "home");
    visitors.leave_with(NEWS);

    for transport in [Transport::Udp, Transport::Tcp] {
        let reply = pool["ns"].ask(SITE, RecordType::A, transport);
        assert_eq!(pool.names_in(&reply), ["home"]);
        assert!(reply.metadata.authoritative);
        assert_eq!(reply.answers[0].ttl, 7);
    }
}

#[test]
fn a_site_returns_to_direct_when_the_crowd_leaves_the_pool_and_not_when_it_leaves_the_shield() {
    let pool = shielded_site("2s");
    let first_wave = crowd_at(&pool, "home", CROWD);
    until_eq("the answer under a crowd", || pool.answer(), "a b");
    assert_eq!(pool["ns"].status()["sites"][SITE]["state"], "diverted");
    assert_eq!(pool["ns"].metric("floodway_site_diverted"), 1.0);

    let second_wave = crowd_at(&pool, "a b", CROWD);
    first_wave.leave_with(NEWS);
    throughout_eq(5, "the answer while only the proxies are busy", || pool.answer(), "a b");

    second_wave.leave_with(NEWS);
    until_eq("the answer after the crowd", || pool.answer(), "home");
    assert_eq!(pool["ns"].status()["sites"][SITE]["state"], "direct");
    assert_eq!(pool["b"].get("/news").text(), NEWS, "a latecomer with an old answer");
    assert_eq!(pool.origin.count("/news"), 1);
}

#[test]
fn proxies_take_turns_at_the_head_of_the_answer() {
    let pool = Pool::plan().dns("ns").proxies("a b c").start();
    until_eq("the answer", || pool.answer(), "a b c");

    let first = |_| pool.names_in(&pool["ns"].ask(SITE, RecordType::A, Transport::Udp)).remove(0);
    assert_eq!((0..30).map(first).collect::<BTreeSet<_>>().len(), 3);
}

#[test]
fn diverting_pushes_the_hot_page_to_proxies_that_nobody_has_asked() {
    let pool = shielded_site("1h");
    let long_read = NEWS.repeat(1000);
    pool.origin.on("/news", Reply::fresh(&*long_read));
    divert(&pool);
    for proxy in pool.each("a b") {
        until("the page is pushed", || proxy.metric("floodway_cache_bytes") >= 19_000.0);
    }

    pool.kill("home");
    for proxy in pool.each("a b") {
        assert_eq!(proxy.get("/news").text(), long_read);
        assert_eq!(proxy.metric("floodway_http_responses_total source=hit"), 1.0);
    }
    assert_eq!(pool.origin.count("/news"), 1);
}

#[test]
fn a_monitor_that_drowns_before_it_can_speak_is_diverted_by_dns() {
    let pool = shielded_site("2s");
    pool["home"].signal(Signal::STOP);
    until_eq("the answer with the shield frozen", || pool.answer(), "a b");

    pool["home"].signal(Signal::CONT);
    until_eq("the answer once it has recovered", || pool.answer(), "home");
}

#[test]
fn a_monitor_that_is_only_cut_off_from_the_pool_is_not_diverted() {
    let pool = shielded_site("1h");
    // With the others frozen, none of them sees the moment in which the site is really down.
    pool.each("ns a b").for_each(|node| node.signal(Signal::STOP));
    pool.kill("home");
    pool["home"].start_from(pool.file_with_another_secret());
    pool.each("ns a b").for_each(|node| node.signal(Signal::CONT));

    until_eq("whom DNS sees", || pool["ns"].sees(), "a b ns");
    throughout_eq(5, "the answer while the site still serves", || pool.answer(), "home");

    pool.kill("home");
    until_eq("the answer once the site is silent too", || pool.answer(), "a b");
}

#[test]
fn a_diverted_site_with_no_proxy_left_gets_its_own_address() {
    let pool = shielded_site("1h");
    divert(&pool);
    pool.kill("a b");
    until_eq("the answer with no proxy", || pool.answer(), "home");

    pool.start("b");
    until_eq("the answer with one proxy back", || pool.answer(), "b");
}

#[test]
fn a_diversion_survives_a_power_cut_to_the_whole_pool() {
    let pool = shielded_site("1h");
    divert(&pool);
    let state = |name| pool[name].status()["sites"][SITE]["state"].clone();
    for name in ["home", "a", "b"] {
        until_eq("the state", || state(name), "diverted");
    }

    pool.kill("home ns a b");
    pool.start("home ns a b");
    until_eq("the answer after the restart", || pool.answer(), "a b");
    throughout_eq(3, "the monitor's state", || state("home"), "diverted");
}
