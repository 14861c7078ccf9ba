//! Large files: on disk while there is room, and streamed through when there is not.

use std::fs;
use std::path::Path;

use super::{MIB, assert_same, numbered_text};
use crate::kit::{Gate, Pool, Reply, until};

fn proxy_with(limits: &str) -> Pool {
    Pool::plan().proxies("a").node("a", limits).start()
}

fn bytes_on_disk(pool: &Pool) -> usize {
    fn bytes_in(path: &Path) -> usize {
        match fs::read_dir(path) {
            Ok(files) => files.flatten().map(|file| bytes_in(&file.path())).sum(),
            Err(_) => path.metadata().map_or(0, |file| file.len() as usize),
        }
    }
    bytes_in(&pool.path("state/a/cache"))
}

#[test]
fn a_file_larger_than_memory_is_kept_on_disk() {
    let (pool, file) = (proxy_with("cache: 1MiB, disk: 32MiB"), numbered_text(3 * MIB));
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        pool.origin.on(path, Reply::fresh(&*file).chunked(chunked));
        (0..2).for_each(|_| assert_same(pool["a"].get(path).text(), &file));
        let part = pool["a"].request("GET", path).header("Range", "bytes=1000000-2999999").fetch();
        assert_same(str::from_utf8(&part.body).unwrap(), &file[1_000_000..3_000_000]);
        assert_eq!(pool.origin.count(path), 1);
    }
    until("the files are on disk once", || bytes_on_disk(&pool) / MIB == 6);
    assert_eq!(pool["a"].metric("floodway_cache_bytes tier=disk") as usize / MIB, 6);
}

#[test]
fn a_full_disk_tier_gives_up_the_file_that_was_used_longest_ago() {
    let (pool, file) = (proxy_with("cache: 1MiB, disk: 7MiB"), numbered_text(2 * MIB));
    pool.origin.on("/file", Reply::fresh(&*file));
    let is_hit = |name| {
        let response = pool["a"].get(&format!("/file?{name}"));
        assert_same(response.text(), &file);
        response.cache("hit").is_some()
    };

    let visits = ["favourite", "forgotten", "third", "favourite", "fourth"];
    assert_eq!(visits.map(is_hit), [false, false, false, true, false]);
    until("the disk is within its limit", || bytes_on_disk(&pool) <= 7 * MIB);
    assert_eq!(pool["a"].metric("floodway_cache_evictions_total tier=disk"), 1.0);
    assert_eq!(["favourite", "third", "forgotten"].map(is_hit), [true, true, false]);
}

#[test]
fn a_file_too_large_to_keep_streams_through_to_fast_and_slow_readers_alike() {
    let file = numbered_text(12 * MIB);
    for limits in ["cache: 2MiB, disk: 0", "cache: 2MiB, disk: 4MiB"] {
        let pool = proxy_with(limits);
        for (path, chunked) in [("/sized", false), ("/chunked", true)] {
            let (gate, (start, rest)) = (Gate::closed(), file.split_at(1000));
            let reply = Reply::fresh(start).then_wait_at(&gate).then(rest);
            pool.origin.on(path, reply.chunked(chunked));
            let [mut slow, fast] = [(); 2].map(|()| pool["a"].request("GET", path).send().head());
            slow.expect(start);

            // One reads to the end while the other reads nothing.
            gate.open();
            assert_same(fast.finish().text(), &file);
            assert_same(slow.finish().text(), &file);

            let later = pool["a"].get(path);
            assert_eq!(later.status_and_detail(), (200, "too-large"), "{path} with {limits}");
            assert_same(later.text(), &file);
        }
    }
}

#[test]
fn a_file_too_large_for_any_node_streams_through_another_proxy_and_the_shield() {
    let plan = Pool::plan().shield("home").proxies("a b");
    let limits = "cache: 2MiB, disk: 0";
    let pool = plan.node("home", limits).node("a", limits).node("b", limits).start();
    let file = numbered_text(6 * MIB);
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        let (gate, (start, rest)) = (Gate::closed(), file.split_at(1000));
        pool.origin.on(path, Reply::fresh(start).then_wait_at(&gate).then(rest).chunked(chunked));
        let readers = ["a", "b", "home"].map(|node| pool[node].request("GET", path).send().head());

        gate.open();
        readers.into_iter().for_each(|reader| assert_same(reader.finish().text(), &file));
    }
}

#[test]
fn memory_does_not_follow_the_size_of_a_file_or_the_slowness_of_its_readers() {
    let file = numbered_text(96 * MIB);
    for (limits, chunked) in [("cache: 2MiB, disk: 0", true), ("cache: 2MiB, disk: 1GiB", false)] {
        let pool = proxy_with(&format!("{limits}, threads: 2"));
        pool.origin.on("/image", Reply::fresh(&*file).chunked(chunked));
        pool["a"].get("/");
        let before = pool["a"].peak_memory();

        let stalled = [(); 2].map(|()| pool["a"].request("GET", "/image").send().head());
        assert_same(pool["a"].get("/image").text(), &file);
        let growth = pool["a"].peak_memory() - before;
        // Each thread that allocates may take some huge pages, whatever the size of the file.
        assert!(growth < 64 * MIB, "it grew by {} MiB with {limits}", growth / MIB);
        drop(stalled);
    }
}

#[test]
fn large_files_pass_through_while_the_disk_cannot_be_written() {
    let (pool, file) = (proxy_with("cache: 1MiB, disk: 32MiB"), numbered_text(3 * MIB));
    pool.origin.on("/file", Reply::fresh(&*file));
    let folder = pool.path("state/a/cache");
    let fetches_for_two = |target| {
        let before = pool.origin.count("/file");
        (0..2).for_each(|_| assert_same(pool["a"].get(target).text(), &file));
        pool.origin.count("/file") - before
    };

    // Permissions would not stop root, but a file in the folder's place stops anyone.
    fs::remove_dir(&folder).unwrap();
    fs::write(&folder, "").unwrap();
    assert_eq!(fetches_for_two("/file?during"), 2);
    pool["a"].until_logged("cannot write to");

    fs::remove_file(&folder).unwrap();
    assert_eq!(fetches_for_two("/file?after"), 1);
}

#[test]
fn a_disk_that_fills_in_mid_body_costs_the_visitor_nothing() {
    let pool = Pool::plan().proxies("a").node("a", "cache: 1MiB, disk: 32MiB").write();
    // Writes fail past 1,000 blocks of a file.
    pool["a"].start_after("trap '' XFSZ && ulimit -f 1000");
    let file = numbered_text(3 * MIB);
    for (path, chunked) in [("/sized", false), ("/chunked", true)] {
        pool.origin.on(path, Reply::fresh(&*file).chunked(chunked));
        (0..2).for_each(|_| assert_same(pool["a"].get(path).text(), &file));
        assert_eq!(pool.origin.count(path), 2);
    }
    until("the unfinished files are gone", || bytes_on_disk(&pool) == 0);
}

#[test]
fn a_large_file_that_is_cut_short_leaves_nothing_on_disk() {
    let (pool, file) = (proxy_with("cache: 1MiB, disk: 32MiB"), numbered_text(3 * MIB));
    let (gate, (start, rest)) = (Gate::closed(), file.split_at(MIB));
    pool.origin.on("/file", Reply::fresh(start).then_wait_at(&gate).then_hang_up().then(rest));
    let visitor = pool["a"].request("GET", "/file").send().head();
    until("the start is on disk", || bytes_on_disk(&pool) == MIB);

    gate.open();
    assert!(visitor.try_finish().is_err(), "a third of a file passed for a whole one");
    until("the unfinished file is gone", || bytes_on_disk(&pool) == 0);
    pool.origin.on("/file", Reply::fresh(&*file));
    assert_same(pool["a"].get("/file").text(), &file);
}
