//! Popular bodies are sent from memory files, and no visitor can tell the difference.

use std::fs;

use super::{MIB, assert_same, lone_proxy, numbered_text};
use crate::kit::{Node, Pool, Reply, SITE, until_eq};

fn memfd_count(node: &Node) -> usize {
    let descriptors = fs::read_dir(node.proc("fd")).expect("the node runs");
    let files = descriptors.filter_map(|entry| fs::read_link(entry.ok()?.path()).ok());
    files.filter(|file| file.to_string_lossy().starts_with("/memfd:floodway-body")).count()
}

fn make_popular(node: &Node, target: &str, body: &str) {
    (0..5).for_each(|_| assert_same(node.get(target).text(), body));
}

/// Hits count only once the fill has ended, which may be after its visitor has the last byte.
#[track_caller]
fn ask_until_in_memfd(node: &Node, target: &str, body: &str, count: usize) {
    let ask = || {
        assert_same(node.get(target).text(), body);
        memfd_count(node)
    };
    until_eq("memory files", ask, count);
}

#[test]
fn a_body_in_a_memfd_gives_the_responses_that_it_gave_before() {
    let pool = lone_proxy();
    let node = &pool["a"];
    for (memfds, size) in [65_537, 100_001, MIB, 3 * MIB + 1].into_iter().enumerate() {
        let (path, file) = (format!("/{size}"), numbered_text(size));
        pool.origin.on(&path, Reply::fresh(&*file).chunked(size % 2 == 1));
        node.get(&path);
        let whole = node.request("GET", &path);
        let part = |range| whole.clone().header("Range", range);
        let requests = [part("bytes=4097-"), part("bytes=-1"), whole.clone()];

        let copied = requests.each_ref().map(|request| request.fetch());
        assert_eq!(memfd_count(node), memfds);
        ask_until_in_memfd(node, &path, &file, memfds + 1);
        for (request, copied) in requests.iter().zip(copied) {
            assert!(request.fetch().is_like(&copied), "{request:?}");
        }
    }
}

#[test]
fn pipelined_requests_for_memfds_and_other_bodies_are_answered_in_order() {
    let pool = lone_proxy();
    let (one, other) = (numbered_text(70_000), numbered_text(2 * MIB).replace('~', "^"));
    for (path, file, memfds) in [("/one", &one, 1), ("/other", &other, 2)] {
        pool.origin.on(path, Reply::fresh(&**file));
        ask_until_in_memfd(&pool["a"], path, file, memfds);
    }

    let wanted = [("/one", &*one), ("/other", &*other), ("/", "the front page")].repeat(6);
    let request = |(path, _): &(&str, _)| format!("GET {path} HTTP/1.1\r\nHost: {SITE}\r\n\r\n");
    let mut visitor = pool["a"].connect();
    visitor.send_text(&wanted.iter().map(request).collect::<String>());
    wanted.iter().for_each(|(_, body)| assert_same(visitor.response().text(), body));
}

#[test]
fn a_body_that_waits_in_a_socket_outlives_its_copy() {
    let (pool, old) = (lone_proxy(), numbered_text(70_000));
    pool.origin.on("/map", Reply::fresh(&*old));
    ask_until_in_memfd(&pool["a"], "/map", &old, 1);
    let hits = || pool["a"].metric("floodway_http_responses_total source=hit");
    let before = hits();
    let unread = pool["a"].request("GET", "/map").send();
    until_eq("hits", hits, before + 1.0);

    let new = old.replace('~', "^");
    pool.origin.on("/map", Reply::fresh(&*new));
    pool.run_ok(&format!("purge http://{SITE}/map"));
    until_eq("memory files", || memfd_count(&pool["a"]), 0);
    make_popular(&pool["a"], "/map", &new);
    assert_same(unread.finish().text(), &old);
}

#[test]
fn memfds_take_a_twenty_fourth_of_the_caches_descriptors_at_most() {
    let (pool, file) = (Pool::plan().proxies("a").write(), numbered_text(70_000));
    pool["a"].start_after("ulimit -n 300");
    pool.origin.on("/tile", Reply::fresh(&*file));
    (0..30).for_each(|n| make_popular(&pool["a"], &format!("/tile?{n}"), &file));
    // The node keeps 95 back for itself.
    assert_eq!(memfd_count(&pool["a"]), (300 - 95) / 24);
}
