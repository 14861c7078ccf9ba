//! What a crawl asks the origin for, and what it leaves out.

use super::{add_pages, html, left_out, links, mirror, plan, served, typed, until_mirrored};
use crate::doctor::doctor;
use crate::kit::{Pool, Reply, SITE, noise, until};

#[test]
fn a_crawl_follows_the_sitemap_html_and_css_once_for_the_whole_pool() {
    let pool = plan("mirror: true");
    pool.origin
        .on("/robots.txt", typed("text/plain", format!("Sitemap: https://{SITE}/index.xml")));
    let index = "<sitemapindex><sitemap><loc>/pages.xml</loc></sitemap></sitemapindex>";
    pool.origin.on("/index.xml", typed("text/xml", index));
    pool.origin
        .on("/pages.xml", typed("text/xml", "<urlset><url><loc>/orphan</loc></url></urlset>"));
    let front =
        "<link rel=stylesheet href=css/a.css><a href=moved></a><a href=//elsewhere.test/away></a>";
    pool.origin.on("/", html(front));
    pool.origin.on("/css/a.css", typed("text/css", "p { background: url(../bg.png) }"));
    pool.origin.on("/moved", Reply::status(301).header("Location", "/target?utm_source=x#top"));
    add_pages(&pool, "/bg.png /target /orphan");
    let paths = "/ /css/a.css /bg.png /moved /target /orphan /robots.txt /index.xml /pages.xml";
    pool.start("home a b");

    until_mirrored(&pool, "home a b", 9);
    for path in ["/css/a.css", "/bg.png", "/target", "/orphan"] {
        let [request] = &pool.origin.received(path)[..] else {
            panic!("{path} was asked for again")
        };
        assert_eq!(
            [request.header("Cookie"), request.header("X-Forwarded-For")],
            [None, Some("192.0.0.8")]
        );
    }
    assert_eq!(pool.origin.count("/away"), 0);
    let said = format!("The mirror of {SITE} has 9 URLs in ");
    assert!(pool.run_ok("status").contains(&said) && left_out(&pool).is_empty());
    pool.origin.stop();
    assert_eq!(served(&pool["b"], paths), paths);
}

#[test]
fn what_is_not_public_or_not_allowed_stays_out() {
    let pool = plan("mirror: true, app: wordpress");
    pool.origin.on("/robots.txt", typed("text/plain", "User-agent: *\nDisallow: /closed"));
    let paths = "/closed /wp-admin/ /?s=flood /mine /session /strict /gone";
    pool.origin.on("/", links(paths));
    pool.origin.on("/mine", links("/behind").header("Cache-Control", "private"));
    pool.origin.on("/session", html("hello").header("Set-Cookie", "wordpress_logged_in_1=x"));
    pool.origin.on("/strict", links("/beyond").header("Cache-Control", "must-revalidate"));
    add_pages(&pool, "/closed /wp-admin/ /behind /beyond");
    pool.start("home a b");

    until_mirrored(&pool, "home a b", 3);
    assert_eq!(
        left_out(&pool),
        "must-revalidate=1 robots=1 rule=2 broken=1 private=1 set-cookie=1"
    );
    assert_eq!(["/closed", "/wp-admin/", "/behind"].map(|path| pool.origin.count(path)), [0; 3]);
    assert!(pool.origin.received("/").iter().all(|request| request.target() == "/"));
    assert!(!pool.run_ok("status").contains("spends"), "a crawl is no cause for advice");
    doctor(&pool)
        .expect("ok …The mirror of … has 3 URLs in … on a, b, home")
        .expect("skip …leaves out 1 URL not cached (`private`): …/mine");
    pool.origin.stop();
    assert_eq!(
        served(&pool["a"], &format!("{} /beyond", paths.replace(" /?s=flood", ""))),
        "/beyond"
    );
}

#[test]
fn a_calendar_ends_and_a_file_that_is_too_large_takes_no_room_from_pages() {
    let pool = plan("mirror: {limit: 1MiB}");
    pool.origin.on("/", links("/film.mp4 /calendar?month=0 /plan.pdf"));
    pool.origin.on_each("/calendar", |request| {
        let month: u32 = request.target().split('=').nth(1).unwrap().parse().unwrap();
        links(&format!("/calendar?month={}", month + 1))
    });
    add_pages(&pool, "/plan.pdf");
    pool.origin.on("/film.mp4", typed("video/mp4", noise(1, 1_000_000)));
    pool.start("home a b");

    until_mirrored(&pool, "a", 1 + 30 + 1);
    assert_eq!(left_out(&pool), "limit=1 too-deep=1");
    assert!(pool.run_ok("status").contains("leaves out 1 URL beyond `mirror.limit`"));
}

#[test]
fn later_crawls_are_conditional() {
    let pool = plan("mirror: {every: 1s}");
    pool.origin.on("/", links("/page"));
    pool.origin.on_each("/page", |request| match request.header("If-None-Match") {
        Some("\"1\"") => Reply::status(304),
        _ => html("page").header("ETag", "\"1\""),
    });
    pool.start("home a b");
    until("three crawls", || pool.origin.count("/page") >= 3);
    assert!(
        pool.origin.received("/page")[1..].iter().all(|it| it.header("If-None-Match").is_some())
    );
}

#[test]
fn a_page_that_failed_is_read_long_before_the_next_crawl() {
    let pool = plan("mirror: true");
    pool.origin.on("/", links("/page"));
    pool.origin.on("/page", Reply::status(500));
    pool.start("home a b");
    until_mirrored(&pool, "a", 1);
    assert_eq!(left_out(&pool), "failed=1");
    add_pages(&pool, "/page");
    until_mirrored(&pool, "a b", 2);
}

#[test]
fn without_a_shield_one_proxy_crawls_and_another_takes_over() {
    let pool = Pool::plan().proxies("a b").site("mirror: {every: 2s}").write();
    pool.origin.on("/", links("/page"));
    add_pages(&pool, "/page /new");
    pool.start("a b");
    until("a crawl", || mirror(&pool)["age_seconds"].is_u64());
    let (crawler, other) =
        if pool["a"].times_logged("the mirror has") > 0 { ("a", "b") } else { ("b", "a") };
    assert_eq!(pool[other].times_logged("the mirror has"), 0);

    pool.kill(crawler);
    pool.origin.on("/page", links("/new"));
    pool.run_ok(&format!("purge http://{SITE}/page"));
    until("a request for the new page", || pool.origin.count("/new") > 0);
}

#[test]
fn a_site_that_robots_txt_closes_is_a_concern() {
    let pool = plan("mirror: true");
    pool.origin.on("/robots.txt", typed("text/plain", "User-agent: *\nDisallow: /"));
    pool.start("home a b");
    let concern = "lacks the front page, and leaves out 1 URL disallowed by robots.txt";
    until("the concern", || pool.run_ok("status").contains(concern));
    doctor(&pool).expect(&format!("FAIL …{concern}…Fix: …`User-agent: Floodway`"));
}
