//! Large files in parts: whoever asks for whichever range, the origin sends each byte once.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use floodway_overlay::names::ObjectId;
use floodway_overlay::placement::rank;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{MIB, lone_proxy, shielded_proxy};
use crate::kit::{File, Pool, Reply, SITE, raise_descriptor_limit, until};

/// Parts begin and end at multiples of this.
const ALIGNMENT: usize = 256 << 10;

fn shielded_pair() -> Pool {
    Pool::plan().shield("home").proxies("a b").start()
}

fn file_on(pool: &Pool, length: usize) -> File {
    let file = File::new(1, length);
    file.put_on(&pool.origin);
    file
}

#[test]
fn any_ranges_at_any_nodes_cost_the_origin_each_byte_once() {
    for pool in [shielded_pair(), Pool::plan().proxies("a b c").start()] {
        let (file, nodes) = (file_on(&pool, 24 * MIB + 77), Vec::from_iter(pool.nodes()));
        thread::scope(|scope| {
            for seed in 0..12 {
                let (file, nodes, mut rng) = (&file, &nodes, ChaCha8Rng::seed_from_u64(seed));
                scope.spawn(move || {
                    for _ in 0..8 {
                        let start = rng.random_range(0..file.bytes.len());
                        let end = file.bytes.len().min(start + (1 << rng.random_range(0..23)));
                        file.read(nodes[rng.random_range(0..nodes.len())], start..end);
                    }
                });
            }
        });
        nodes.iter().for_each(|node| file.assert_is(&node.get(File::PATH)));
        assert_eq!(file.bytes_sent(), file.bytes.len(), "{:?}", file.sent());
    }
}

#[test]
fn a_seek_into_a_cold_file_fetches_only_what_is_near() {
    let pool = shielded_pair();
    let file = file_on(&pool, 40 * MIB);

    let first = file.read(&pool["a"], 30 * MIB + 5..30 * MIB + 9);
    assert_eq!((first.cache("fwd"), first.header("ETag")), (Some("uri-miss"), Some("\"1\"")));
    assert_eq!(file.read(&pool["a"], 20 * MIB + 5..20 * MIB + 9).cache("fwd"), Some("partial"));
    assert!(file.read(&pool["a"], 20 * MIB..20 * MIB + 9).cache("hit").is_some());
    file.read(&pool["b"], 30 * MIB..30 * MIB + 9);
    assert_eq!(file.sent(), [30 * MIB..31 * MIB, 20 * MIB..20 * MIB + ALIGNMENT]);

    let head = pool["b"].request("HEAD", File::PATH).fetch();
    let fields = ["Content-Length", "Accept-Ranges", "Content-Range"].map(|name| head.header(name));
    assert_eq!((head.status, fields), (200, [Some("41943040"), Some("bytes"), None]));
}

#[test]
fn a_range_past_the_end_or_from_the_end_does_not_fetch_the_file() {
    let pool = shielded_proxy();
    let file = file_on(&pool, 40 * MIB);
    let get = |range| pool["a"].request("GET", File::PATH).header("Range", range).fetch();

    let finished = get("bytes=41943040-");
    assert_eq!(
        (finished.status, finished.header("Content-Range")),
        (416, Some("bytes */41943040"))
    );
    assert_eq!(get("bytes=-9").body, file.bytes[40 * MIB - 9..]);
    assert_eq!(file.bytes_sent(), 4 * MIB + ALIGNMENT);
}

#[test]
fn a_small_file_that_is_asked_for_from_its_start_takes_one_request() {
    let pool = shielded_proxy();
    let file = file_on(&pool, 3 * MIB);
    file.read(&pool["a"], 0..2);
    file.assert_is(&pool["a"].get(File::PATH));
    assert_eq!(pool.origin.count(File::PATH), 1);
}

#[test]
fn a_plain_get_is_one_fetch_which_stops_where_it_meets_a_part() {
    let (pool, mut file) = (shielded_proxy(), File::new(1, 20 * MIB));
    let gate = file.pause_at(1000);
    file.put_on(&pool.origin);
    let viewer = pool["a"].request("GET", File::PATH).send().head();

    file.read(&pool["a"], 15 * MIB..16 * MIB);
    gate.open();
    file.assert_is(&viewer.finish());
    let sent = file.sent();
    assert_eq!(sent[..2], [0..20 * MIB, 15 * MIB..16 * MIB]);
    assert_eq!(file.bytes_sent(), 25 * MIB, "{sent:?}");
}

#[test]
fn a_fetch_that_the_origin_cuts_short_goes_on_from_where_it_was() {
    let (pool, file) = (shielded_proxy(), File::new(1, 12 * MIB));
    let resumed = file.clone();
    pool.origin.on_each(File::PATH, move |request| match request.header("Range") {
        Some(_) => resumed.reply(request),
        None => {
            let (start, rest) = resumed.bytes.split_at(MIB + 1);
            let reply =
                Reply::fresh(start).header("ETag", "\"1\"").header("Accept-Ranges", "bytes");
            reply.then_hang_up().then(rest)
        }
    });
    file.assert_is(&pool["a"].get(File::PATH));
    assert_eq!((file.sent().len(), file.bytes_sent()), (1, 11 * MIB - 1));
}

#[test]
fn a_download_outlives_the_files_home_and_costs_the_origin_no_more() {
    let (pool, mut file) = (shielded_pair(), File::new(1, 12 * MIB));
    let gate = file.pause_at(5 * MIB + 3);
    file.put_on(&pool.origin);
    let object = ObjectId::of(&format!("http://{SITE}{}", File::PATH));
    let ranked = rank(object, &["a", "b"].map(|name| name.parse().unwrap()));
    let [home, other] = [0, 1].map(|place| ranked[place].as_str());
    let mut viewer = pool[other].request("GET", File::PATH).send().head();
    viewer.skip(5 * MIB);

    pool.kill(home);
    gate.open();
    assert!(viewer.finish().body.ends_with(&file.bytes[5 * MIB..]));
    assert_eq!(pool.origin.count(File::PATH), 1);
}

#[test]
fn parts_of_two_versions_are_never_joined() {
    let pool = shielded_pair();
    let old = file_on(&pool, 20 * MIB);
    for node in pool.nodes() {
        old.read(node, 0..4 * MIB);
    }
    let new = File::new(2, 20 * MIB);
    new.put_on(&pool.origin);

    let cut_short = pool["a"].request("GET", File::PATH).send().head();
    assert_eq!(cut_short.so_far.header("ETag"), Some("\"1\""));
    assert!(cut_short.try_finish().is_err());
    // At `b` the change shows before any byte has been sent.
    assert_eq!(new.read(&pool["b"], 10 * MIB..11 * MIB).header("ETag"), Some("\"2\""));
    pool.nodes().for_each(|node| new.assert_is(&node.get(File::PATH)));
}

#[test]
fn an_old_version_still_covers_for_an_origin_that_dies_after_the_new_ones_head() {
    let (pool, mut old) = (lone_proxy(), File::new(1, 6 * MIB));
    old.cache_control = "max-age=0, stale-if-error=3600";
    old.put_on(&pool.origin);
    old.assert_is(&pool["a"].get(File::PATH));
    let new = Reply::fresh("").header("ETag", "\"2\"").header("Accept-Ranges", "bytes");
    pool.origin.on(File::PATH, new.then_hang_up().then(vec![b'~'; 6 * MIB]));
    old.assert_is(&pool["a"].get(File::PATH));
}

#[test]
fn a_file_that_turns_private_is_no_longer_filled() {
    let pool = shielded_proxy();
    let mut file = file_on(&pool, 20 * MIB);
    file.read(&pool["a"], 0..9);
    file.cache_control = "private";
    file.put_on(&pool.origin);

    for start in [10 * MIB, 0] {
        assert_eq!(file.read(&pool["a"], start..start + 9).status_and_detail().1, "private");
    }
}

#[test]
fn a_file_whose_tag_changes_with_each_request_is_read_whole_in_the_end() {
    let (pool, file, requests) = (lone_proxy(), File::new(1, 12 * MIB), AtomicU8::new(0));
    let template = file.clone();
    pool.origin.on_each(File::PATH, move |request| {
        let mut file = template.clone();
        file.tag = Some(format!("\"{}\"", requests.fetch_add(1, Relaxed)));
        file.reply(request)
    });
    let all = 0..12 * MIB;
    let attempts = [(); 3].map(|()| {
        File::request(&pool["a"], &all).try_fetch().map(|it| *it.body == *file.bytes).ok()
    });
    assert_eq!(attempts, [None, None, Some(true)]);
}

#[test]
fn a_revalidation_keeps_the_parts() {
    let (pool, mut file) = (shielded_proxy(), File::new(1, 12 * MIB));
    file.cache_control = "no-cache";
    file.put_on(&pool.origin);
    for _ in 0..2 {
        file.read(&pool["a"], 6 * MIB..9 * MIB);
        file.assert_is(&pool["a"].get(File::PATH));
    }
    assert_eq!(file.bytes_sent(), 12 * MIB);
}

#[test]
fn an_origin_that_ignores_ranges_sends_one_copy() {
    for (advertises_ranges, starts_whole) in
        [(false, false), (false, true), (true, false), (true, true)]
    {
        let (pool, mut file) = (shielded_pair(), File::new(1, 12 * MIB));
        (file.honours_ranges, file.advertises_ranges) = (false, advertises_ranges);
        let gate = file.pause_at(1000);
        file.put_on(&pool.origin);
        let whole = starts_whole.then(|| pool["a"].request("GET", File::PATH).send().head());
        let seeks = [("a", 11), ("b", 5), ("home", 8), ("b", 2)].map(|(node, mib)| {
            let range = mib * MIB..mib * MIB + 999;
            (File::request(&pool[node], &range).send().head(), range)
        });

        gate.open();
        whole.into_iter().for_each(|whole| file.assert_is(&whole.finish()));
        for (seek, range) in seeks {
            assert!(seek.finish().body == file.bytes[range]);
        }
        // An origin that has promised ranges is asked for one, and that response is closed at once.
        let requests = 1 + usize::from(advertises_ranges && starts_whole);
        assert_eq!(pool.origin.count(File::PATH), requests, "{advertises_ranges} {starts_whole}");
    }
}

#[test]
fn a_file_with_no_validator_is_read_once_from_its_start_however_long_that_takes() {
    let (pool, mut file) = (shielded_pair(), File::new(1, 12 * MIB));
    (file.tag, file.cache_control) = (None, "max-age=2");
    let gate = file.pause_at(1000);
    file.put_on(&pool.origin);
    let first = File::request(&pool["a"], &(9 * MIB..10 * MIB)).send().head();
    until("the copy is older than its lifetime", || {
        let age = pool["a"].request("HEAD", File::PATH).fetch().header("Age").unwrap().parse();
        age.is_ok_and(|age: u32| age > 2)
    });
    let late = pool["b"].request("GET", File::PATH).send().head();

    gate.open();
    assert!(first.finish().body == file.bytes[9 * MIB..10 * MIB]);
    file.assert_is(&late.finish());
    // The first range showed that there is no validator, and was closed.
    assert_eq!(file.sent(), [9 * MIB..10 * MIB, 0..12 * MIB]);
}

#[test]
fn a_file_larger_than_the_cache_keeps_its_popular_parts_and_leaves_other_files_alone() {
    for limits in ["cache: 4MiB, disk: 16MiB", "cache: 24MiB, disk: 0"] {
        let pool = Pool::plan().proxies("a").node("a", limits).start();
        let file = file_on(&pool, 64 * MIB);
        pool.origin.on("/other", Reply::fresh(vec![b'~'; 2 * MIB]));
        let popular = 2 * MIB..4 * MIB;
        pool["a"].get("/other");
        (0..2).for_each(|_| drop(file.read(&pool["a"], popular.clone())));

        // One download, of which the first half comes in ranges that are smaller than a part.
        for start in (0..32 * MIB).step_by(ALIGNMENT / 2) {
            file.read(&pool["a"], start..start + ALIGNMENT / 2);
        }
        file.read(&pool["a"], 32 * MIB..64 * MIB);
        file.read(&pool["a"], popular);
        assert_eq!(file.bytes_sent(), 64 * MIB, "{limits}");
        assert!(pool["a"].has_fresh_copy("/other"), "{limits}");
    }
}

#[test]
fn a_plain_get_of_a_file_larger_than_the_cache_is_one_fetch_at_its_readers_pace() {
    let limits = "cache: 4MiB, disk: 8MiB";
    let pool =
        Pool::plan().shield("home").proxies("a").node("a", limits).node("home", limits).start();
    let file = file_on(&pool, 48 * MIB);
    file.assert_is(&pool["a"].get(File::PATH));
    assert_eq!(pool.origin.count(File::PATH), 1);
}

#[test]
fn thousands_of_tiny_ranges_do_not_multiply_the_origins_work() {
    const RANGES: usize = 2000;
    let length = 32 * MIB;
    // If the file fits, it is sent once. If not, one cacheful is free, and then 16 KiB for each range.
    for (disk, most) in [(64, length), (4, 5 * MIB + RANGES * (17 << 10))] {
        let pool =
            Pool::plan().proxies("a").node("a", &format!("cache: 2MiB, disk: {disk}MiB")).start();
        let file = file_on(&pool, length);
        for number in 0..RANGES {
            let start = (number * (ALIGNMENT + 1) + ALIGNMENT) % length;
            file.read(&pool["a"], start..start + 1);
        }
        assert!(file.bytes_sent() <= most, "{} bytes with {disk} MiB", file.bytes_sent());
        assert!(pool.origin.count(File::PATH) <= RANGES);
    }
}

#[test]
fn hundreds_of_stalled_ranges_keep_a_node_within_its_memory_and_its_disk() {
    let pool = Pool::plan()
        .proxies("a")
        .node("a", "cache: 8MiB, disk: 32MiB, uplink: 10Gbit/s, threads: 2")
        .start();
    let file = file_on(&pool, 96 * MIB);
    file.read(&pool["a"], 0..4 * MIB);
    let before = pool["a"].peak_memory();

    raise_descriptor_limit();
    let range = |number: usize| number % 90 * MIB..96 * MIB;
    let stalled =
        Vec::from_iter((0..480).map(|n| File::request(&pool["a"], &range(n)).send().head()));
    file.assert_is(&pool["a"].get(File::PATH));
    let growth = pool["a"].peak_memory() - before;
    assert!(
        growth < (8 + 16) * MIB + stalled.len() * (200 << 10),
        "it grew by {} MiB",
        growth / MIB
    );
    assert!(pool["a"].metric("floodway_cache_bytes tier=disk") as usize <= 32 * MIB);
}

#[test]
fn while_the_origin_is_down_the_parts_that_a_node_has_are_served() {
    let pool = Pool::plan().proxies("a b").start();
    let file = file_on(&pool, 20 * MIB);
    file.read(&pool["a"], 8 * MIB..9 * MIB);
    pool.origin.stop();

    file.read(&pool["b"], 8 * MIB..9 * MIB);
    assert!(!pool["a"].has_fresh_copy(File::PATH));
    let missing = File::request(&pool["a"], &(0..9)).fetch();
    assert_eq!(missing.status_and_detail(), (502, "origin-unreachable"));
}

#[test]
fn warming_fills_the_gaps_and_a_purge_drops_every_part() {
    let pool = shielded_pair();
    let file = file_on(&pool, 12 * MIB);
    file.read(&pool["a"], 5 * MIB..6 * MIB);
    let url = format!("http://{}{}", SITE, File::PATH);
    pool.run_ok(&format!("warm {url}"));
    assert_eq!(file.bytes_sent(), 12 * MIB);
    let on_disk = |node: &str| pool[node].metric("floodway_cache_bytes tier=disk") as usize;
    assert_eq!(["a", "b"].map(|node| on_disk(node) / MIB), [12; 2]);

    pool.run_ok(&format!("purge {url}"));
    until("the parts are gone", || {
        ["a", "b", "home"].into_iter().all(|it| on_disk(it) < ALIGNMENT)
    });
}

#[test]
fn a_part_whose_file_is_lost_is_fetched_again() {
    let pool = lone_proxy();
    let file = file_on(&pool, 12 * MIB);
    file.assert_is(&pool["a"].get(File::PATH));
    let parts = std::fs::read_dir(pool.path("state/a/cache")).unwrap().map(|it| it.unwrap().path());
    std::fs::remove_file(parts.min_by_key(|part| part.metadata().unwrap().len()).unwrap()).unwrap();
    file.assert_is(&pool["a"].get(File::PATH));
    assert!(file.bytes_sent() < 16 * MIB);
}
