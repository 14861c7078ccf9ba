//! The mirror follows the site, and keeps what it has while the origin fails.

use std::fs;

use super::{add_pages, html, links, plan, served, typed, until_mirrored};
use crate::kit::{File, Gate, ReceivedRequest, Reply, SITE, until, until_eq};

#[test]
fn a_page_leaves_when_it_is_deleted_or_turns_private() {
    let pool = plan("mirror: {every: 1s}");
    let paths = "/deleted /private /forbidden /failing /kept";
    pool.origin.on("/", links(paths));
    add_pages(&pool, paths);
    pool.start("home a b");
    until_mirrored(&pool, "a b", 6);

    pool.origin.on("/deleted", Reply::status(410));
    pool.origin.on("/private", html("mine").header("Cache-Control", "private"));
    pool.origin.on("/forbidden", Reply::status(403));
    pool.origin.on("/failing", Reply::status(500));
    until_mirrored(&pool, "home a b", 3);
    pool.origin.stop();
    pool.nodes().for_each(|node| assert_eq!(served(node, paths), "/failing /kept"));
}

#[test]
fn a_purged_page_leaves_at_once_even_with_the_origin_and_a_node_away() {
    let pool = plan("mirror: true");
    pool.origin.on("/", links("/wrong /drafts/1 /kept"));
    add_pages(&pool, "/wrong /drafts/1 /kept");
    pool.start("home a b");
    until_mirrored(&pool, "home a b", 4);
    pool.origin.stop();
    pool.kill("b");
    until_eq("whom a sees", || pool["a"].sees(), "a home");
    pool.run_ok(&format!("purge http://{SITE}/wrong"));
    pool.run_ok(&format!("purge --prefix http://{SITE}/drafts/"));

    pool.start("b");
    pool.nodes().for_each(|node| assert_eq!(served(node, "/wrong /drafts/1 /kept"), "/kept"));
    until_mirrored(&pool, "home a b", 2);
}

#[test]
fn a_purged_page_comes_back_through_a_visitor_while_the_crawler_waits() {
    let (pool, gate) = (plan("mirror: true"), Gate::closed());
    pool.origin.on("/", links("/slow /news"));
    add_pages(&pool, "/slow /news");
    pool.start("home a b");
    until_mirrored(&pool, "home a b", 3);
    pool.origin.on("/slow", html("slow").held_at(&gate));
    pool.run_ok(&format!("purge http://{SITE}/slow"));
    until("the crawler waits", || pool.origin.count("/slow") == 2);

    pool.origin.on("/news", html("corrected"));
    pool.run_ok(&format!("purge http://{SITE}/news"));
    until_mirrored(&pool, "home a b", 1);
    assert_eq!(pool["a"].get("/news").text(), "corrected");
    until_mirrored(&pool, "home a b", 2);
    assert_eq!(pool.origin.count("/news"), 2);
    pool.origin.stop();
    pool.kill("home a");
    assert_eq!(pool["b"].get("/news").text(), "corrected");
}

#[test]
fn an_edit_reaches_every_mirror_without_waiting_for_the_next_crawl() {
    let pool = plan("mirror: true");
    pool.origin.on("/", links("/news"));
    pool.origin.on("/news", html("calm"));
    add_pages(&pool, "/news/0 /news/1 /news/2");
    pool.start("home a b");
    until_mirrored(&pool, "a b", 2);

    let purges = [
        format!("--soft http://{SITE}/news"),
        format!("--soft --site {SITE}"),
        format!("http://{SITE}/news"),
    ];
    let mut linked = String::new();
    for (number, purge) in purges.iter().enumerate() {
        linked += &format!(" /news/{number}");
        pool.origin.on("/news", links(linked.trim()));
        pool.run_ok(&format!("purge {purge}"));
        until_mirrored(&pool, "b", 3 + number);
    }
    pool.origin.stop();
    pool.kill("home a");
    assert!(pool["b"].get("/news").text().contains("/news/2"));
}

#[test]
fn the_pages_that_quote_a_deleted_page_are_read_again_and_no_others() {
    let pool = plan("mirror: true");
    pool.origin.on("/", links("/archive /other"));
    pool.origin.on("/archive", links("/rumour"));
    add_pages(&pool, "/rumour /other /correction");
    pool.start("home a b");
    until_mirrored(&pool, "a", 4);
    pool.origin.on("/rumour", Reply::status(404));
    pool.origin.on("/archive", links("/correction"));
    pool.run_ok(&format!("purge --soft http://{SITE}/rumour"));
    until("the new archive is read", || pool.origin.count("/correction") > 0);
    // Once in the first crawl, and perhaps to see that the site is still there.
    assert!(pool.origin.count("/other") <= 2);
}

#[test]
fn a_shield_with_an_empty_disk_takes_the_mirror_back_and_removes_nothing() {
    let pool = plan("mirror: {every: 1s}");
    pool.origin.on("/", links("/1 /2"));
    add_pages(&pool, "/1 /2");
    pool.start("home a b");
    until_mirrored(&pool, "a b", 3);
    pool.origin.stop();
    pool.kill("home a");
    for node in ["home", "a"] {
        fs::remove_dir_all(pool.path(&format!("state/{node}"))).unwrap();
    }

    pool.start("home a");
    until_mirrored(&pool, "home a b", 3);
    until("the concern", || pool.run_ok("status").contains("cannot be renewed"));
    pool.kill("home b");
    assert_eq!(served(&pool["a"], "/ /1 /2"), "/ /1 /2");
}

#[test]
fn a_server_that_has_lost_the_site_takes_nothing_from_the_mirror() {
    let (pool, paths) = (plan("mirror: {every: 1s}"), "/1 /2 /3 /4 /5");
    pool.origin.on("/", links(paths));
    add_pages(&pool, paths);
    pool.start("home a b");
    until_mirrored(&pool, "a", 6);
    let is_crawl = |it: &&ReceivedRequest| it.header("User-Agent") == Some("Floodway (mirror)");
    let crawls = || pool.origin.received("/").iter().filter(is_crawl).count();
    let parked = Reply::status(302).header("Location", "http://host.example/suspended");
    for answer in [Reply::status(404), Reply::status(403), parked, html("Welcome to nginx!")] {
        // It begins with a crawl. Of a welcome page that began later, the first would be believed.
        let gate = Gate::closed();
        pool.origin.on("/", answer.clone().held_at(&gate));
        let before = crawls();
        until("a crawl begins", || crawls() > before);
        paths.split(' ').for_each(|path| pool.origin.on(path, answer.clone()));
        gate.open();
        until("two more crawls", || crawls() > before + 2);
        until("the concern", || pool.run_ok("status").contains("as if it had lost the site"));
    }
    assert_eq!(pool["a"].get("/1").text(), "Welcome to nginx!");
    pool.origin.stop();
    for path in paths.split(' ') {
        until_eq(path, || pool["a"].get(path).text().to_owned(), format!("the page {path}"));
    }
}

#[test]
fn nor_does_one_that_forbids_caching_or_crawling() {
    let (pool, paths) = (plan("mirror: {every: 1s}"), "/ /1 /2 /3 /4 /5");
    add_pages(&pool, paths);
    pool.origin.on("/", links(paths));
    pool.start("home a b");
    until_mirrored(&pool, "a", 6);
    let installer = Reply::status(302).header("Location", "/wp-admin/install.php");
    let answers = [installer.clone(), installer, Reply::status(404), Reply::ok("Suspended")];
    let directives = ["no-cache, must-revalidate", "no-store, private", "private", "no-store"];
    for (answer, directives) in answers.into_iter().zip(directives) {
        let (answer, gate) = (answer.header("Cache-Control", directives), Gate::closed());
        let before = pool.origin.count("/robots.txt");
        pool.origin.on(
            "/robots.txt",
            Reply::status(404).header("Cache-Control", "no-store").held_at(&gate),
        );
        until("a crawl begins", || pool.origin.count("/robots.txt") > before);
        paths.split(' ').for_each(|path| pool.origin.on(path, answer.clone()));
        gate.open();
        if directives != "no-store" {
            until("a visitor gets that answer", || pool["a"].get("/1").status > 200);
        }
        until("two more crawls", || pool.origin.count("/robots.txt") > before + 5);
        until("the concern", || pool.run_ok("status").contains("as if it had lost the site"));
    }
    pool.origin.on("/robots.txt", typed("text/plain", "User-agent: *\nDisallow: /"));
    until("the concern", || pool.run_ok("status").contains("robots.txt now disallows http://"));
    pool.origin.stop();
    pool.nodes().for_each(|node| assert_eq!(served(node, paths), paths));
}

#[test]
fn a_page_that_now_leads_to_signing_in_leaves_once_a_visitor_has_seen_that() {
    let (pool, paths) = (plan("mirror: true"), "/closed /kept");
    pool.origin.on("/", links(paths));
    add_pages(&pool, paths);
    pool.start("home a b");
    until_mirrored(&pool, "a b", 3);
    let sign_in = Reply::status(302).header("Location", "/sign-in");
    pool.origin.on("/closed", sign_in.header("Cache-Control", "no-store"));
    assert_eq!(pool["a"].get("/closed").status, 302);
    until_mirrored(&pool, "home a b", 2);
    pool.origin.stop();
    pool.nodes().for_each(|node| assert_eq!(served(node, paths), "/kept"));
}

#[test]
fn most_of_a_site_can_close_and_an_unlinked_page_leaves_in_the_end() {
    let pool = plan("mirror: {every: 1s}");
    let closing = Vec::from_iter((0..22).map(|n| format!("/closing/{n}"))).join(" ");
    pool.origin.on("/", links(&format!("{closing} /unlinked /kept")));
    add_pages(&pool, &format!("{closing} /unlinked /kept"));
    pool.start("home a b");
    until_mirrored(&pool, "a", 25);
    closing.split(' ').for_each(|path| pool.origin.on(path, Reply::status(403)));
    pool.origin.on("/", links("/kept"));
    until_mirrored(&pool, "a", 3);
    until("twelve more crawls", || pool.origin.count("/unlinked") > 14);
    until_mirrored(&pool, "a", 2);
}

#[test]
fn one_visitors_variant_takes_a_page_out_only_if_the_mirrors_own_has_gone_too() {
    let pool = plan("mirror: true");
    let by_language = |others: Reply, own: Reply| {
        move |request: &ReceivedRequest| {
            let reply = if request.header("Accept-Language").is_some() { &others } else { &own };
            reply.clone().header("Vary", "Accept-Language")
        }
    };
    let private = || html("mine").header("Cache-Control", "private");
    pool.origin.on("/", links("/untranslated /closed"));
    pool.origin.on_each("/untranslated", by_language(Reply::status(404), html("page")));
    pool.origin.on_each("/closed", by_language(html("Seite"), html("page")));
    pool.start("home a b");
    until_mirrored(&pool, "a b", 3);

    let in_german = |path| pool["a"].request("GET", path).header("Accept-Language", "de").fetch();
    assert_eq!([in_german("/untranslated").status, in_german("/closed").status], [404, 200]);
    pool.origin.on_each("/closed", by_language(private(), private()));
    assert_eq!(in_german("/closed").text(), "mine");
    until_mirrored(&pool, "home a b", 2);
    pool.origin.stop();
    pool.nodes()
        .for_each(|node| assert_eq!(served(node, "/untranslated /closed"), "/untranslated"));
}

#[test]
fn a_file_stays_until_its_new_version_is_complete() {
    let (pool, old, mut new) =
        (plan("mirror: true, handover: off"), File::new(1, 9 << 20), File::new(2, 9 << 20));
    old.put_on(&pool.origin);
    pool.origin.on("/", links(File::PATH));
    pool.start("home a b");
    until_mirrored(&pool, "home a", 2);
    let _never = new.pause_at(8 << 20);
    new.put_on(&pool.origin);
    pool.run_ok(&format!("purge --soft http://{SITE}{}", File::PATH));
    until("most of the new version", || {
        pool["home"].metric("floodway_cache_bytes tier=disk") > f64::from(16 << 20)
    });
    pool.origin.stop();
    pool.kill("home");
    old.assert_is(&pool["a"].get(File::PATH));
}

#[test]
fn a_reload_turns_the_mirror_on_and_off() {
    let pool = plan("mirror: false");
    pool.origin.on("/", links("/page"));
    pool.origin.on("/page", html("page"));
    pool.start("home a");
    pool.edit("mirror: false", "mirror: true");
    pool.each("home a").for_each(|node| drop(node.reload()));
    until_mirrored(&pool, "a", 2);
    pool.origin.stop();
    assert_eq!(served(&pool["a"], "/page"), "/page");

    pool.edit("mirror: true", "mirror: false");
    pool.each("home a").for_each(|node| drop(node.reload()));
    until_eq("what is served", || served(&pool["a"], "/page"), "");
    assert!(!pool.path(&format!("state/a/cache/mirrors/{SITE}")).exists());
}
