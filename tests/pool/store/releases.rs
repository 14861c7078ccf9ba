//! Releases whose large files are in the store.

use std::fs;

use super::{doctor, files, listed};
use crate::kit::{Node, Pool, SITE, noise};

const MIB: usize = 1 << 20;

#[track_caller]
fn publish(pool: &Pool, large: &[u8]) -> String {
    fs::create_dir_all(pool.path("site")).unwrap();
    fs::write(pool.path("site/index.html"), "home").unwrap();
    fs::write(pool.path("site/large.iso"), large).unwrap();
    let ran = pool.run(&format!("publish {SITE} site"));
    assert!(ran.code == Some(0) && ran.err.is_empty(), "{ran:?}");
    ran.out
}

#[track_caller]
fn check_range(node: &Node, whole: &[u8], first: usize, last: usize) {
    let part =
        node.request("GET", "/large.iso").header("Range", &format!("bytes={first}-{last}")).fetch();
    assert!(part.status == 206 && part.body == whole[first..=last], "{}", part.status);
}

#[test]
fn a_site_is_served_whole_with_cold_caches_no_origin_and_parity_nodes_dead() {
    let plan = Pool::plan().stores("a b c d e f").proxies("p tiny").only_published();
    let (pool, large) = (plan.node("tiny", "cache: 1MiB, disk: 0").start(), noise(1, 17 * MIB));
    publish(&pool, &large);
    let kept = files(&pool, &format!("state/p/releases/{SITE}/blobs"));
    assert!(kept.iter().all(|file| fs::metadata(file).unwrap().len() < 4096));
    pool.kill("a b p tiny");
    pool.start("p tiny");

    check_range(&pool["p"], &large, 16 * MIB + 5, 16 * MIB + 9);
    assert_eq!(
        pool["p"].metric("floodway_cache_bytes tier=disk"),
        0.0,
        "only the last piece is due"
    );
    for node in pool.each("p tiny") {
        assert_eq!(node.get("/").text(), "home");
        check_range(node, &large, 8 * MIB - 3, 8 * MIB + 3);
        assert!(node.get("/large.iso").body == large);
    }

    let stalled = [(); 40].map(|()| pool["tiny"].request("GET", "/large.iso").send().head());
    check_range(&pool["tiny"], &large, 100, 199);
    drop(stalled);

    pool.kill("c d e f");
    assert!(pool["p"].get("/large.iso").body == large, "the cache has it");
    assert_eq!(pool["tiny"].get("/large.iso").status, 503);
    pool["tiny"].until_logged("from the store: too few store nodes answer");

    pool.settle();
    fs::write(pool.path("site/index.html"), "a notice").unwrap();
    let ran = pool.run(&format!("publish {SITE} site"));
    assert!(
        ran.code == Some(0) && ran.err.contains("large files are taken to be in the store"),
        "{ran:?}"
    );
    assert_eq!(pool["p"].get("/").text(), "a notice");
}

#[test]
fn a_large_file_is_sent_once_and_stays_for_as_long_as_a_rollback_can_reach_it() {
    let plan = Pool::plan().stores("a b").proxies("a").only_published();
    let pool = plan.top("store: {data: 1, parity: 1, large: 64KiB}").start();
    let large = |n: u8| noise(n, 100_000 + usize::from(n));
    (0..6).for_each(|n| drop(publish(&pool, &large(n))));
    let mut sizes = Vec::from_iter(listed(&pool, "bytes").iter().map(|it| it.as_u64().unwrap()));
    sizes.sort_unstable();
    assert_eq!(sizes, Vec::from_iter(100_001..=100_005));

    let times = listed(&pool, "put_at");
    assert!(publish(&pool, &large(5)).starts_with("Nothing has changed"));
    assert_eq!(listed(&pool, "put_at"), times);
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
    assert!(pool["a"].get("/large.iso").body == large(4));
}

#[test]
fn publishing_again_mends_a_file_that_has_gone_and_follows_a_new_threshold() {
    let plan = Pool::plan().stores("a b").proxies("a p").only_published();
    let (pool, large) =
        (plan.top("store: {data: 1, parity: 1, large: 64KiB}").start(), noise(1, 100_000));
    publish(&pool, &large);
    let key = listed(&pool, "key").remove(0);
    pool.write_variant("other.yaml", SITE, "other.test");
    let delete = |file| pool.run(&format!("store delete {} -c {file}", key.as_str().unwrap())).code;
    assert_eq!(["floodway.yaml", "other.yaml"].map(delete), [Some(2), Some(0)]);
    assert_eq!(pool["a"].get("/large.iso").status, 503);
    publish(&pool, &large);
    assert!(pool["a"].get("/large.iso").body == large);

    pool.edit("64KiB", "1MiB");
    assert!(publish(&pool, &large).starts_with("Published"));
    pool.kill("a b");
    assert!(pool["p"].get("/large.iso").body == large);
}

#[test]
fn a_rollback_is_refused_while_its_files_are_out_of_reach_or_gone_and_changes_nothing() {
    let plan = Pool::plan().stores("a b").proxies("p").only_published();
    let pool = plan.top("store: {data: 1, parity: 1, large: 64KiB}").start();
    let (old, new, rollback) = (noise(1, 100_000), noise(2, 100_000), format!("rollback {SITE}"));
    publish(&pool, &old);
    let old_key = listed(&pool, "key").remove(0);
    publish(&pool, &new);
    fs::write(pool.path("site/typo.html"), "oops").unwrap();
    publish(&pool, &new);

    pool.kill("a b");
    pool.run_ok(&rollback);
    assert_eq!(pool["p"].get("/typo.html").status, 404, "both releases have the same large file");
    let releases = || pool["p"].status()["sites"][SITE]["earlier_releases"].take();
    let before = releases();
    let away = "which has 1 large file: /large.iso\nBring these nodes back, and try again:\n  a: ";
    pool.assert_fails(&rollback, 1, away);
    fs::write(pool.path("site/large.iso"), &old).unwrap();
    pool.assert_fails(&format!("publish {SITE} site"), 1, "nothing has changed: cannot list");

    pool.start("a b");
    pool.write_variant("other.yaml", SITE, "other.test");
    pool.run_ok(&format!("store delete {} -c other.yaml", old_key.as_str().unwrap()));
    let gone = "the store has lost 1 large file: /large.iso";
    pool.assert_fails(&rollback, 1, &format!("{gone}\nPublish that version's folder again"));
    assert!(releases() == before && pool["p"].get("/large.iso").body == new);

    publish(&pool, &old);
    pool.kill("a b");
    ["state/a", "state/b"].iter().for_each(|it| fs::remove_dir_all(pool.path(it)).unwrap());
    pool.start("a b");
    pool.assert_fails(&rollback, 1, gone);
    doctor(&pool).expect(&format!("FAIL Its release is not whole, since {gone}"));
    publish(&pool, &old);
    assert!(!doctor(&pool).says("not whole"));
}
