//! DNS spares a proxy whose load cannot be handed over.

use super::jam::{HEAVY, Jam};
use crate::kit::{Pool, throughout_eq, until_eq};

fn pair() -> Pool {
    let plan = Pool::plan().dns("ns").proxies("a b");
    let pool = plan.node("a", "slots: 1").node("b", "slots: 1").start();
    until_eq("the answer", || pool.answer(), "a b");
    pool
}

#[test]
fn a_proxy_that_stays_heavy_is_left_out_and_returns_after_a_rest() {
    let pool = pair();
    let jam = Jam::at(&pool, "a", HEAVY);
    until_eq("the answer", || pool.answer(), "b");
    assert_eq!(pool["a"].get("/").text(), "the front page", "resolvers outlive the TTL");

    jam.clear();
    throughout_eq(1, "the answer while a rests", || pool.answer(), "b");
    until_eq("the answer", || pool.answer(), "a b");
}

#[test]
fn nobody_is_left_out_once_all_are_heavy() {
    let pool = pair();
    let first = Jam::at(&pool, "a", HEAVY);
    until_eq("the answer", || pool.answer(), "b");

    let second = Jam::at(&pool, "b", HEAVY);
    until_eq("the answer", || pool.answer(), "a b");
    first.clear();
    second.clear();
}
