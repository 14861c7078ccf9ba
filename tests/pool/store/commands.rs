//! `floodway store`, and what the nodes do behind it.

use std::fs;
use std::path::Path;

use super::{files, listed};
use crate::kit::{CommandOutput, Pool, until, until_eq};

fn text(lines: usize) -> String {
    (0..lines).map(|line| format!("line {line:010}\n")).collect()
}

fn put(pool: &Pool, key: &str, text: &str) -> CommandOutput {
    fs::write(pool.path("value"), text).unwrap();
    pool.run(&format!("store put {key} value"))
}

#[track_caller]
fn check_get(pool: &Pool, key: &str, text: &str) {
    let ran = pool.run(&format!("store get {key}"));
    assert!(ran.code == Some(0) && ran.out == text, "{:?} {}", ran.code, ran.err);
}

#[test]
fn a_value_outlives_a_power_cut_and_two_nodes_and_each_failure_names_its_cause() {
    let (pool, value) = (Pool::plan().stores("a b c d e f").start(), text(200_000));
    assert_eq!(put(&pool, "k", &value).out, "Stored k (3.1 MiB) on 6 nodes.\n");
    pool.kill("a b c d e f");
    pool.start("b c d e f");
    let short = put(&pool, "other", "");
    assert!(short.code == Some(0) && short.err.contains("only 5 of the 6 nodes"), "{short:?}");
    pool.kill("b");
    check_get(&pool, "k", &value);
    check_get(&pool, "other", "");
    for (words, code, cause) in [
        (
            "store put k value",
            1,
            "it takes 5 nodes and only 4 could, so nothing has changed\n  a: ",
        ),
        ("store put k absent", 1, "cannot read absent"),
        ("store put releases/x value", 2, "are for `floodway publish`"),
        ("store get nothing", 1, "cannot get nothing: the store has no such key"),
        ("store get k --region mars", 2, "no node is in the region `mars`"),
    ] {
        let ran = pool.run(words);
        assert!(ran.code == Some(code) && ran.err.contains(cause), "{ran:?}");
    }
    pool.kill("c");
    let lost = pool.run("store get k");
    assert!(
        lost.code == Some(1) && lost.out.is_empty() && lost.err.contains("\n  c: "),
        "{lost:?}"
    );
}

#[test]
fn a_rotten_shard_and_a_lost_disk_are_rebuilt_and_a_delete_reaches_a_node_that_was_away() {
    let (pool, value) =
        (Pool::plan().stores("a b c d").top("store: {data: 2, parity: 2}").start(), text(50_000));
    put(&pool, "k", &value);
    let shard = files(&pool, "state/a/store/shards").remove(0);
    let sound = fs::read(&shard).unwrap();
    put(&pool, "doomed", "soon gone");
    pool.kill("a");
    assert_eq!(pool.run("store delete doomed").code, Some(0));
    pool.kill("b");
    fs::write(&shard, [&sound[..1000], b"rot", &sound[1003..]].concat()).unwrap();
    fs::remove_dir_all(pool.path("state/b")).unwrap();
    pool.start("a b");
    until("the shard is as it was", || fs::read(&shard).unwrap() == sound);
    until_eq("the shards", || listed(&pool, "shards"), [4]);
    assert_eq!(pool["a"].metric("floodway_store_damaged_total"), 1.0);
    until_eq("what `a` holds", || pool["a"].metric("floodway_store_shards"), 1.0);
    pool.kill("c d");
    check_get(&pool, "k", &value);
    assert_eq!(listed(&pool, "key"), ["k"]);
}

#[test]
fn shards_move_to_the_remaining_nodes_when_a_dead_one_leaves_the_pool_file() {
    let pool = Pool::plan().stores("a b c d").dns("d").top("store: {data: 2, parity: 1}").start();
    let keys = ["1", "2", "3", "4", "5", "6"];
    keys.iter().for_each(|key| drop(put(&pool, key, key)));
    pool.kill("d");
    pool.edit("[store, dns]", "[dns]");
    pool.each("a b c").for_each(|node| drop(node.reload()));
    until_eq("the shards", || listed(&pool, "shards"), [3; 6]);
    pool.kill("a");
    keys.iter().for_each(|key| check_get(&pool, key, key));
}

#[test]
fn check_refuses_too_few_nodes_and_says_which_losses_are_survived() {
    let plan =
        Pool::plan().stores("a b c d e").proxies("a").node("a", "region: east, uplink: 1Gbit/s");
    let pool = plan.node("b", "region: east").top("store: {data: 4, parity: 2}").write();
    let refused = pool.run("check");
    assert!(
        refused.code == Some(2)
            && refused.err.contains("take 6 nodes with the store role, and the pool has 5")
    );
    pool.edit("data: 4", "data: 3");
    let said = pool.run("check").out;
    for line in [
        "every value survives the loss of any 2 of the 5 nodes",
        "region east holds up to 2 shards of a value: values survive its loss\n",
        "region default holds up to 3 shards of a value: values do NOT survive its loss",
    ] {
        assert!(said.contains(line), "{said}");
    }
}

/// The archive has three nodes' folders after `kept` was put, and another key put and deleted.
#[test]
fn a_store_of_format_1_opens() {
    let pool = Pool::plan().stores("a b c").top("store: {data: 2, parity: 1}").write();
    let stored = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pool/store/format-1.tar.gz");
    let mut unpack = std::process::Command::new("tar");
    assert!(unpack.arg("-xzf").arg(stored).current_dir(pool.path("")).status().unwrap().success());
    for (running, stopped) in [("a b", "a"), ("c", "b"), ("a", "c")] {
        pool.start(running);
        check_get(&pool, "kept", &text(100));
        assert_eq!(listed(&pool, "key"), ["kept"]);
        pool.kill(stopped);
    }
}
