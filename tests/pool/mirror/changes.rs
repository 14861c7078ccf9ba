//! The mirror follows the site, and keeps what it has while the origin fails.

use std::fs;

use super::{add_pages, html, links, plan, served, until_mirrored};
use crate::kit::{Reply, SITE, until, until_eq};

#[test]
fn a_page_leaves_when_it_is_deleted_turns_private_or_is_no_longer_linked() {
    let pool = plan("mirror: {every: 1s}");
    let paths = "/deleted /private /forbidden /unlinked /failing /kept";
    pool.origin.on("/", links(paths));
    add_pages(&pool, paths);
    pool.start("home a b");
    until_mirrored(&pool, "a b", 7);

    pool.origin.on("/", links(&paths.replace(" /unlinked", "")));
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
fn a_firewall_that_refuses_the_crawl_removes_nothing() {
    let pool = plan("mirror: {every: 1s}");
    pool.origin.on("/", links("/1"));
    add_pages(&pool, "/1");
    pool.start("home a b");
    until_mirrored(&pool, "a", 2);
    ["/", "/1"].into_iter().for_each(|path| pool.origin.on(path, Reply::status(403)));
    pool["home"].until_logged("the origin answers 403 for pages that were public");
    pool.origin.stop();
    assert_eq!(served(&pool["home"], "/ /1"), "/ /1");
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
