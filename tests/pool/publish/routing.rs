//! Folders that were built for Cloudflare Pages, Netlify or GitHub Pages, or on a Mac.

use std::fs;

use floodway_overlay::content::ContentHash;
use serde_json::{Value, json};

use super::{lay_out, long_text, publish, texts, try_to_publish};
use crate::kit::{Pool, SITE};

#[test]
fn every_node_obeys_the_rules_of_the_release_in_force_even_after_a_restart() {
    let pool = Pool::plan().only_published().proxies("a b").start();
    let mut files = vec![
        ("index.html", "app"),
        ("blog.html", "list"),
        ("blog/first.html", "first"),
        ("_headers", "/*\n  X-Frame-Options: DENY\n"),
        ("_redirects", "\u{feff}/news/* /blog/:splat 308\r\n/app/* /index.html 200\r\n"),
    ];
    let ran = publish(&pool, &files);
    assert!(ran.err.is_empty() && ran.out.contains("(3 files"), "{ran:?}");
    pool.kill("b");
    pool.start("b");
    for node in pool.nodes() {
        let pages = ["/blog", "/blog/first", "/app/settings"].map(|path| node.get(path));
        assert_eq!(pages.each_ref().map(|page| page.text()), ["list", "first", "app"]);
        assert!(pages.iter().all(|page| page.header("X-Frame-Options") == Some("DENY")));
        let moved = node.get("/news/first%0d%0aX:%201?a=b");
        assert_eq!(
            (moved.status, moved.header("Location")),
            (308, Some("/blog/first%0D%0AX:%201?a=b"))
        );
        assert_eq!(["/_headers", "/_redirects"].map(|path| node.get(path).status), [404, 404]);
    }

    files[4].1 = "/news/* /index.html 410";
    publish(&pool, &files);
    assert_eq!(pool["b"].get("/news/first").status, 410);
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
    assert_eq!(pool["b"].get("/news/first").status, 308);
}

#[test]
fn a_change_of_headers_reaches_a_browser_that_has_the_file_and_an_error_is_never_kept() {
    let (pool, text) = (Pool::plan().only_published().proxies("a").start(), long_text(100));
    let with =
        |headers| publish(&pool, &[("a.js", &text), ("404.html", "no"), ("_headers", headers)]);
    let ask = |tag| pool["a"].request("GET", "/a.js").header("If-None-Match", tag).fetch();
    with("/*\n  Cache-Control: max-age=600\n  X-Robots-Tag: none\n");
    let first = pool["a"].get("/a.js");
    let (tag, missing) = (first.header("ETag").unwrap(), pool["a"].get("/b.js"));
    assert_eq!((ask(tag).status, ask(tag).header("Cache-Control")), (304, Some("max-age=600")));
    assert_eq!(
        ["Cache-Control", "X-Robots-Tag"].map(|name| missing.header(name)),
        [Some("no-cache"), Some("none")]
    );
    with("/*\n  Cache-Control: max-age=600\n");
    assert_eq!((ask(tag).status, ask(tag).header("X-Robots-Tag")), (200, None));
}

#[test]
fn the_command_names_the_lines_that_it_leaves_out_and_will_not_expose_guarded_pages() {
    let pool = Pool::plan().only_published().proxies("a").start();
    let files = [
        ("index.html", "front"),
        ("_worker.js", "key"),
        ("_redirects.txt", "/a /b"),
        ("_redirects", "/old /\n/ /ja 302 Language=ja\n"),
        ("_headers", "/*\n  Set-Cookie: id=1\n"),
    ];
    assert_eq!(
        Vec::from_iter(publish(&pool, &files).err.lines()),
        [
            "warning: left out server code, which the pool does not run: _worker.js",
            "warning: _redirects.txt is served as a file, and any rules in it are not read; name it _redirects",
            "warning: _redirects:2: conditions such as \"Language=ja\" are not supported; the line is left out",
            "warning: _headers:2: `Set-Cookie` is refused, because every visitor would get the same cookie; the line is left out",
        ]
    );
    assert_eq!(pool["a"].get("/").header("Set-Cookie"), None);

    for (rules, why) in [
        (("_headers", "/*\n  Basic-Auth: ann:s3cret\n"), "_headers:2: `Basic-Auth` is not"),
        (("_redirects", &"#\n".repeat((1 << 20) + 1)), "_redirects is larger than 2 MiB"),
    ] {
        let ran = try_to_publish(&pool, &[("index.html", "private"), rules]);
        assert!(ran.code == Some(1) && ran.err.contains(why), "{ran:?}");
    }
    assert_eq!(texts(&pool, "a", "/"), "front");
}

#[test]
fn a_folder_may_hold_nothing_but_redirects() {
    let pool = Pool::plan().only_published().proxies("a").start();
    assert_eq!(try_to_publish(&pool, &[("_redirects", "# none yet")]).code, Some(1));
    publish(&pool, &[("_redirects", "/* https://new.example.test/:splat")]);
    assert_eq!(pool["a"].get("/a").header("Location"), Some("https://new.example.test/a"));
    assert_eq!(pool.run(&format!("unpublish {SITE}")).code, Some(0));
    assert_eq!(pool["a"].get("/a").status_and_detail(), (503, "unpublished"));
}

#[test]
fn a_name_from_a_mac_is_found_however_a_link_spells_it() {
    let pool = Pool::plan().only_published().proxies("a").start();
    let files = [
        ("か\u{3099}/cafe\u{301}.html", "decomposed"),
        ("e\u{301}", "twin 1"),
        ("\u{e9}", "twin 2"),
        (".DS_Store", ""),
        ("._index.html", ""),
        ("__MACOSX/a/._b", ""),
        ("Icon\r", ""),
    ];
    let ran = publish(&pool, &files);
    assert_eq!(
        ran.err,
        "warning: left out macOS metadata: .DS_Store, ._index.html, Icon\\r, __MACOSX\n"
    );
    assert!(ran.out.contains("(3 files"), "{ran:?}");
    for folder in ["%E3%81%8C", "%E3%81%8B%E3%82%99"] {
        for page in ["caf%C3%A9", "cafe%CC%81.html"] {
            assert_eq!(texts(&pool, "a", &format!("/{folder}/{page}")), "decomposed");
        }
    }
    assert_eq!(["/e%CC%81", "/%C3%A9"].map(|it| texts(&pool, "a", it)), ["twin 1", "twin 2"]);
}

/// A node that knows no rules takes only roots of format 1, and copies only the blobs that the
/// sheets name. It must still be able to give such a release, whole, to a newer one.
#[test]
fn the_rules_travel_in_a_root_that_older_nodes_can_read() {
    let pool = Pool::plan().only_published().proxies("a").start();
    lay_out(&pool, &[("index.html", "front"), ("_redirects", "/a  /b # moved\n/c /d 999\n")]);
    assert_eq!(pool.run(&format!("publish {SITE} site")).code, Some(0));
    let release: ContentHash =
        serde_json::from_value(pool["a"].status()["sites"][SITE]["release"].clone()).unwrap();
    let root = fs::read(pool.path(&format!("state/a/releases/{SITE}/{release}.json"))).unwrap();
    let root: Value = serde_json::from_slice(&root).unwrap();
    assert_eq!((&root["format"], &root["routing"]), (&json!(1), &json!({"redirects": "/a /b\n"})));
}

#[test]
fn a_rule_that_adds_or_removes_a_slash_ends_at_the_page() {
    let pool = Pool::plan().only_published().proxies("a").start();
    let rules = ("_redirects", "/about /about/ 301!\n/docs/ /docs 301!");
    publish(&pool, &[("about.html", "about"), ("docs/index.html", "docs"), rules]);
    for (from, to, text) in [("/about", "/about/", "about"), ("/docs/", "/docs", "docs")] {
        assert_eq!(pool["a"].get(from).header("Location"), Some(to));
        assert_eq!(texts(&pool, "a", to), text);
    }
}

#[test]
fn a_page_is_hidden_and_has_its_headers_at_each_of_its_urls() {
    let pool = Pool::plan().only_published().proxies("a").start();
    let pages = ["a.html", "b.html", "c.html", "d/index.html", "open.html"].map(|it| (it, "page"));
    let rules = [
        (
            "_redirects",
            "/a /no 404!\n/b.html /no 404!\n/c/* /no 404!\n/d/ /no 404!\n/*.html /no 410!",
        ),
        ("_headers", "/open.html\n  X-Robots-Tag: none"),
    ];
    publish(&pool, &[&pages[..], &rules].concat());
    for path in ["/a", "/a.html", "/b", "/b.html", "/c", "/c.html", "/d/", "/d/index.html"] {
        assert_eq!(pool["a"].get(path).status, 404, "{path}");
    }
    let open = pool["a"].get("/open");
    assert_eq!((open.status, open.header("X-Robots-Tag")), (200, Some("none")));
}
