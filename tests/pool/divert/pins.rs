//! `floodway pin`.

use std::fs;

use super::{shielded, site, visitors};
use crate::kit::{Pool, SITE, throughout_eq, until, until_eq};

#[track_caller]
fn pin(pool: &Pool, state: &str) -> String {
    let ran = pool.run(&format!("pin {SITE} {state}"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
    ran.err + &ran.out
}

#[test]
fn a_site_pinned_direct_stays_so_under_a_crowd_until_the_pin_is_out() {
    let pool = shielded("trigger: {rate: 20, window: 1s}");
    assert_eq!(pin(&pool, "direct"), format!("{SITE} is pinned direct, on 4 of 4 nodes.\n"));
    let _crowd = visitors(&pool, 60, "/");
    pool["ns"].until_logged("or else it would be diverted (rate");
    assert_eq!((pool.answer().as_str(), &site(&pool)["pinned"]), ("home", &true.into()));

    pin(&pool, "auto");
    assert_eq!((&site(&pool)["reason"], &site(&pool)["pinned"]), (&"rate".into(), &false.into()));
    until_eq("the answer", || pool.answer(), "a b");
}

#[test]
fn a_pin_survives_a_power_cut_just_after_it_and_reaches_a_node_that_was_down() {
    let pool = shielded("ttl: 1s");
    pool.kill("ns");
    pool.settle();
    assert!(pin(&pool, "diverted").contains("node ns is down"));
    pool.kill("home a b");

    pool.start("ns b");
    until_eq("the answer", || pool.answer(), "b");
    assert_eq!(site(&pool)["reason"], "pinned");
    assert!(pool.run("status").out.contains("diverted (pinned)"));
}

#[test]
fn a_node_that_cannot_store_a_pin_is_named() {
    let pool = Pool::plan().shield("home").proxies("a").start();
    fs::create_dir_all(pool.path("state/a/ledger.new")).expect("an obstacle");
    let ran = pool.run(&format!("pin {SITE} diverted"));
    assert_eq!(ran.code, Some(1));
    assert!(
        ran.err.contains("a: it obeys, but cannot write") && !ran.err.contains("home:"),
        "{ran:?}"
    );
}

#[test]
fn a_pin_that_makes_no_sense_is_refused_before_any_node_is_asked() {
    let pool = Pool::plan().proxies("a").write();
    for (words, code, message) in [
        ("pin www.exmple.test diverted", 2, "Did you mean `www.example.test`?"),
        ("pin www.example.test direct", 2, "give it `direct`"),
        ("pin www.example.test on", 2, "direct, diverted, auto"),
        ("pin WWW.Example.test. Diverted", 1, "no node answered"),
    ] {
        let ran = pool.run(words);
        assert!(ran.code == Some(code) && ran.err.contains(message), "{words}: {ran:?}");
    }
}

/// Returns a pool with a second site that is pinned, and its pool file with and without that site.
fn with_a_pinned_blog() -> (Pool, [String; 2]) {
    let pool =
        Pool::plan().shield("home").dns("ns").proxies("a b").another_site("blog.test").start();
    assert_eq!(pool.run("pin blog.test diverted").code, Some(0));
    let with = fs::read_to_string(pool.path("floodway.yaml")).expect("the pool file");
    let without = with.split_inclusive('\n').filter(|line| !line.contains("blog.test")).collect();
    (pool, [with, without])
}

fn reload(pool: &Pool, names: &str, file: &str) {
    fs::write(pool.path("floodway.yaml"), file).expect("a new pool file");
    pool.each(names).for_each(|node| drop(node.reload()));
}

fn blog_pins(pool: &Pool) -> Vec<bool> {
    pool.nodes().map(|node| node.status()["sites"]["blog.test"]["pinned"] == true).collect()
}

fn has_dropped_the_pin(pool: &Pool) -> bool {
    pool.nodes().any(|node| node.log().contains("no live node has blog.test any more"))
}

#[test]
fn a_site_keeps_its_pin_while_one_node_has_it_and_returns_without_once_none_had() {
    let (pool, [with, without]) = with_a_pinned_blog();
    reload(&pool, "a b home", &without);
    throughout_eq(1, "the pin is dropped", || has_dropped_the_pin(&pool), false);
    reload(&pool, "a b home", &with);
    assert_eq!(blog_pins(&pool), [true; 4]);

    pool.kill("b");
    pool.settle();
    reload(&pool, "a home ns", &without);
    until("the pin is dropped", || has_dropped_the_pin(&pool));
    reload(&pool, "a home ns", &with);
    pool.start("b");
    until_eq("the pins", || blog_pins(&pool), [false; 4]);
}

#[test]
fn a_site_that_is_removed_across_a_restart_returns_without_its_pin() {
    let (pool, [with, without]) = with_a_pinned_blog();
    pool.kill("home ns a b");
    fs::write(pool.path("floodway.yaml"), without).expect("a new pool file");
    pool.start("home ns a b");
    until("the pin is dropped", || has_dropped_the_pin(&pool));
    reload(&pool, "home ns a b", &with);
    until_eq("the pins", || blog_pins(&pool), [false; 4]);
}
