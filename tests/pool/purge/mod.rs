//! `floodway purge` and HTTP `PURGE`: what goes, what stays, and that it does not come back.
//! [`soft`] has the purges that keep a stale copy.

mod soft;

use std::io::{Read, Write};

use crate::kit::{Gate, Member, Pool, Reply, SITE, until, until_eq};

const PAGES: [&str; 5] = ["/news/1", "/news/1?page=2", "/news/2", "/newsletter", "/sport"];

fn shielded_pair() -> Pool {
    Pool::plan().shield("home").proxies("a b").start()
}

fn fill_everywhere(pool: &Pool, path: &str) {
    pool.nodes().for_each(|node| assert_eq!(node.get(path).status, 200));
}

#[test]
fn each_kind_of_purge_drops_what_it_names_from_every_node_and_nothing_else() {
    let pool = Pool::plan().shield("home").proxies("a b").another_site("other.test").start();
    pool.origin.on("/news/1", Reply::fresh("one").header("Cache-Tag", "flood,Front"));
    pool.origin.on("/news/2", Reply::fresh("two"));
    pool.origin.on("/newsletter", Reply::fresh("letter").header("Surrogate-Key", "mail front"));
    pool.origin.on("/sport", Reply::fresh("scores").header("Cache-Tag", "frontier"));
    let elsewhere = pool["a"].request("GET", "/news/1").host("other.test");
    elsewhere.fetch();

    for (what, gone) in [
        ("http://SITE/news/1", "/news/1"),
        ("https://SITE:8443/news/2?utm_source=x#top SITE/sport", "/news/2 /sport"),
        ("--prefix http://SITE/news/", "/news/1 /news/1?page=2 /news/2"),
        ("--site SITE --tag front", "/news/1 /news/1?page=2 /newsletter"),
        ("--site SITE --tag mail --tag frontier", "/newsletter /sport"),
        ("--site SITE", &PAGES.join(" ")),
    ] {
        PAGES.iter().for_each(|page| fill_everywhere(&pool, page));
        let said = pool.run_ok(&format!("purge {}", what.replace("SITE", SITE)));
        assert_eq!(said, "Purged on 3 of 3 nodes.\n");
        for node in pool.nodes() {
            let missing: Vec<_> =
                PAGES.into_iter().filter(|page| !node.has_fresh_copy(page)).collect();
            assert_eq!(missing.join(" "), gone, "{what}, at {}", node.name);
        }
    }
    assert_eq!(elsewhere.fetch().cache("hit"), Some(""));
}

#[test]
fn a_purge_drops_every_variant_under_every_name_and_costs_one_fetch_for_each() {
    let pool = Pool::plan().proxies("a b").site("aliases: [example.test]").start();
    let serve = |text| pool.origin.on("/caf%C3%A9", Reply::fresh(text).header("Vary", "Language"));
    let read_all = |wanted| {
        for (host, language) in [(SITE, "en"), (SITE, "ja"), ("example.test", "en")] {
            for node in pool.nodes() {
                let request = node.request("GET", "/caf%C3%A9").host(host);
                assert_eq!(request.header("Language", language).fetch().text(), wanted);
            }
        }
    };
    serve("old");
    read_all("old");

    serve("new");
    pool.run_ok("purge http://Example.TEST/café");
    read_all("new");
    assert_eq!(pool.origin.count("/caf%C3%A9"), 6);
}

#[test]
fn a_purge_wins_over_a_fill_that_awaits_its_head_or_the_rest_of_its_body() {
    let pool = shielded_pair();
    let kinds = ["http://SITE/PATH", "--prefix http://SITE/PATH", "--site SITE --tag results"];
    for (number, what) in kinds.into_iter().flat_map(|what| [what; 2]).enumerate() {
        let (path, gate, has_head) = (format!("/{number}"), Gate::closed(), number % 2 == 1);
        let old = Reply::fresh("o").header("Cache-Tag", "results").then_wait_at(&gate).then("ld");
        pool.origin.on(&path, if has_head { old } else { old.held_at(&gate) });
        let early = pool["a"].request("GET", &path).send();
        until_eq("fetches", || pool.origin.count(&path), 1);
        if has_head {
            pool["a"].request("HEAD", &path).fetch();
        }

        pool.origin.on(&path, Reply::fresh("new"));
        pool.run_ok(&format!("purge {}", what.replace("SITE", SITE).replace("/PATH", &path)));
        assert_eq!(pool["b"].get(&path).text(), "new", "{what}");
        gate.open();
        assert_eq!(early.finish().text(), "old");
        pool.nodes().for_each(|node| assert_eq!(node.get(&path).text(), "new", "{what}"));
    }
}

#[test]
fn a_node_that_was_away_gives_its_old_copies_to_no_other_node_and_soon_drops_them() {
    let pool = Pool::plan().proxies("a b c").start();
    let pages: Vec<_> = (0..12).map(|number| format!("/news?number={number}")).collect();
    pool.origin.on("/news", Reply::fresh("old"));
    pages.iter().for_each(|page| fill_everywhere(&pool, page));
    fill_everywhere(&pool, "/");

    pool["c"].freeze();
    until_eq("whom a sees", || pool["a"].sees(), "a b");
    pool.origin.on("/news", Reply::fresh("new"));
    let said = pool.run_ok(&format!("purge --prefix http://{SITE}/news"));
    assert!(said.contains("Purged on 2 of 3 nodes.") && said.contains("node c is down"), "{said}");

    pool["c"].thaw();
    until_eq("whom a sees", || pool["a"].sees(), "a b c");
    pages.iter().for_each(|page| assert_eq!(pool["a"].get(page).text(), "new"));
    until("c has purged", || pages.iter().all(|page| pool["c"].get(page).text() == "new"));
    assert!(pool["c"].has_fresh_copy("/"));
}

#[test]
fn a_node_that_never_gets_a_purge_fetches_no_copy_from_another_that_lacks_it_too() {
    let pool = shielded_pair();
    pool.origin.on("/news", Reply::fresh("old"));
    fill_everywhere(&pool, "/news");
    pool.origin.on("/news", Reply::fresh("new"));

    let mut asking = Member::node(&pool, "b").connect(&pool["a"], "http/1").unwrap().0;
    let fields = "Floodway-Errand: fill\r\nFloodway-Purged: b=1\r\nConnection: close";
    write!(asking, "GET /news HTTP/1.1\r\nHost: {SITE}\r\n{fields}\r\n\r\n").unwrap();
    let mut answer = String::new();
    asking.read_to_string(&mut answer).unwrap();
    assert!(answer.ends_with("\r\n\r\nnew"), "{answer}");
}

#[test]
fn a_node_that_missed_more_purges_than_the_pool_keeps_drops_only_that_sites_copies() {
    let plan = Pool::plan().proxies("a b").site("purge_from: [127.0.0.0/8]");
    let pool = plan.another_site("other.test").start();
    fill_everywhere(&pool, "/");
    let other = pool["b"].request("GET", "/").host("other.test");
    other.fetch();

    pool["b"].freeze();
    until_eq("whom a sees", || pool["a"].sees(), "a");
    for number in 0..300 {
        assert_eq!(pool["a"].request("PURGE", &format!("/{number}")).fetch().status, 200);
    }
    pool["b"].thaw();
    pool["b"].until_logged(&format!("{SITE}: purged the whole site"));
    pool.run_ok(&format!("purge http://{SITE}/last"));
    assert_eq!(
        pool.each("a b").map(|node| node.has_fresh_copy("/")).collect::<Vec<_>>(),
        [true, false]
    );
    assert_eq!(other.fetch().cache("hit"), Some(""));
}

#[test]
fn http_purge_answers_once_every_node_has_acted_and_never_reaches_the_origin() {
    let plan = Pool::plan().shield("home").proxies("a b");
    let pool = plan.site("purge_from: [127.0.0.0/8]").start();
    pool.origin.on("/news", Reply::fresh("page"));
    for asked in pool.each("a home") {
        fill_everywhere(&pool, "/news");
        assert_eq!(
            asked.request("PURGE", "/news?utm_source=x").fetch().status_and_detail(),
            (200, "purged")
        );
        assert!(!pool.nodes().any(|node| node.has_fresh_copy("/news")));
    }
    assert_eq!(pool["a"].request("PURGE", "/news").fetch().status, 200, "copy or not");
    assert!(pool.origin.received("/news").iter().all(|request| request.method() == "GET"));
}

#[test]
fn http_purge_is_refused_outside_purge_from_whatever_the_request_claims() {
    let plan = Pool::plan().proxies("a").site("purge_from: [127.255.0.0/16]");
    let pool = plan.another_site("unlisted.test").start();
    for host in [SITE, "unlisted.test"] {
        let request = |method| pool["a"].request(method, "/").host(host);
        request("GET").fetch();
        let purge = request("PURGE").header("X-Forwarded-For", "127.255.0.1");
        assert_eq!(purge.fetch().status_and_detail(), (403, "purge-forbidden"));
        assert_eq!(request("GET").fetch().cache("hit"), Some(""));
    }
}

#[test]
fn a_purge_that_would_do_nothing_says_why() {
    let pool = Pool::plan().proxies("a").write();
    for (what, code, why) in [
        ("/news", 2, "names no site"),
        ("http://www.example.tset/", 2, SITE),
        ("http://SITE/news/*", 2, "--prefix http://SITE/news/"),
        ("--prefix http://SITE/news/*", 2, "--prefix http://SITE/news/"),
        ("http://SITE/news", 1, "no node answered"),
        ("--site SITE --tag=", 2, "empty"),
        ("--tag news", 2, "--site"),
    ] {
        let words = format!("purge {}", what.replace("SITE", SITE));
        pool.assert_fails(&words, code, &why.replace("SITE", SITE));
    }
}

#[test]
fn http_purge_carries_out_a_pattern_or_says_why_it_cannot() {
    let pool = Pool::plan().shield("home").proxies("a").site("purge_from: [127.0.0.0/8]").start();
    for page in PAGES {
        pool.origin.on(page, Reply::fresh("a page"));
    }
    let all = PAGES.join(" ");
    for (target, method, wanted, gone) in [
        ("/.*", "regex", (200, "purged"), all.as_str()),
        ("/*", "default", (200, "purged"), &all),
        ("/news/.*", "regex", (200, "purged"), "/news/1 /news/1?page=2 /news/2"),
        ("/n%65ws/*", "default", (200, "purged"), "/news/1 /news/1?page=2 /news/2"),
        ("/news/1$", "regex", (200, "purged"), "/news/1"),
        ("/news/1", "page", (200, "purged"), "/news/1 /news/1?page=2"),
        ("/(news|sport)", "regex", (400, "purge-pattern"), ""),
        ("/sport", "tags", (400, "purge-field"), ""),
    ] {
        PAGES.iter().for_each(|page| fill_everywhere(&pool, page));
        let purge = pool["a"].request("PURGE", target).header("X-Purge-Method", method);
        assert_eq!(purge.fetch().status_and_detail(), wanted, "{target}");
        for node in pool.nodes() {
            let missing: Vec<_> =
                PAGES.into_iter().filter(|page| !node.has_fresh_copy(page)).collect();
            assert_eq!(missing.join(" "), gone, "{target}, at {}", node.name);
        }
    }
}

#[test]
fn every_spelling_of_a_urls_escapes_is_one_copy_to_visit_warm_and_purge() {
    let pool = shielded_pair();
    let spellings = ["/%D0%BD/~a", "/%d0%bd/%7ea", "/н/~%61"];
    pool.origin.on(spellings[0], Reply::fresh("news"));
    for (fetches, spelling) in (1..).zip(spellings) {
        for purge in ["purge", "purge --prefix"] {
            pool.run_ok(&format!("warm http://{SITE}{spelling}"));
            assert!(pool.nodes().all(|node| spellings.iter().all(|it| node.has_fresh_copy(it))));
            pool.run_ok(&format!("{purge} http://{SITE}{spelling}"));
            assert!(!pool.nodes().any(|node| spellings.iter().any(|it| node.has_fresh_copy(it))));
        }
        assert_eq!(pool.origin.count(spellings[0]), 2 * fetches);
    }
}

#[test]
fn a_purge_finds_a_copy_whose_visitor_escaped_less_or_more() {
    let pool = Pool::plan().proxies("a").site("purge_from: [127.0.0.0/8]").start();
    let pages = ["/M*A|B", "/M%2AA%7CB"];
    let fill = || pages.map(|page| pool["a"].get(page));
    let held = || pages.map(|page| pool["a"].has_fresh_copy(page));
    pages.iter().for_each(|page| pool.origin.on(page, Reply::fresh("a page")));
    fill();
    assert_eq!(held(), [true; 2]);
    pool.run_ok(&format!("purge http://{SITE}{}", pages[1]));
    assert_eq!(held(), [false; 2]);
    fill();
    assert_eq!(pool["a"].request("PURGE", pages[0]).fetch().status, 200);
    assert_eq!(held(), [false; 2]);
}
