//! Going from one release to another.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::{fs, thread};

use floodway_overlay::content::ContentHash;

use super::{lay_out, long_text, publish, texts};
use crate::kit::{Pool, SITE, throughout_eq, until, until_eq};

#[test]
fn a_visitor_who_is_sent_round_the_proxies_sees_no_going_back_beyond_the_moment_of_the_switch() {
    let pool = Pool::plan().only_published().proxies("a b c").start();
    let publish = |n: u32| {
        let version = n.to_string();
        publish(&pool, &["index.html", "app.js"].map(|name| (name, &*version)));
    };
    publish(0);
    let is_over = AtomicBool::new(false);
    let visit = || {
        let (mut latest, mut setbacks) = (BTreeMap::new(), 0);
        let round = pool.nodes().flat_map(|node| ["/", "/app.js"].map(|path| (node, path)));
        for (node, path) in
            Vec::from_iter(round).iter().cycle().take_while(|_| !is_over.load(Relaxed))
        {
            let version: u32 = node.get(path).text().parse().unwrap();
            assert!(latest.insert(&node.name, version) <= Some(version), "{} went back", node.name);
            setbacks += u32::from(latest.values().any(|&other| other > version));
        }
        setbacks
    };
    thread::scope(|scope| {
        let visitor = scope.spawn(visit);
        let publishing = scope.spawn(|| {
            for n in 1..=4 {
                publish(n);
                assert_eq!(texts(&pool, "a b c", "/"), format!("{n} {n} {n}"));
            }
        });
        let published = publishing.join();
        is_over.store(true, Relaxed);
        published.unwrap();
        // A request or two may fall between the moments at which two nodes switch. A benchmark
        // measures how far apart those are.
        assert!(visitor.join().unwrap() <= 4 * 8);
    });
}

#[test]
fn only_what_is_new_travels() {
    let pool = Pool::plan().only_published().proxies("a b").start();
    let (film, names) = (long_text(100_000), Vec::from_iter((0..200).map(|n| format!("{n}.html"))));
    let kilobytes = |page, film_name| {
        let mut files = Vec::from_iter(names.iter().map(|name| (&**name, &**name)));
        files.extend([("index.html", page), (film_name, &*film)]);
        let said = publish(&pool, &files).out;
        let (number, unit) = said.split_once("sending ")?.1.trim_end().split_once(' ')?;
        Some(number.parse::<f64>().ok()? * if unit == "MiB." { 1024.0 } else { 1.0 })
    };
    assert!(kilobytes("one", "film.mp4") > Some(1500.0));
    assert!(kilobytes("two", "moved.mp4").is_some_and(|sent| sent < 30.0));
    assert_eq!(kilobytes("two", "moved.mp4"), None);
    assert!(pool["b"].get("/moved.mp4").text() == film);
    assert_eq!(pool["b"].status()["sites"][SITE]["earlier_releases"].as_array().unwrap().len(), 1);
}

#[test]
fn five_releases_are_kept_for_rollbacks_and_older_ones_leave_the_disk() {
    let pool = Pool::plan().only_published().proxies("a b").start();
    let roll_back = || pool.run(&format!("rollback {SITE}"));
    assert!(roll_back().err.contains("nothing has been published"));
    for version in ["1", "2", "3", "4", "5", "6", "7"] {
        publish(&pool, &[("index.html", version)]);
    }
    // A root, a sheet and a page for each.
    let blobs =
        || fs::read_dir(pool.path(&format!("state/b/releases/{SITE}/blobs"))).unwrap().count();
    until_eq("the blobs on the disk", blobs, 15);

    pool.kill("a b");
    pool.start("a b");
    for version in [6, 5, 4, 3] {
        assert_eq!(roll_back().code, Some(0));
        assert_eq!(texts(&pool, "a b", "/"), format!("{version} {version}"));
    }
    let refused = roll_back();
    assert!(refused.code == Some(1) && refused.err.contains("no earlier release"), "{refused:?}");
}

#[test]
fn a_site_keeps_its_earlier_releases_while_it_is_out_of_the_pool_file() {
    let pool = Pool::plan().proxies("a").start();
    for version in ["1", "2", "3"] {
        publish(&pool, &[("index.html", version)]);
    }
    fs::copy(pool.path("floodway.yaml"), pool.path("before.yaml")).unwrap();
    pool.edit(SITE, "other.test");
    pool["a"].reload();
    // The end of any transfer makes the node remove what it no longer needs.
    lay_out(&pool, &[("index.html", "4")]);
    assert_eq!(pool.run(&format!("publish -c before.yaml {SITE} site")).code, Some(1));
    let first = pool.path(&format!("state/a/releases/{SITE}/blobs/{}", ContentHash::of(b"1")));
    throughout_eq(1, "whether the first page is on disk", || first.exists(), true);

    pool.edit("other.test", SITE);
    pool["a"].reload();
    for version in ["2", "1"] {
        pool.run_ok(&format!("rollback {SITE}"));
        assert_eq!(texts(&pool, "a", "/"), version);
    }
}

#[test]
fn of_two_publishers_at_once_the_same_one_wins_everywhere() {
    let pool = Pool::plan().only_published().proxies("a b c").start();
    for name in ["one", "other"] {
        lay_out(&pool, &[("index.html", name)]);
        fs::rename(pool.path("site"), pool.path(name)).unwrap();
    }
    let publish = |name| pool.run(&format!("publish {SITE} {name}"));
    // Neither publisher can switch until `c` thaws, so the two are sure to overlap.
    pool["c"].freeze();
    let stored = |node| fs::read_dir(pool.path(&format!("state/{node}/releases/{SITE}")));
    let [one, other] = thread::scope(|scope| {
        scope.spawn(|| {
            until("both are on a disk", || stored("a").is_ok_and(|all| all.count() == 3));
            pool["c"].thaw();
        });
        ["one", "other"].map(|name| scope.spawn(move || publish(name))).map(|it| it.join().unwrap())
    });
    until("all agree", || {
        ["one one one", "other other other"].contains(&&*texts(&pool, "a b c", "/"))
    });
    let (winner, loser) = match &*texts(&pool, "a b c", "/") {
        "one one one" => (one, other),
        "other other other" => (other, one),
        mixed => panic!("{mixed}"),
    };
    assert_eq!(winner.code, Some(0), "{winner:?}");
    assert_eq!(loser.code, Some(loser.err.contains("has won").into()), "{loser:?}");
}

#[test]
fn a_site_that_a_reload_adds_can_be_published() {
    let pool = Pool::plan().proxies("a b").start();
    pool.edit("sites:", "sites:\n  new.test: {}");
    pool.nodes().for_each(|node| drop(node.reload()));
    lay_out(&pool, &[("index.html", "new")]);
    assert_eq!(pool.run("publish NEW.test site").code, Some(0));
    assert_eq!(pool["b"].request("GET", "/").host("new.test").fetch().text(), "new");
}
