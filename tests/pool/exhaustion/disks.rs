//! A state folder that is full or read-only, as a mount that only the node can see.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::{MIB, side_by_side};
use crate::kit::{Node, Pool, Reply, SITE, require, until};

/// Returns whether this machine can make a mount namespace. If not, skips the test.
fn may_mount() -> bool {
    let tried = Command::new("unshare").args(["--mount", "true"]).output();
    require(
        tried.is_ok_and(|tried| tried.status.success()),
        "root, with the right to make namespaces",
    )
}

fn proxy_with_a_large_file(settings: &str) -> Pool {
    let pool = Pool::plan().proxies("a").node("a", settings).write();
    pool.origin.on("/file", Reply::fresh(vec![b'x'; MIB]));
    fs::create_dir(pool.path("state")).unwrap();
    pool
}

fn keeps_large_files(pool: &Pool, query: &str) -> bool {
    let [_, again] = [(); 2].map(|()| {
        let response = pool["a"].get(&format!("/file?{query}"));
        assert_eq!(response.text().len(), MIB);
        response
    });
    again.cache("hit").is_some()
}

/// A file in the state folder, as the node sees it.
fn seen_by(node: &Node, name: &str) -> PathBuf {
    node.proc("cwd/state").join(name)
}

/// Purges `path`, so that the ledger has a record to store.
fn purge(pool: &Pool, path: &str) {
    let ran = pool.run(&format!("purge http://{SITE}{path}"));
    assert_eq!(ran.code, Some(0), "{ran:?}");
}

fn has_stored(node: &Node, path: &str) -> bool {
    fs::read_to_string(seen_by(node, "a/ledger.json")).is_ok_and(|text| text.contains(path))
}

#[test]
fn a_full_disk_costs_no_visitor_a_page_and_everything_is_written_again_once_there_is_room() {
    if !may_mount() {
        return;
    }
    let pool = proxy_with_a_large_file("cache: 1MiB, disk: 32MiB, access_log: state/access.log");
    let a = &pool["a"];
    a.start_with_own_mounts("mount -t tmpfs -o size=4m tmpfs state");
    purge(&pool, "/before");
    a.get("/");
    let log = || fs::read_to_string(seen_by(a, "access.log")).unwrap();
    until("both files are written", || has_stored(a, "/before") && !log().is_empty());

    assert!(fs::write(seen_by(a, "ballast"), vec![0; 4 * MIB]).is_err());
    assert!(!keeps_large_files(&pool, "during"));
    purge(&pool, "/during");
    until("each of the three is complained of", || {
        assert_eq!(a.get(&format!("/?{}", "x".repeat(500))).status, 200);
        let errors = ["cache: No space", "ledger.json: No space", "access.log: No space"];
        errors.iter().all(|error| a.log().contains(error))
    });
    assert!(has_stored(a, "/before") && !has_stored(a, "/during"));
    until("no draft is left", || !seen_by(a, "a/ledger.new").exists());

    fs::remove_file(seen_by(a, "ballast")).unwrap();
    assert!(keeps_large_files(&pool, "after"));
    until("both files are written again", || has_stored(a, "/during") && log().contains("?after"));
    let is_at_most_one_entry = |line: &str| line.rfind("127.0.0.1 - - ").unwrap_or(0) == 0;
    assert!(log().lines().all(is_at_most_one_entry), "a line that was cut short spoilt the next");
}

#[test]
fn a_node_serves_on_with_a_read_only_state_folder_and_uses_it_once_it_can() {
    if !may_mount() {
        return;
    }
    side_by_side([true, false], |from_the_start| {
        let pool = proxy_with_a_large_file("cache: 1MiB, disk: 32MiB");
        let a = &pool["a"];
        let remount = |mode: &str| {
            let mut mount = Command::new("nsenter");
            mount.arg(format!("--mount={}", a.proc("ns/mnt").display()));
            mount.args(["mount", "-o", &format!("remount,bind,{mode}")]).arg(pool.path("state"));
            until("it is mounted anew", || mount.status().unwrap().success());
        };
        if from_the_start {
            a.start_with_own_mounts("mount --bind -o ro state state");
        } else {
            a.start_with_own_mounts("mount --bind state state");
            remount("ro");
        }
        assert!(!keeps_large_files(&pool, "during"));
        purge(&pool, "/during");
        until("both are complained of", || {
            ["cache: Read-only", "ledger.json: Read-only"].iter().all(|it| a.log().contains(it))
        });

        remount("rw");
        assert!(keeps_large_files(&pool, "after"));
        until("the ledger is written", || has_stored(a, "/during"));
    });
}
