//! What `status`, the page and `doctor` say of the store.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::doctor;
use crate::common::chromium::Chromium;
use crate::common::namespaces;
use crate::kit::{Pool, noise, require_programs, until, until_eq};

const MIB: usize = 1 << 20;

fn put(pool: &Pool, key: &str, length: usize) {
    fs::write(pool.path("value"), noise(1, length)).unwrap();
    pool.run_ok(&format!("store put {key} value"));
}

fn status(pool: &Pool) -> Value {
    serde_json::from_str(&pool.run("status --json").out).unwrap()
}

/// Waits until `floodway status` has all the parts of `pattern` that stand between ellipses.
#[track_caller]
fn until_status_says(pool: &Pool, pattern: &str) {
    let unless_said = || {
        let said = pool.run("status").out;
        (!pattern.split('…').all(|part| said.contains(part))).then_some(said)
    };
    until_eq(pattern, unless_said, None::<String>);
}

#[track_caller]
fn until_quiet(pool: &Pool) {
    until_eq("the concerns", || status(pool)["concerns"].take(), json!([]));
}

#[test]
fn a_dead_node_is_shown_with_its_way_out_until_its_shards_are_rebuilt() {
    let pool = Pool::plan().stores("a b c").proxies("p").top("store: {data: 1, parity: 1}").start();
    (0..16).for_each(|n| put(&pool, &n.to_string(), 1000));
    until_quiet(&pool);
    doctor(&pool).expect("ok The store has 16 values, with no shard missing.");
    let held = status(&pool)["store"]["nodes"]["c"]["shards"].take();

    pool.kill("c");
    pool.settle();
    let down =
        format!("Store node c is down. No node rebuilds its {held} shard…take it out of the file");
    until_status_says(&pool, &format!("{down}…missing from {held} of…not if one more node fails"));
    doctor(&pool).expect(&format!("warn {down}"));
    let state = || pool["p"].status()["store"]["nodes"]["c"].take();
    let dead = json!({"state": "down", "shards": 0, "bytes": 0, "missing_shards": held, "room_bytes": null});
    until_eq("c, as a node that is no store node sees it", state, dead);

    let file = fs::read_to_string(pool.path("floodway.yaml")).unwrap();
    pool.edit(file.lines().find(|line| line.trim_start().starts_with("c:")).unwrap(), "");
    until_status_says(&pool, "The pool files differ in their store nodes");
    pool.each("a b p").for_each(|node| drop(node.reload()));
    until_quiet(&pool);

    pool.kill("b");
    until_status_says(&pool, "put a new node in its place…the store needs 2 nodes, and has 1 up");
}

#[test]
fn values_are_unreachable_while_nodes_are_away_and_lost_once_those_come_back_empty() {
    let pool = Pool::plan().stores("a b c").proxies("p").top("store: {data: 2, parity: 1}").start();
    put(&pool, "<b>`x", 1000);
    let mut page = require_programs(&["chromium"])
        .then(|| Chromium::open(&format!("http://{}/", pool["p"].admin_address())));
    let mut until_page_says = |selector, words: &str| {
        if let Some(page) = &mut page {
            until(words, || page.text(selector).contains(words));
            assert!(page.errors.is_empty(), "{:#?}", page.errors);
        }
    };
    until_page_says(".store .complete .figure", "1");

    pool.kill("b c");
    pool.settle();
    let away = "The store cannot read at least 1 value without b, c.";
    until_status_says(&pool, &format!("{away}…leave them in the pool file"));
    doctor(&pool).expect(&format!("FAIL {away}"));
    until_page_says(".concerns", away);
    assert_eq!(pool["p"].metric("floodway_store_nodes_down"), 2.0);

    ["state/b", "state/c"].iter().for_each(|it| fs::remove_dir_all(pool.path(it)).unwrap());
    pool.start("b c");
    let lost = r#"The store has lost 1 value ("<b>\x60x")"#;
    until_status_says(&pool, lost);
    doctor(&pool).expect(&format!("FAIL {lost}…`floodway store delete`"));
    until_page_says(".concerns", lost);
    until_page_says(".store .lost.bad .figure", "1");

    pool.run_ok("store delete <b>`x");
    until_quiet(&pool);
    until_page_says(".summary p", "nothing is failing");
}

#[test]
fn a_disk_that_is_full_or_read_only_is_shown_until_it_is_mended() {
    if !namespaces::is_possible(&["mount"]) {
        return;
    }
    let pool = Pool::plan().stores("a b c").proxies("a").top("store: {data: 1, parity: 2}").write();
    let c = &pool["c"];
    fs::create_dir_all(pool.path("state/c")).unwrap();
    c.start_with_own_mounts("mount -t tmpfs -o size=48m tmpfs state/c");
    pool.start("a b");
    until_quiet(&pool);

    let ballast = c.proc("cwd/state/c/ballast");
    assert!(fs::write(&ballast, vec![0; 48 * MIB]).is_err());
    let full = "The disk of store node c is full, so it takes no new shards.…Free space";
    until_status_says(&pool, full);
    doctor(&pool).expect(&format!("FAIL {full}"));
    assert_eq!(c.metric("floodway_store_disk_full"), 1.0);
    fs::remove_file(&ballast).unwrap();
    until_quiet(&pool);

    // The node's own limit: it leaves 32 MiB free.
    put(&pool, "k", 2 * MIB);
    let room = status(&pool)["store"]["nodes"]["c"]["room_bytes"].as_u64().unwrap() as usize;
    fs::write(&ballast, vec![0; room + 4 * MIB]).unwrap();
    let shards = c.proc("cwd/state/c/store/shards");
    fs::read_dir(&shards).unwrap().for_each(|it| fs::remove_file(it.unwrap().path()).unwrap());
    until_status_says(&pool, "store node c is full, so it cannot rebuild 1 shard (2.0 MiB)");
    fs::remove_file(&ballast).unwrap();
    until_quiet(&pool);

    let mount = |line: &str| {
        let mut shell = Command::new("nsenter");
        shell.arg(format!("--mount={}", c.proc("ns/mnt").display())).args(["sh", "-c", line, "sh"]);
        shell.arg(pool.path("state/c/store/shards"));
        until(line, || shell.status().unwrap().success());
    };
    mount(r#"mount --bind -o ro "$1" "$1""#);
    until_status_says(&pool, "store node c is failing, so it takes no new shards: Read-only");
    assert_eq!(c.metric("floodway_store_disk_failing"), 1.0);
    mount(r#"umount "$1""#);
    until_quiet(&pool);
}
