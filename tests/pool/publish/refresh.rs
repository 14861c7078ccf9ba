//! `floodway refresh`.

use super::{publish, texts};
use crate::kit::{Gate, Pool, Reply, SITE, until, until_eq};

#[test]
fn the_urls_change_together_for_one_fetch_each_and_the_old_are_served_until_then() {
    let pool = Pool::plan().shield("home").site("push: {objects: 0}").proxies("a b c").start();
    let both = |nodes| [texts(&pool, nodes, "/page"), texts(&pool, nodes, "/data")].join(" ");
    ["/page", "/data"].iter().for_each(|path| pool.origin.on(path, Reply::fresh("old")));
    assert_eq!(both("a b"), "old old old old");

    let gate = Gate::closed();
    pool.origin.on("/page", Reply::fresh("new"));
    pool.origin.on("/data", Reply::fresh("n").then_wait_at(&gate).then("ew"));
    let mut refresh = pool.run_behind(&format!("refresh {SITE}/page {SITE}/data"), "refresh.log");
    until_eq("the fetches", || ["/page", "/data"].map(|path| pool.origin.count(path)), [2, 2]);
    assert_eq!(both("home c"), "old old old old");
    gate.open();

    assert!(refresh.wait().success());
    for node in pool.nodes() {
        for response in [node.get("/page"), node.get("/data")] {
            assert_eq!((response.text(), response.cache("hit")), ("new", Some("")));
        }
    }
    assert_eq!(["/page", "/data"].map(|path| pool.origin.count(path)), [2, 2]);
}

#[test]
fn every_variant_that_a_node_holds_is_replaced_under_every_name() {
    let pool = Pool::plan().proxies("a b").site("aliases: [alias.test]").start();
    let serve = |version: &'static str| {
        pool.origin.on_each("/", move |request| {
            let [host, language] =
                ["Host", "Accept-Language"].map(|it| request.header(it).unwrap_or("-"));
            Reply::fresh(format!("{version} {host} {language}")).header("Vary", "Accept-Language")
        });
    };
    let asks = [("a", SITE, "ja"), ("b", SITE, "ja"), ("b", SITE, "en"), ("a", "alias.test", "en")];
    let ask = |(node, host, language): (&str, _, _)| {
        pool[node].request("GET", "/").host(host).header("Accept-Language", language).fetch()
    };
    serve("old");
    asks.into_iter().for_each(|it| drop(ask(it)));
    serve("new");
    let before = pool.origin.count("/");
    assert_eq!(pool.run(&format!("refresh {SITE}/")).code, Some(0));
    for it @ (_, host, language) in asks {
        let response = ask(it);
        assert_eq!(
            (response.text(), response.cache("hit")),
            (&*format!("new {host} {language}"), Some(""))
        );
    }
    // The three that were held, and the one with no language that was named.
    assert_eq!(pool.origin.count("/") - before, 4);
}

#[test]
fn if_one_fetch_fails_nothing_changes() {
    let pool = Pool::plan().proxies("a b").start();
    pool.origin.on("/good", Reply::fresh("old"));
    assert_eq!(texts(&pool, "a b", "/good"), "old old");
    pool.origin.on("/good", Reply::fresh("new"));
    publish(&pool, &[("published", "text")]);
    for (path, reply, why) in [
        ("/bad", Reply::status(500), "500"),
        ("/bad", Reply::status(404), "404"),
        ("/bad", Reply::ok("mine").header("Cache-Control", "private"), "private"),
        ("/bad", Reply::fresh("ha").then_hang_up().then("lf"), ""),
        ("/published", Reply::fresh("unseen"), "served from the release"),
    ] {
        pool.origin.on(path, reply);
        let ran = pool.run(&format!("refresh {SITE}/good {SITE}{path}"));
        assert!(ran.code == Some(1) && ran.err.contains(path) && ran.err.contains(why), "{ran:?}");
        assert_eq!(texts(&pool, "a b", "/good"), "old old");
    }
}

#[test]
fn a_page_that_is_stale_at_once_still_costs_one_fetch() {
    let pool = Pool::plan().proxies("a b c").start();
    pool.origin.on("/", Reply::expired("new"));
    assert_eq!((pool.run(&format!("refresh {SITE}/")).code, pool.origin.count("/")), (Some(0), 1));
    pool.origin.stop();
    assert_eq!(texts(&pool, "a b c", "/"), "new new new");
}

#[test]
fn what_is_purged_while_a_refresh_fetches_does_not_come_back_with_it() {
    let (pool, gate) = (Pool::plan().proxies("a b").start(), Gate::closed());
    pool.origin.on("/page", Reply::fresh("wrong"));
    pool.origin.on("/slow", Reply::fresh("slow").held_at(&gate));
    let mut refresh = pool.run_behind(&format!("refresh {SITE}/page {SITE}/slow"), "refresh.log");
    until("both are asked for", || pool.origin.count("/page") + pool.origin.count("/slow") == 2);
    pool.origin.on("/page", Reply::fresh("right"));
    assert_eq!(pool.run(&format!("purge {SITE}/page")).code, Some(0));
    gate.open();
    refresh.wait();
    assert_eq!(texts(&pool, "a b", "/page"), "right right");
}

#[test]
fn a_copy_that_was_fetched_later_stays_and_a_purge_of_another_tag_takes_nothing() {
    let (pool, gate) = (Pool::plan().proxies("a").start(), Gate::closed());
    pool.origin.on("/score", Reply::fresh("1:0"));
    pool.origin.on("/slow", Reply::fresh("slow").held_at(&gate));
    let mut refresh = pool.run_behind(&format!("refresh {SITE}/score {SITE}/slow"), "refresh.log");
    until("both are asked for", || pool.origin.count("/score") + pool.origin.count("/slow") == 2);
    pool.origin.on("/score", Reply::fresh("2:0"));
    assert_eq!(pool["a"].get("/score").text(), "2:0");
    assert_eq!(pool.run(&format!("purge --site {SITE} --tag other")).code, Some(0));
    gate.open();
    assert!(refresh.wait().success());
    pool.origin.stop();
    assert_eq!([texts(&pool, "a", "/score"), texts(&pool, "a", "/slow")], ["2:0", "slow"]);
}

#[test]
fn a_node_that_was_away_drops_its_old_copy() {
    let pool = Pool::plan().proxies("a b").start();
    pool.origin.on("/", Reply::fresh("old"));
    assert_eq!(texts(&pool, "a b", "/"), "old old");
    pool["b"].freeze();
    until_eq("whom a sees", || pool["a"].sees(), "a");
    pool.origin.on("/", Reply::fresh("new"));
    let ran = pool.run(&format!("refresh {SITE}/"));
    assert!(ran.code == Some(0) && ran.err.contains("node b is down"), "{ran:?}");
    pool["b"].thaw();
    until_eq("what they serve", || texts(&pool, "a b", "/"), "new new");
}
