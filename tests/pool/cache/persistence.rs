//! Copies outlast a restart, and what was purged meanwhile does not.

use std::collections::BinaryHeap;
use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;

use super::MIB;
use crate::kit::{File, Node, Pool, Reply, SITE, noise, until, until_eq};

/// Waits until each of the `paths` has a record as often as it is listed, under any name.
#[track_caller]
fn until_stored(pool: &Pool, node: &str, paths: &[&str]) {
    let path_in = |record: PathBuf| {
        let bytes = fs::read(record).ok()?;
        let at = bytes.windows(7).position(|it| it == b"http://")?;
        let url = str::from_utf8(&bytes[at..at + usize::from(bytes[at - 1])]).ok()?;
        paths.iter().copied().find(|path| url.ends_with(&format!(".test{path}")))
    };
    let (stored, mut wanted) =
        (|| records(pool, node).into_iter().filter_map(path_in), paths.to_vec());
    wanted.sort_unstable();
    until_eq("the paths on disk", || BinaryHeap::from_iter(stored()).into_sorted_vec(), wanted);
}

fn records(pool: &Pool, node: &str) -> Vec<PathBuf> {
    let shards = fs::read_dir(pool.path(&format!("state/{node}/cache/copies")))
        .into_iter()
        .flatten()
        .flatten();
    let files = shards.flat_map(|shard| fs::read_dir(shard.path()).into_iter().flatten().flatten());
    files.map(|file| file.path()).filter(|path| path.extension().is_none()).collect()
}

fn get_twice(node: &Node, paths: &[&str]) {
    paths.iter().chain(paths).for_each(|path| assert_eq!(node.get(path).status, 200));
}

#[test]
fn pages_and_files_outlast_the_origin_and_a_power_cut_of_every_node() {
    let pool = Pool::plan().shield("home").proxies("a b").site("handover: off").start();
    let (image, film) = (noise(1, 300_000), File::new(1, 9 * MIB));
    film.put_on(&pool.origin);
    pool.origin.on("/news", Reply::expired("news"));
    pool.origin.on("/image", Reply::fresh(image.clone()).header("Age", "50"));
    get_twice(&pool["a"], &["/news", "/image", File::PATH]);
    until_stored(&pool, "a", &["/news", "/image", File::PATH]);
    until("the film is stored whole", || {
        let bodies = records(&pool, "a")
            .into_iter()
            .flat_map(|it| fs::read_dir(it.parent().unwrap()).unwrap());
        bodies.map(|it| it.unwrap().metadata().map_or(0, |it| it.len() as usize)).sum::<usize>()
            > 9 * MIB
    });
    pool.origin.stop();
    pool.kill("home a b");
    pool.start("a b");

    for node in pool.each("b a") {
        assert_eq!(node.get("/news").text(), "news");
        let response = node.get("/image");
        assert!(
            response.body == image && response.header("Age").unwrap().parse::<u32>().unwrap() > 50
        );
        film.assert_is(&node.get(File::PATH));
    }
}

#[test]
fn a_node_that_is_stopped_loses_no_copy() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/once", Reply::fresh("page"));
    pool["a"].get("/once");
    pool["a"].signal(Signal::INT);
    pool["a"].wait_for_exit();
    pool.start("a");
    assert_eq!((pool["a"].get("/once").cache("hit"), pool.origin.count("/once")), (Some(""), 1));
}

#[test]
fn a_node_serves_nothing_that_was_purged_while_it_was_away() {
    let pool = Pool::plan().proxies("a b").start();
    let paths = ["/exact", "/news/1", "/tagged", "/soft", "/kept"];
    paths
        .iter()
        .for_each(|path| pool.origin.on(path, Reply::fresh("old").header("Cache-Tag", &path[1..])));
    get_twice(&pool["b"], &paths);
    until_stored(&pool, "b", &paths);
    pool.kill("b");
    until_eq("whom a sees", || pool["a"].sees(), "a");
    let site = format!("http://{SITE}");
    for what in [
        format!("{site}/exact"),
        format!("--prefix {site}/news/"),
        format!("--site {SITE} --tag tagged"),
        format!("--soft {site}/soft"),
    ] {
        pool.run_ok(&format!("purge {what}"));
    }
    pool.origin.stop();

    // The second time, no other node can tell it.
    for killed in ["a b", "b"] {
        pool.start("b");
        let got = paths.map(|path| pool["b"].get(path).status_and_detail().1.to_owned());
        assert_eq!(
            got,
            [
                "origin-unreachable",
                "origin-unreachable",
                "origin-unreachable",
                "origin-failing",
                ""
            ],
            "before killing {killed}"
        );
        pool.kill(killed);
    }
}

#[test]
fn the_copies_of_a_site_that_has_left_the_pool_file_do_not_come_back_with_it() {
    let pool = Pool::plan().proxies("a").another_site("other.test").start();
    pool.origin.on("/", Reply::fresh("page"));
    let other = pool["a"].request("GET", "/").host("other.test");
    (0..2).for_each(|_| drop((other.fetch(), pool["a"].get("/"))));
    until_stored(&pool, "a", &["/", "/"]);
    pool.kill("a");
    pool.write_variant("without.yaml", "other.test", "third.test");
    pool["a"].start_from("without.yaml");
    until_stored(&pool, "a", &["/"]);
    pool.kill("a");
    pool.start("a");
    assert_eq!([other.fetch().cache("hit"), pool["a"].get("/").cache("hit")], [None, Some("")]);
}

#[test]
fn a_node_with_no_disk_writes_no_copy() {
    let pool = Pool::plan().proxies("a b").node("a", "disk: 0").start();
    pool.origin.on("/", Reply::fresh("page"));
    pool.nodes().for_each(|node| get_twice(node, &["/"]));
    until_stored(&pool, "b", &["/"]);
    pool["a"].signal(Signal::INT);
    pool["a"].wait_for_exit();
    assert!(!pool.path("state/a/cache").exists());
}

#[test]
fn a_copy_that_only_a_removed_rule_allowed_is_not_restored() {
    let pool =
        Pool::plan().proxies("a").site("cache: {rules: [{path: /account, ttl: 1h}]}").start();
    pool.origin.on("/account", Reply::ok("old").header("Cache-Control", "private"));
    get_twice(&pool["a"], &["/account"]);
    until_stored(&pool, "a", &["/account"]);
    pool.kill("a");
    pool.edit("path: /account", "path: /news");
    pool.origin.stop();
    pool.start("a");
    assert_eq!(pool["a"].get("/account").status, 502);
}
