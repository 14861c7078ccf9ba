//! `floodway warm`: every node has its copies before the first visitor comes.

use std::fs;
use std::io::Write;

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::kit::{Authority, Browser, Pool, Reply, SITE};

fn shielded_pair() -> Pool {
    let pool = Pool::plan().shield("home").proxies("a b").start();
    pool.origin.on_each("/page", |request| Reply::fresh(request.target()));
    pool
}

/// A sitemap, or an index of sitemaps, of these paths.
fn xml(root: &str, entry: &str, paths: &[&str]) -> String {
    let entry = |path| format!("  <{entry}><loc>http://{SITE}{path}</loc></{entry}>\n");
    format!(
        "<?xml version=\"1.0\"?>\n<{root} xmlns=\"http://www.sitemaps.org/schemas/sitemap/0.9\">\n\
         {}</{root}>\n",
        String::from_iter(paths.iter().map(entry))
    )
}

fn gzipped(text: &str) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text.as_bytes()).expect("memory takes any write");
    encoder.finish().expect("memory takes any write")
}

#[track_caller]
fn assert_warm(pool: &Pool, targets: &[&str]) {
    for node in pool.nodes() {
        targets
            .iter()
            .for_each(|target| assert!(node.has_fresh_copy(target), "{target}, {}", node.name));
    }
}

#[test]
fn warming_gives_every_node_a_copy_for_one_fetch_and_counts_as_no_visit() {
    let pool = shielded_pair();
    let said = pool.run_ok(&format!("warm http://{SITE}/page?1 {SITE}/page?2 {SITE}/page?1#top"));
    assert_eq!(said, "Warmed 2 of 2 URLs on 3 nodes.\n");
    assert!(pool.nodes().all(|node| node.metric("floodway_http_responses_total") == 0.0));
    assert_warm(&pool, &["/page?1", "/page?2"]);
    assert_eq!(pool.origin.count("/page"), 2);
}

#[test]
fn a_page_that_the_origin_compresses_is_warm_for_every_browser() {
    let pool = shielded_pair();
    pool.origin.on_each("/news", |request| {
        let accepted = request.header("Accept-Encoding").unwrap_or_default();
        let reply = Reply::fresh("news").header("Vary", "Accept-Encoding");
        if accepted.contains("gzip") { reply.header("Content-Encoding", "gzip") } else { reply }
    });
    pool.run_ok(&format!("warm http://{SITE}/news"));
    for accepted in ["identity", "gzip, deflate", "gzip, deflate, br, zstd"] {
        let response =
            pool["b"].request("GET", "/news").header("Accept-Encoding", accepted).fetch();
        assert_eq!(response.cache("hit"), Some(""), "{accepted}");
    }
    assert_eq!(pool.origin.count("/news"), 2);
}

#[test]
fn warming_a_redirect_warms_the_page_that_it_leads_to() {
    let pool = shielded_pair();
    let moved =
        |to| Reply::status(301).header("Cache-Control", "max-age=60").header("Location", to);
    pool.origin.on("/old", moved("/page?new"));
    pool.origin.on("/away", moved("http://elsewhere.test/"));
    pool.origin.on("/round", moved("/about"));
    pool.origin.on("/about", moved("/round"));

    pool.run_ok(&format!("warm {SITE}/old {SITE}/away"));
    assert_warm(&pool, &["/page?new"]);
    pool.assert_fails(&format!("warm {SITE}/round"), 1, "redirects");
}

#[test]
fn what_leaves_no_copy_is_named_with_its_cause_and_the_rest_is_warmed() {
    let pool = shielded_pair();
    pool.origin.on("/account", Reply::ok("ann").header("Cache-Control", "private"));
    let ran = pool.run(&format!("warm {SITE}/account {SITE}/gone https://{SITE}/page {SITE}/page"));
    assert_eq!((ran.code, &*ran.out), (Some(1), "Warmed 1 of 4 URLs on 3 nodes.\n"));
    for line in
        ["/account: private", "/gone: the origin answered 404", "/page: the site has no `tls`"]
    {
        assert!(ran.err.contains(line), "{}", ran.err);
    }
    assert_warm(&pool, &["/page"]);
}

#[test]
fn a_copy_that_will_not_last_until_the_crowd_is_warned_of() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/results", Reply::ok("no word on caching"));
    let said = pool.run_ok(&format!("warm {SITE}/ {SITE}/results"));
    let warning = format!("1 of them will be stale within a minute, such as http://{SITE}/results");
    assert!(said.contains("Warmed 2 of 2") && said.contains(&warning), "{said}");
}

#[test]
fn a_node_that_is_down_is_named_and_the_others_are_warmed() {
    let pool = Pool::plan().proxies("a b").write();
    pool.start("a");
    let said = pool.run_ok(&format!("warm {SITE}/"));
    assert!(said.contains("Warmed 1 of 1 URLs") && said.contains("node b is down"), "{said}");
    assert!(pool["a"].has_fresh_copy("/"));
}

#[test]
fn an_index_leads_to_sitemaps_of_every_form_through_the_shield() {
    let pool = shielded_pair();
    let pages = |paths| xml("urlset", "url", paths);
    let parts = ["/plain.xml", "/packed.xml.gz", "/windows.xml", "/list.txt", "/index.xml"];
    pool.origin.on("/sitemap.xml", Reply::status(301).header("Location", "/index.xml"));
    pool.origin.on("/index.xml", Reply::ok(xml("sitemapindex", "sitemap", &parts)));
    pool.origin.on(parts[0], Reply::ok(pages(&["/page?a=1&amp;b=2", "/page?2"])));
    pool.origin.on(parts[1], Reply::ok(gzipped(&pages(&["/page?2", "/page?3"]))));
    let windows = format!("\u{feff}{}", pages(&["/page?café"]).replace('\n', "\r\n"));
    pool.origin.on(parts[2], Reply::ok(windows));
    pool.origin.on(parts[3], Reply::ok(format!("http://{SITE}/page?5\nhttp://elsewhere.test/\n")));

    let said = pool.run_ok(&format!("warm --sitemap http://{SITE}/sitemap.xml"));
    assert!(said.contains("Warmed 5 of 5") && said.contains("left out 1 of the URLs"), "{said}");
    assert_warm(&pool, &["/page?a=1&b=2", "/page?2", "/page?3", "/page?caf%C3%A9", "/page?5"]);
    assert_eq!(pool.origin.count("/page"), 5);
    // Many firewalls refuse a client with no `User-Agent`.
    let asked = &pool.origin.received("/plain.xml")[0];
    assert!(asked.header("User-Agent").is_some_and(|name| name.starts_with("Floodway/")));
}

#[test]
fn a_sitemap_may_be_a_file_and_one_that_cannot_be_read_says_why() {
    let pool = Pool::plan().proxies("a").start();
    let write = |name, bytes: &[u8]| fs::write(pool.path(name), bytes).expect("the folder is ours");
    let utf16 = format!("\u{feff}http://{SITE}/\r\n");
    write("saved.txt", &Vec::from_iter(utf16.encode_utf16().flat_map(u16::to_le_bytes)));
    pool.run_ok("warm --sitemap saved.txt");
    assert_warm(&pool, &["/"]);

    write("latin.txt", &[format!("{SITE}/\n{SITE}/caf").as_bytes(), b"\xe9\n"].concat());
    write("empty.xml", xml("urlset", "url", &[]).as_bytes());
    write("cut.xml.gz", &gzipped(&xml("urlset", "url", &["/"]))[..40]);
    pool.origin.on("/soft-404.xml", Reply::ok("<!doctype html><title>Not found</title>"));
    for (source, why) in [
        ("latin.txt", "UTF-8"),
        ("empty.xml", "lists no URL"),
        ("cut.xml.gz", "gzip"),
        ("missing.xml", "no such file"),
        ("http://SITE/missing.xml", "404"),
        ("http://SITE/soft-404.xml", "a web page"),
        ("https://SITE/sitemap.xml", "no `tls`"),
    ] {
        let ran = pool.run(&format!("warm --sitemap {}", source.replace("SITE", SITE)));
        assert!(ran.code != Some(0) && ran.err.contains(why), "{source}: {ran:?}");
    }
}

/// A sitemap, or an index of sitemaps, with these locations as they are.
fn listing(root: &str, entry: &str, locations: &[&str]) -> Reply {
    let entries = locations.iter().map(|it| format!("<{entry}><loc>{it}</loc></{entry}>"));
    Reply::ok(format!("<{root}>{}</{root}>", String::from_iter(entries)).replace("SITE", SITE))
}

#[test]
fn relative_locations_are_resolved_against_the_place_where_their_sitemap_was_found() {
    let pool = shielded_pair();
    let locations = ["/page?1&a=b", "../page?2", "//SITE/page?3", "SITE/page?4", "near", ""];
    pool.origin.on("/sitemap.xml", Reply::status(302).header("Location", "/maps/index.xml"));
    pool.origin.on("/maps/index.xml", listing("sitemapindex", "sitemap", &["1.xml"]));
    pool.origin.on("/maps/1.xml", listing("urlset", "url", &locations));
    pool.origin.on("/maps/near", Reply::fresh("near"));
    let said = pool.run_ok(&format!("warm --sitemap {SITE}/sitemap.xml"));
    assert!(said.contains("Warmed 5 of 5") && said.contains("a location is empty"), "{said}");
    assert_warm(&pool, &["/page?1&a=b", "/page?2", "/page?3", "/page?4", "/maps/near"]);

    fs::write(pool.path("paths.txt"), "/page?5\nMade by a plugin\n").unwrap();
    let said = pool.run_ok("warm --sitemap paths.txt");
    assert!(said.contains("\"Made by a plugin\" is not a URL"), "{said}");
    assert_warm(&pool, &["/page?5"]);
}

#[test]
fn a_relative_location_in_a_file_is_not_guessed_at_among_several_sites() {
    let pool = Pool::plan().proxies("a").another_site("other.test").start();
    fs::write(pool.path("paths.txt"), "/page\n").unwrap();
    pool.assert_fails("warm --sitemap paths.txt", 1, "a relative URL in a file names no site");
}

#[test]
fn each_sitemap_that_cannot_be_read_is_named_and_the_pages_of_the_others_are_warmed() {
    let pool = shielded_pair();
    let children = "gone.xml page.xml away.xml round.xml cut.xml http://cdn.test/1.xml good.xml";
    let moved = |to| Reply::status(302).header("Location", to);
    pool.origin
        .on("/index.xml", listing("sitemapindex", "sitemap", &Vec::from_iter(children.split(' '))));
    pool.origin.on("/page.xml", Reply::ok("<!DOCTYPE html><title>Welcome</title>"));
    pool.origin.on("/away.xml", moved("http://cdn.test/2.xml"));
    pool.origin.on("/round.xml", moved("/round.xml"));
    pool.origin.on("/cut.xml", Reply::ok("<urlset><url><loc>/page?1</loc></url><url><loc>/pa"));
    pool.origin.on("/good.xml", listing("urlset", "url", &["/page?2"]));

    let ran = pool.run(&format!("warm --sitemap {SITE}/index.xml"));
    assert_eq!((ran.code, &*ran.out), (Some(1), "Warmed 2 of 2 URLs on 3 nodes.\n"));
    for line in [
        "/gone.xml: the answer was 404",
        "/page.xml: it is a web page",
        "/away.xml: it redirects out of the pool",
        "/round.xml: it redirects more than 5 times",
        "/cut.xml: it ends before </urlset>",
        "the sitemap \"http://cdn.test/1.xml\": the pool has no site",
        "5 of the sitemaps could not be read whole",
    ] {
        assert!(ran.err.contains(line), "{line}: {}", ran.err);
    }
    assert_warm(&pool, &["/page?1", "/page?2"]);
}

#[test]
fn pages_are_warmed_at_the_scheme_that_visitors_use_whichever_the_sitemap_lists() {
    let plan = Pool::plan().proxies("a").site("tls: {cert: site.crt, key: site.key}");
    let (pool, authority) = (plan.another_site("plain.test").write(), Authority::new());
    authority.certify(&pool, SITE, "site");
    pool.start("a");
    let locations = ["http://SITE/page", "https://SITE:443/page", "https://plain.test/page"];
    pool.origin.on("/sitemap.xml", listing("urlset", "url", &locations));
    pool.origin.on("/page", Reply::fresh("page"));

    let said = pool.run_ok(&format!("warm --sitemap https://{SITE}/sitemap.xml"));
    assert!(said.contains("Warmed 2 of 2") && said.contains("plain.test has no `tls`"), "{said}");
    assert_eq!(Browser::connect(&pool["a"], &authority, SITE).get("/page", &[]).text(), "page");
    assert_eq!(pool["a"].request("GET", "/page").host("plain.test").fetch().text(), "page");
    assert_eq!(pool.origin.count("/page"), 2);
}

#[test]
fn a_sitemap_that_lists_an_alias_warms_that_name_and_says_so() {
    let pool = Pool::plan().proxies("a").site("aliases: [example.test]").start();
    pool.origin.on("/sitemap.xml", listing("urlset", "url", &["http://Example.test/page"]));
    pool.origin.on("/page", Reply::fresh("page"));
    let said = pool.run_ok(&format!("warm --sitemap {SITE}/sitemap.xml"));
    assert!(said.contains(&format!("lists example.test, and no page of {SITE}")), "{said}");
    let page = pool["a"].request("GET", "/page").host("example.test").fetch();
    assert_eq!(page.cache("hit"), Some(""));
}
