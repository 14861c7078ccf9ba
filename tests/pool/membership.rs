//! Who is in the pool: nodes die, hang, leave and return, and strangers stay out.

use rustix::process::Signal;

use crate::kit::{Pool, Reply, throughout_eq, until_eq};

fn three_proxies() -> Pool {
    let pool = Pool::plan().dns("ns").proxies("a b c").start();
    until_eq("the answer", || pool.answer(), "a b c");
    pool
}

#[test]
fn dns_drops_a_killed_proxy_and_takes_it_back_after_a_restart() {
    let pool = three_proxies();
    pool["c"].kill();
    until_eq("the answer without c", || pool.answer(), "a b");
    pool.settle();
    assert_eq!(pool["a"].metric("floodway_nodes_up"), 3.0);

    pool.start("c");
    until_eq("the answer with c back", || pool.answer(), "a b c");
}

#[test]
fn dns_drops_a_hung_proxy_although_its_port_still_accepts() {
    let pool = three_proxies();
    pool["a"].signal(Signal::STOP);
    until_eq("the answer while a hangs", || pool.answer(), "b c");

    pool["a"].signal(Signal::CONT);
    until_eq("the answer once it wakes", || pool.answer(), "a b c");
}

#[test]
fn a_node_with_another_secret_learns_nothing_and_changes_nothing() {
    let pool = Pool::plan().dns("ns").proxies("member stranger").write();
    pool.start("ns member");
    until_eq("the answer", || pool.answer(), "member");
    pool.origin.on("/page", Reply::fresh("what the pool holds"));
    pool["member"].get("/page");

    let other_file = pool.file_with_another_secret();
    pool["stranger"].start_from(other_file);
    let views = || [pool.answer(), pool["member"].sees(), pool["stranger"].sees()];
    throughout_eq(3, "the answer and both views", views, ["member", "member ns", "stranger"]);

    pool.origin.on("/page", Reply::fresh("what the origin says now"));
    assert_eq!(pool["stranger"].get("/page").text(), "what the origin says now");

    pool["stranger"].kill();
    let refused = pool.run(&format!("status -c {other_file}"));
    assert_eq!(refused.code, Some(1), "{refused:?}");
}
