//! What visitors get from the mirror while the origin is away.

use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;
use rustix::process::Signal;

use super::{SHORT_LIVED, html, links, plan, served, typed, until_mirrored};
use crate::kit::{File, Gate, Pool, Reply, noise, until};

#[test]
fn one_restarted_proxy_serves_the_whole_site() {
    let (pool, film) = (plan("mirror: true, handover: off"), File::new(1, 9 << 20));
    film.put_on(&pool.origin);
    pool.origin.on(
        "/",
        html(&format!("<img src=/map.png><video src={}></video><a href=/page></a>", File::PATH)),
    );
    pool.origin.on("/map.png", typed("image/png", noise(2, 200_000)));
    pool.origin.on("/page", html("shelters"));
    pool.start("home a b");
    until_mirrored(&pool, "a b", 4);
    assert_eq!(film.bytes_sent(), 9 << 20);

    pool.origin.stop();
    pool["b"].signal(Signal::INT);
    pool["b"].wait_for_exit();
    pool.kill("home a");
    pool.start("b");
    let page = pool["b"].get("/page");
    assert_eq!((page.text(), page.status_and_detail()), ("shelters", (200, "origin-failing")));
    assert!(pool["b"].get("/map.png").body == noise(2, 200_000));
    film.assert_is(&pool["b"].get(File::PATH));
    film.read(&pool["b"], 5_000_000..5_000_100);
}

#[test]
fn every_visitor_can_read_the_one_variant_that_is_mirrored() {
    let (pool, text) = (plan("mirror: true"), "The school is open as a shelter. ".repeat(100));
    let mut gzip = GzEncoder::new(Vec::new(), Compression::fast());
    gzip.write_all(text.as_bytes()).unwrap();
    let gzip = gzip.finish().unwrap();
    let page = typed("text/html", gzip.clone()).header("Content-Encoding", "gzip");
    pool.origin
        .on("/", page.header("Vary", "Accept-Encoding, Accept-Language, User-Agent, Cookie"));
    pool.start("home a b");
    until_mirrored(&pool, "a", 1);
    pool.origin.stop();

    let request = || pool["a"].request("GET", "/").header("Accept-Language", "de");
    assert!(request().header("Accept-Encoding", "gzip").fetch().body == gzip);
    let plain = request().fetch();
    assert_eq!((plain.text(), plain.header("Content-Encoding")), (&*text, None));
    let with_cookie = request().header("Cookie", "banner=seen").fetch();
    assert_eq!(with_cookie.status_and_detail(), (200, "public-copy"));
    assert_eq!(request().header("Authorization", "Basic eDp5").fetch().status, 502);
}

#[test]
fn the_origins_own_limit_on_a_stale_copy_holds() {
    let pool = plan("mirror: true");
    pool.origin.on("/", links("/within /beyond"));
    for (path, age) in [("/within", "100"), ("/beyond", "900")] {
        pool.origin.on(
            path,
            Reply::ok("page")
                .header("Cache-Control", "max-age=1, stale-if-error=600")
                .header("Age", age),
        );
    }
    pool.start("home a b");
    until_mirrored(&pool, "home", 3);
    pool.origin.stop();
    assert_eq!(served(&pool["home"], "/within /beyond"), "/within");
}

#[test]
fn an_origin_that_hangs_is_covered_too_and_is_used_again_once_it_answers() {
    let (pool, gate) = (plan("mirror: true"), Gate::closed());
    pool.origin.on("/", links("/1 /2"));
    ["/1", "/2"].into_iter().for_each(|path| pool.origin.on(path, html("old")));
    pool.start("home a b");
    until_mirrored(&pool, "a", 3);

    ["/1", "/2"].into_iter().for_each(|path| pool.origin.on(path, html("new").held_at(&gate)));
    assert_eq!([pool["a"].get("/1").text(), pool["a"].get("/2").text()], ["old"; 2]);
    gate.open();
    until("the new page", || pool["a"].get("/2").text() == "new");
}

#[test]
fn a_crowd_that_fills_the_disk_evicts_no_mirrored_page() {
    let pool = Pool::plan().proxies("a").node("a", "cache: 2MiB, disk: 2MiB");
    let pool = pool.site(SHORT_LIVED).site("mirror: true").write();
    pool.origin.on("/small", typed("image/png", "png"));
    pool.origin.on("/", html("<img src=/small><img src=/large>"));
    pool.origin.on("/large", typed("image/png", noise(1, 300_000)));
    pool.origin.on("/other", Reply::fresh(noise(2, 100_000)));
    pool.start("a");
    until_mirrored(&pool, "a", 3);

    let mut number = 0;
    until("many evictions from disk", || {
        number += 1;
        (0..2).for_each(|_| drop(pool["a"].get(&format!("/other?{number}"))));
        pool["a"].metric("floodway_cache_evictions_total tier=disk") > 20.0
    });
    pool.origin.stop();
    assert_eq!(served(&pool["a"], "/ /small /large"), "/ /small /large");
}
