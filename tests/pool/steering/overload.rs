//! DNS leaves out an overloaded proxy whose load cannot be handed over.

use crate::kit::{BusyProxy, HEAVY, Pool, throughout_eq, until_eq};

fn pair() -> Pool {
    let plan = Pool::plan().dns("ns").proxies("a b");
    let pool = plan.node("a", "slots: 1").node("b", "slots: 1").start();
    until_eq("the answer", || pool.answer(), "a b");
    pool
}

#[test]
fn a_proxy_that_stays_heavy_is_left_out_and_returns_after_a_rest() {
    let pool = pair();
    let busy = BusyProxy::start(&pool, "a", HEAVY);
    until_eq("the answer", || pool.answer(), "b");
    assert_eq!(pool["a"].get("/").text(), "the front page", "resolvers outlive the TTL");

    busy.clear();
    throughout_eq(1, "the answer while a rests", || pool.answer(), "b");
    until_eq("the answer", || pool.answer(), "a b");
}

#[test]
fn nobody_is_left_out_once_all_are_heavy() {
    let pool = pair();
    let first = BusyProxy::start(&pool, "a", HEAVY);
    until_eq("the answer", || pool.answer(), "b");

    let second = BusyProxy::start(&pool, "b", HEAVY);
    until_eq("the answer", || pool.answer(), "a b");
    first.clear();
    second.clear();
}
