//! `floodway pin`.

use std::fs;

use super::{shielded, site, visitors};
use crate::kit::{Pool, SITE, until, until_eq};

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
    until("a warning", || pool["ns"].log().contains("or else it would be diverted (rate"));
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
