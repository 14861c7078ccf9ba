//! `uplink` and `slots`, and the queue length that comes of them.

use std::thread;
use std::time::{Duration, Instant};

use crate::kit::{
    Authority, Browser, BusyProxy, File, HEAVY, LARGE, Pool, Reply, SITE, until_eq, until_queue_is,
};

#[test]
fn downloads_together_leave_no_faster_than_the_uplink_with_or_without_a_stated_length() {
    let pool = Pool::plan().proxies("a").node("a", "uplink: 2MB/s").start();
    let film = vec![b'~'; 500_000];
    pool.origin.on("/film", Reply::fresh(film.clone()));
    pool.origin.on("/feed", Reply::ok(film).header("Cache-Control", "private").chunked(true));

    let began = Instant::now();
    thread::scope(|scope| {
        for path in ["/film", "/film", "/feed", "/feed"] {
            scope.spawn(|| assert_eq!(pool["a"].get(path).text().len(), 500_000));
        }
    });
    // A busy machine can only make it longer. The start of a feed goes unpaced.
    assert!(began.elapsed() > Duration::from_millis(900), "2 MB took {:?}", began.elapsed());
}

#[test]
fn a_large_response_waits_for_a_slot_and_a_small_one_never_does() {
    let pool = Pool::plan().proxies("a").node("a", "slots: 1").start();
    pool.origin.on("/small", Reply::fresh(vec![b'~'; LARGE - 1]));
    let busy = BusyProxy::start(&pool, "a", 2);

    assert_eq!(pool["a"].get("/small").text().len(), LARGE - 1);
    assert_eq!(pool["a"].request("HEAD", "/long-page").fetch().status, 200);
    let part = pool["a"].request("GET", "/long-page").header("Range", "bytes=0-99");
    assert_eq!(part.fetch().status, 206);

    busy.clear();
    until_queue_is(&pool["a"], 0);
}

#[test]
fn the_whole_pool_sees_a_proxys_load_rise_and_fall_with_its_queue() {
    let pool = Pool::plan().dns("ns").proxies("a").node("a", "slots: 1").start();
    let until_load_is = |wanted| {
        for node in pool.nodes() {
            until_eq("a's load", || node.status()["nodes"]["a"]["load"].clone(), wanted);
        }
    };
    let busy = BusyProxy::start(&pool, "a", HEAVY - 2);
    until_load_is("light");

    let visit = || pool["a"].request("GET", "/long-page").send();
    let third = visit();
    until_load_is("normal");
    let fourth = visit();
    until_load_is("heavy");

    drop((third, fourth));
    until_load_is("light");
    busy.clear();
}

#[test]
fn responses_that_wait_for_the_uplink_are_in_the_queue_until_their_visitors_leave() {
    let pool = Pool::plan().proxies("a").node("a", "uplink: 8kB/s").start();
    pool.origin.on("/photo", Reply::large("image/jpeg"));

    let visitors = [(); 5].map(|()| pool["a"].request("GET", "/photo").send().head());
    until_queue_is(&pool["a"], 5);
    assert_eq!(pool["a"].get("/").text(), "the front page");

    drop(visitors);
    until_queue_is(&pool["a"], 0);
}

#[test]
fn responses_that_wait_for_slow_visitors_are_not_in_the_queue() {
    let pool = Pool::plan().proxies("a").node("a", "uplink: 100MB/s").start();
    // More than the sockets between can hold.
    let size = 32 << 20;
    pool.origin.on("/film", Reply::fresh(vec![b'~'; size]));
    pool["a"].get("/film");

    let [resumed, _stalled @ ..] =
        [(); 5].map(|()| pool["a"].request("GET", "/film").send().head());
    until_queue_is(&pool["a"], 0);
    assert_eq!(resumed.finish().body.len(), size);
}

#[test]
fn a_slow_visitor_gives_its_slot_back_wherever_the_file_is() {
    for keys in ["uplink: 100MB/s", "disk: 0", "disk: 1GB"] {
        let pool = Pool::plan().proxies("a").node("a", &format!("slots: 1, {keys}")).start();
        let file = File::new(1, 32 << 20);
        file.put_on(&pool.origin);
        pool["a"].get(File::PATH);

        let stalled = [(); 8].map(|()| pool["a"].request("GET", File::PATH).send().head());
        file.assert_is(&pool["a"].get(File::PATH));
        drop(stalled);
    }
}

#[test]
fn stalled_visitors_take_little_of_the_uplink() {
    let pool = Pool::plan().proxies("a").node("a", "uplink: 100MB/s").start();
    File::new(1, 32 << 20).put_on(&pool.origin);
    let stalled = [(); 10].map(|()| pool["a"].request("GET", File::PATH).send().head());
    pool["a"].get(File::PATH);

    // Each has its own receive buffer full, and the rest of one piece waiting.
    let sent = pool["a"].metric("floodway_http_sent_bytes_total") as usize - (32 << 20);
    assert!(sent < stalled.len() << 20, "they took {sent} bytes");
}

#[test]
fn a_connection_takes_one_slot_however_many_streams_it_opens() {
    let plan = Pool::plan().proxies("a").node("a", "slots: 2, uplink: 500kB/s");
    let pool = plan.site("tls: {cert: site.crt, key: site.key}").write();
    let authority = Authority::new();
    authority.certify(&pool, SITE, "site");
    pool.start("a");
    File::new(1, 64 << 20).put_on(&pool.origin);
    pool.origin.on("/photo", Reply::large("image/jpeg"));

    let browser = Browser::connect(&pool["a"], &authority, SITE);
    let _streams = [(); 5].map(|()| browser.send("GET", File::PATH, &[], ""));
    until_queue_is(&pool["a"], 5);
    assert_eq!(pool["a"].get("/photo").text().len(), LARGE);
}

#[test]
fn a_page_does_not_wait_for_a_downloads_slot_and_another_download_does() {
    let pool = Pool::plan().proxies("a").node("a", "slots: 1, uplink: 500kB/s").start();
    File::new(1, 64 << 20).put_on(&pool.origin);
    pool.origin.on("/page", Reply::large("text/html"));
    pool.origin.on("/photo", Reply::large("image/jpeg"));
    let download = pool["a"].request("GET", File::PATH).send().head();
    let photo = pool["a"].request("GET", "/photo").send();
    until_queue_is(&pool["a"], 2);

    assert_eq!(pool["a"].get("/page").text().len(), LARGE);
    until_queue_is(&pool["a"], 2);
    drop(download);
    assert_eq!(photo.finish().text().len(), LARGE);
}
