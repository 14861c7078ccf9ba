//! What `floodway status` and `/status.json` say while visitors are not being served.

use serde_json::{Value, json};

use super::{BLOG, WATCHED, log_answers};
use crate::kit::{Crowd, Gate, Pool, Reply, SITE, until, until_eq};

/// Waits until the command and the admin port of `node` both lead with `headline` and say `concern`.
#[track_caller]
fn expect(pool: &Pool, node: &str, headline: &str, concern: &str) {
    let read = |status: Value| {
        (status["headline"].clone(), status["concerns"].to_string().contains(concern))
    };
    until_eq(concern, || read(pool[node].status()), (json!(headline), true));
    let printed = || {
        let out = pool.run("status").out;
        (out.lines().next().map(String::from), out.contains(concern))
    };
    until_eq(concern, printed, (Some(format!("{headline}.")), true));
}

#[test]
fn a_dead_origin_is_named_with_the_share_that_fails_and_holds_the_release() {
    let pool =
        Pool::plan().shield("home").dns("ns").proxies("a").site("release: {after: 1s}").start();
    pool.origin.stop();
    (0..5).for_each(|n| assert_eq!(pool["a"].get(&format!("/{n}")).status, 502));
    let headline = format!("100% of requests to {SITE} fail");
    expect(&pool, "ns", &headline, &format!("The origin of {SITE} is down: "));
    until("the release waits", || {
        pool.run("status").out.contains("waits for the origin to recover")
    });
}

#[test]
fn visitors_whom_an_origin_leaves_waiting_count_as_failing() {
    let pool = Pool::plan().proxies("a").start();
    let gate = Gate::closed();
    pool.origin.on("/slow", Reply::fresh("late").held_at(&gate));
    let _waiting = [(); 4].map(|()| pool["a"].request("GET", "/slow").send());
    expect(&pool, "a", &format!("100% of requests to {SITE} fail"), "4 of 4 requests");
    gate.open();
    until_eq("the headline", || pool["a"].status()["headline"].take(), "Visitors are being served");
}

#[test]
fn failures_in_a_watched_log_count_though_many_sites_are_busier() {
    let mut plan = Pool::plan().shield("home").proxies("a").another_site_with(BLOG, WATCHED);
    // Among equally busy sites, only the first 32 by name are reported in detail.
    for n in 0..32 {
        plan = plan.another_site(&format!("a{n}.test"));
    }
    let pool = plan.write();
    log_answers(&pool, "/", 200, 0);
    pool.start("home a");
    log_answers(&pool, "/", 200, 2);
    log_answers(&pool, "/", 503, 2);
    until_eq("the metric", || pool["home"].metric("floodway_watched_failures_total"), 2.0);
    expect(&pool, "a", &format!("50.0% of requests to {BLOG} fail"), "2 of 4 requests");
}

#[test]
fn it_says_where_dns_sends_visitors_once_the_proxies_are_gone_and_then_that_dns_is() {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a").another_site("files.test");
    let pool = plan.site("trigger: {rate: 5, window: 1s}").start();
    pool.origin.on("/news", Reply::fresh("news"));
    let crowd = Crowd::arrive(20, [pool["home"].request("GET", "/news")]);
    until_eq("the answer", || pool.answer(), "a");
    crowd.leave_with("news");

    pool.kill("a");
    let headline = "Visitors cannot reach files.test";
    expect(
        &pool,
        "home",
        headline,
        "files.test, so DNS sends its visitors to a, where nothing answers.",
    );
    expect(
        &pool,
        "home",
        headline,
        &format!("{SITE}, so DNS sends its visitors to {}.", pool["home"].ip),
    );
    assert_eq!(pool.answer(), "home");

    pool.kill("ns");
    expect(&pool, "home", "No name server is left", "No name server is up.");
}

#[test]
fn a_pin_to_an_address_where_nothing_listens_is_named() {
    let pool = Pool::plan().dns("ns").proxies("a").site("direct: NOWHERE").write();
    // The name server's own address has no HTTP port.
    let nowhere = pool["ns"].ip;
    pool.edit("NOWHERE", &nowhere.to_string());
    pool.start("ns a");
    assert_eq!(pool.run(&format!("pin {SITE} direct")).code, Some(0));
    let concern =
        format!("The pin on {SITE} sends its visitors to {nowhere}, where nothing answers.");
    expect(&pool, "a", &format!("Visitors cannot reach {SITE}"), &concern);
}

#[test]
fn a_watched_site_whose_address_is_dead_is_not_taken_for_idle() {
    let watched = format!("direct: NOWHERE, {WATCHED}");
    let pool = Pool::plan().shield("home").dns("ns").proxies("a").another_site_with(BLOG, &watched);
    let pool = pool.write();
    let nowhere = pool["ns"].ip;
    pool.edit("NOWHERE", &nowhere.to_string());
    log_answers(&pool, "/", 200, 0);
    pool.start("home a ns");
    let concern = format!("DNS sends the visitors of {BLOG} to {nowhere}, where nothing answers.");
    expect(&pool, "a", &format!("Visitors cannot reach {BLOG}"), &concern);
}

#[test]
fn a_watched_log_in_no_known_format_is_not_taken_for_idle() {
    let pool = Pool::plan().shield("home").proxies("a").another_site_with(BLOG, WATCHED).write();
    std::fs::write(pool.path("access.log"), "7 203.0.113.7 GET / 503\n").unwrap();
    pool.start("home a");
    let headline = format!("The pool cannot tell whether {BLOG} is being served");
    expect(&pool, "a", &headline, "its lines are in no known format");
}

#[test]
fn a_body_that_breaks_off_fails() {
    let pool = Pool::plan().proxies("a").start();
    let gate = Gate::closed();
    pool.origin.on("/cut", Reply::fresh("top").then_wait_at(&gate).then_hang_up().then("rest"));
    let mut arriving = pool["a"].request("GET", "/cut").send().head();
    arriving.expect("top");
    gate.open();
    assert!(arriving.try_finish().is_err());
    expect(&pool, "a", &format!("100% of requests to {SITE} fail"), "1 of 1 requests");
    assert_eq!(pool["a"].metric("floodway_http_cut_short_total"), 1.0);
}

#[test]
fn visitors_who_give_up_on_a_stalled_body_fail_but_not_those_who_leave_an_event_stream() {
    let pool = Pool::plan().proxies("a").start();
    let gate = Gate::closed();
    let stalled = Reply::fresh("top").then_wait_at(&gate).then("rest");
    pool.origin.on("/page", stalled.clone());
    pool.origin.on("/events", stalled.header("Content-Type", "text/event-stream"));
    let visitors = ["/page", "/page", "/page", "/events"].map(|path| {
        let mut arriving = pool["a"].request("GET", path).send().head();
        arriving.expect("top");
        arriving
    });
    // A visitor who leaves within two seconds does not count as a failure.
    std::thread::sleep(std::time::Duration::from_millis(2100));
    drop(visitors);
    expect(&pool, "a", &format!("75.0% of requests to {SITE} fail"), "3 of 4 requests");
}
