//! Publishing when nodes, disks and publishers fail.

use std::fs;
use std::path::{Path, PathBuf};

use floodway_overlay::content::ContentHash;

use super::{lay_out, long_text, publish, texts, try_to_publish};
use crate::kit::{Pool, SITE, throughout_eq, until, until_eq};

fn releases_folder(pool: &Pool, node: &str) -> PathBuf {
    pool.path(&format!("state/{node}/releases/{SITE}"))
}

fn blob(pool: &Pool, node: &str, text: &str) -> PathBuf {
    releases_folder(pool, node).join(format!("blobs/{}", ContentHash::of(text.as_bytes())))
}

#[test]
fn a_release_that_one_node_cannot_store_is_abandoned_and_leaves_nothing_behind() {
    // In a pool of one, the node that cannot store is also the node that receives the upload.
    for (all, others) in [("a", None), ("a b c", Some("b c"))] {
        let pool = Pool::plan().only_published().proxies(all).write();
        pool["a"].start_after("trap '' XFSZ && ulimit -f 200");
        others.inspect(|others| pool.start(others));
        publish(&pool, &[("index.html", "old")]);

        let ran = try_to_publish(&pool, &[("index.html", "new"), ("a.zip", &long_text(1_000_000))]);
        let why = format!(
            "nothing has changed: node a cannot store the release in state/a/releases/{SITE}"
        );
        assert!(ran.code == Some(1) && ran.err.contains(&why), "{ran:?}");
        for node in all.split(' ') {
            assert_eq!(texts(&pool, node, "/"), "old");
            let blobs =
                || fs::read_dir(releases_folder(&pool, node).join("blobs")).unwrap().count();
            until_eq("the blobs on the disk", blobs, 3);
        }
    }
}

#[test]
fn a_proxy_that_was_away_is_out_of_dns_until_it_has_the_release() {
    let pool = Pool::plan().only_published().dns("ns").proxies("a b").start();
    publish(&pool, &[("index.html", "old")]);
    pool.kill("b");
    pool.settle();
    let ran = publish(&pool, &[("index.html", "new")]);
    assert!(ran.err.contains("node b is down") && ran.out.contains("on 1 of 2 nodes"), "{ran:?}");

    // Nothing can be stored where a folder is in the way.
    fs::create_dir(blob(&pool, "b", "new")).unwrap();
    pool.start("b");
    let why = || pool["ns"].status()["nodes"]["b"]["cannot_serve"][SITE].clone();
    until_eq("why b is left out", why, "it has yet to get the current release");
    throughout_eq(1, "the answer", || pool.answer(), "a");
    assert_eq!(texts(&pool, "a b", "/"), "new old");

    let _ = fs::remove_dir(blob(&pool, "b", "new"));
    until_eq("the answer", || pool.answer(), "a b");
    assert_eq!(texts(&pool, "b", "/"), "new");
}

#[test]
fn a_node_with_an_empty_disk_gets_the_earlier_releases_too() {
    let pool = Pool::plan().only_published().proxies("a b").write();
    pool.start("a");
    publish(&pool, &[("index.html", "old")]);
    publish(&pool, &[("index.html", "new")]);
    pool.start("b");
    until("b has both", || {
        fs::read_dir(releases_folder(&pool, "b")).is_ok_and(|all| all.count() == 3)
    });
    pool.kill("a");
    pool.settle();
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
    assert_eq!(texts(&pool, "b", "/"), "old");
}

#[test]
fn a_publisher_that_is_killed_while_the_nodes_store_leaves_them_all_old_or_all_new() {
    let pool = Pool::plan().only_published().proxies("a b c").start();
    publish(&pool, &[("index.html", "old")]);
    lay_out(&pool, &[("index.html", "new"), ("a.zip", &long_text(500_000))]);
    let publisher = pool.run_behind(&format!("publish {SITE} site"), "publish.log");
    until("a node has a file", || ["a", "b", "c"].iter().any(|it| blob(&pool, it, "new").exists()));
    drop(publisher);
    let is_mixed = || !["old old old", "new new new"].contains(&&*texts(&pool, "a b c", "/"));
    // Three requests in a row can straddle a switch, but not twice.
    throughout_eq(2, "whether they differ", || is_mixed() && is_mixed(), false);
}

#[test]
fn a_damaged_file_is_never_served_but_is_named_and_repaired_from_another_node() {
    let pool = Pool::plan().only_published().proxies("a b").start();
    publish(&pool, &[("index.html", "front"), ("lost.html", "lost")]);
    fs::write(blob(&pool, "a", "front"), "fr0nt").unwrap();
    assert_eq!(pool["a"].get("/").status_and_detail(), (503, "release-unreadable"));
    until_eq("the page", || pool["a"].get("/").body, b"front");
    pool["a"].until_logged(&format!("{} is missing or damaged", ContentHash::of(b"front")));

    pool.kill("a");
    fs::remove_file(blob(&pool, "a", "lost")).unwrap();
    pool.start("a");
    until("it is back with no visitor asking", || blob(&pool, "a", "lost").exists());
}

#[test]
fn publishing_again_repairs_what_no_other_node_has() {
    let (pool, text) = (Pool::plan().only_published().proxies("a").start(), long_text(100));
    publish(&pool, &[("index.html", &text)]);
    pool.kill("a");
    let blobs = fs::read_dir(releases_folder(&pool, "a").join("blobs"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let is_gzip = |path: &PathBuf| fs::read(path).unwrap().starts_with(b"\x1f\x8b");
    blobs.filter(is_gzip).for_each(|path| fs::remove_file(path).unwrap());
    pool.start("a");
    let zipped = || pool["a"].request("GET", "/").header("Accept-Encoding", "gzip").fetch().status;
    assert_eq!(zipped(), 503);
    publish(&pool, &[("index.html", &text)]);
    assert_eq!(zipped(), 200);
}

#[test]
fn damage_that_another_node_meets_is_named_and_repaired_by_the_next_publish() {
    let (pool, film) = (Pool::plan().only_published().proxies("a b").write(), long_text(300_000));
    pool.start("a");
    publish(&pool, &[("film.mp4", &film)]);
    fs::write(blob(&pool, "a", &film), film.replacen('l', "L", 1)).unwrap();
    pool.start("b");
    pool["a"].until_logged("is missing or damaged");
    publish(&pool, &[("film.mp4", &film), ("index.html", "front")]);
    assert!(pool.nodes().all(|node| node.get("/film.mp4").text() == film));
}

#[test]
fn a_lost_file_does_not_stand_in_the_way_of_a_rollback_or_of_publishing_it_again() {
    let pool = Pool::plan().only_published().proxies("a").start();
    let files = [("index.html", "front"), ("new.txt", "new")];
    publish(&pool, &files[..1]);
    publish(&pool, &files);
    fs::remove_file(blob(&pool, "a", "new")).unwrap();
    publish(&pool, &files);
    assert!(blob(&pool, "a", "new").exists());

    fs::remove_file(blob(&pool, "a", "new")).unwrap();
    assert_eq!(pool["a"].get("/new.txt").status, 503);
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
}

#[test]
fn a_release_from_a_newer_version_is_named_and_left_as_it_is() {
    let pool = Pool::plan().only_published().proxies("a").write();
    let root = r#"{"format": 2}"#;
    let path =
        releases_folder(&pool, "a").join(format!("{}.json", ContentHash::of(root.as_bytes())));
    fs::create_dir_all(releases_folder(&pool, "a")).unwrap();
    fs::write(&path, root).unwrap();
    let ran = pool.run("run --node a");
    assert!(ran.code == Some(1) && ran.err.contains(".json is from a newer Floodway"), "{ran:?}");
    assert_eq!(fs::read_to_string(path).unwrap(), root);
}

/// Every later version must pass this, with the fixture as it is.
#[test]
fn a_state_folder_with_releases_of_format_1_is_served() {
    let pool = Pool::plan().only_published().proxies("a").write();
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/pool/publish/format-1");
    let copying =
        std::process::Command::new("cp").arg("-r").args([fixture, pool.path("state")]).status();
    assert!(copying.unwrap().success());
    pool.start("a");
    for coding in [None, Some("gzip"), Some("br")] {
        let accepted = format!(
            "{}, identity",
            coding.map_or("", |it| if it == "br" { "gzip, br" } else { it })
        );
        let page = pool["a"].request("GET", "/").header("Accept-Encoding", &accepted).fetch();
        assert_eq!((page.status, page.header("Content-Encoding")), (200, coding));
    }
    assert_eq!(pool["a"].get("/").text(), long_text(20));
    assert_eq!(["/index.html", "/index"].map(|path| pool["a"].get(path).status), [200, 404]);
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
    assert_eq!(pool["a"].get("/").text(), "first");
}
