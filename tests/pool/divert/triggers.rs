//! Each trigger of a shield, well under the trigger rate.

use std::thread::sleep;
use std::time::Duration;

use super::{expect_diversion, shielded, unshareable, visitors};
use crate::kit::{Gate, Pool, Reply, throughout_eq, until, until_eq};

#[test]
fn errors_divert_and_the_site_stays_diverted_until_its_origin_is_well() {
    let pool = shielded("trigger: {window: 2s}, release: {after: 1s}");
    pool.origin.on("/search", unshareable(Reply::status(500)));
    let crowd = visitors(&pool, 20, "/search");
    expect_diversion(&pool, "error_ratio", "requests failed in 2s");

    pool.origin.on("/", Reply::status(503));
    let probed = pool.origin.count("/");
    until("the probes have found it ill", || pool.origin.count("/") > probed + 2);
    drop(crowd);
    throughout_eq(5, "the answer with no visitors and a sick origin", || pool.answer(), "a b");

    pool.origin.on("/", Reply::fresh("well again"));
    until_eq("the answer with a healthy origin", || pool.answer(), "home");
}

#[test]
fn one_slow_page_diverts_nothing_and_a_slow_origin_does() {
    let pool = shielded("trigger: {latency: 200ms, window: 2s}");
    pool.origin.on_each("/report", |_| {
        sleep(Duration::from_millis(400));
        unshareable(Reply::ok("a report"))
    });
    assert_eq!(pool["home"].get("/report").text(), "a report");
    throughout_eq(1, "the answer", || pool.answer(), "home");

    let _crowd = visitors(&pool, 20, "/report");
    expect_diversion(&pool, "latency", "took over 200ms");
}

#[test]
fn requests_that_queue_for_a_stuck_origin_divert_before_any_has_ended() {
    let pool = shielded("trigger: {in_flight: 6, window: 1s}, origin_limit: {in_flight: 4}");
    let gate = Gate::closed();
    pool.origin.on("/vote", Reply::ok("counted").held_at(&gate));
    let votes = [(); 10].map(|()| pool["home"].request("POST", "/vote").send());
    expect_diversion(&pool, "in_flight", "above 6");

    gate.open();
    assert!(votes.into_iter().all(|vote| vote.finish().text() == "counted"));
}

#[test]
fn downloads_divert_at_four_fifths_of_the_monitors_uplink() {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a b");
    let pool = plan.node("home", "uplink: 4Mbit/s").site("trigger: {window: 2s}").start();
    pool.origin.on("/release.iso", Reply::fresh(vec![0; 500_000]));
    let _crowd = visitors(&pool, 2, "/release.iso");
    expect_diversion(&pool, "bandwidth", "above 3.2");
}

#[test]
fn a_failing_probe_diverts_a_site_that_has_no_visitors() {
    let plan = Pool::plan().monitor("home", "probe: /health?deep=1").dns("ns").proxies("a b");
    let pool = plan.site("push: {objects: 0}").write();
    pool.origin.on("/health", Reply::status(502));
    pool.start("home ns a b");
    expect_diversion(&pool, "probe", "it answered 502");

    let probe = &pool.origin.received("/health")[0];
    assert_eq!(probe.target(), "/health?deep=1");
    assert!(probe.header("User-Agent").is_some_and(|agent| agent.starts_with("Floodway/")));
    assert_eq!(pool["home"].metric("floodway_origin_requests_total"), 0.0);
}

#[test]
fn a_probe_waits_for_a_place_within_the_origins_limit() {
    let plan = Pool::plan().monitor("home", "probe: /page").dns("ns").proxies("a b");
    let pool = plan.site("origin_limit: {in_flight: 1}").start();
    let gate = Gate::closed();
    pool.origin.on("/page", Reply::ok("at last").held_at(&gate));
    let visitor = pool["home"].request("POST", "/page").send();
    until_eq("the answer", || pool.answer(), "a b");

    gate.open();
    drop(visitor);
    assert_eq!(pool.origin.peak("/page"), 1);
}
