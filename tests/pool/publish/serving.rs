//! What visitors get from a release.

use std::io::read_to_string;
use std::os::unix::fs::symlink;

use super::{lay_out, long_text, publish, texts, try_to_publish};
use crate::kit::{Pool, Reply, SITE};

#[test]
fn a_site_with_no_origin_is_its_release_and_nothing_else() {
    let pool = Pool::plan().only_published().shield("home").proxies("a").start();
    assert_eq!(pool["a"].get("/").status_and_detail(), (503, "unpublished"));
    let files = [("index.html", "front"), ("避難 所/index.htm", "shelters"), ("app.js", "js")];
    publish(&pool, &files);

    assert_eq!(texts(&pool, "home a", "/?utm=1"), "front front");
    let shelters = "/%E9%81%BF%E9%9B%A3%20%E6%89%80";
    assert_eq!(pool["a"].get(&format!("{shelters}/")).text(), "shelters");
    for spelling in [shelters.into(), format!("//elsewhere.test/..{shelters}")] {
        let moved = pool["a"].get(&format!("{spelling}?a=b"));
        assert_eq!(
            (moved.status, moved.header("Location")),
            (301, Some(&*format!("{shelters}/?a=b")))
        );
    }
    let script = pool["a"].request("GET", "/app.js").header("Cookie", "session=1").fetch();
    assert_eq!(script.header("Content-Type"), Some("text/javascript; charset=utf-8"));
    assert_eq!(
        (script.status_and_detail(), script.header("Cache-Control")),
        ((200, "release"), Some("no-cache"))
    );
    for missing in ["/missing", "/app.js/", "/../pool.secret", "/%2e%2e/pool.secret", "/%00"] {
        assert_eq!(
            pool["a"].get(missing).status_and_detail(),
            (404, "not-in-release"),
            "{missing}"
        );
    }
    let posted = pool["a"].request("POST", "/").body("x").fetch();
    assert_eq!((posted.status, posted.header("Allow")), (405, Some("GET, HEAD")));

    publish(&pool, &[files[0], ("404.html", "sorry")]);
    let missing = pool["a"].request("GET", "/missing").header("If-None-Match", "*").fetch();
    assert_eq!((missing.status, &missing.body[..]), (404, &b"sorry"[..]));
}

#[test]
fn what_is_outside_the_release_goes_to_the_origin_and_so_does_all_once_it_is_withdrawn() {
    let plan = Pool::plan().proxies("a").site("cache: {rules: [{path: /live, bypass: true}]}");
    let pool = plan.start();
    for path in ["/", "/search", "/live", "/style.css"] {
        pool.origin.on(path, Reply::fresh("origin"));
    }
    assert_eq!(pool["a"].get("/").text(), "origin");
    assert!(pool.run(&format!("unpublish {SITE}")).out.contains("is not published"));
    publish(&pool, &["index.html", "live", "404.html", "style.css"].map(|name| (name, "release")));

    let all =
        || ["/", "/search", "/live", "/style.css"].map(|path| texts(&pool, "a", path)).join(" ");
    assert_eq!(all(), "release origin origin release");
    assert_eq!(pool["a"].request("POST", "/").body("x").fetch().text(), "origin");
    assert_eq!(pool.run(&format!("warm {SITE}/style.css")).code, Some(0));
    assert_eq!(pool.origin.count("/style.css"), 0);

    assert_eq!(pool.run(&format!("unpublish {SITE}")).code, Some(0));
    assert_eq!(all(), "origin origin origin origin");
    assert_eq!(pool.run(&format!("rollback {SITE}")).code, Some(0));
    assert_eq!(all(), "release origin origin release");
}

#[test]
fn each_coding_has_a_tag_of_its_own_that_all_nodes_agree_on() {
    let (pool, text) = (Pool::plan().only_published().proxies("a b").start(), long_text(100));
    publish(&pool, &[("page.html", &text)]);
    let ask = |node: &str, accepted| {
        pool[node].request("GET", "/page.html").header("Accept-Encoding", accepted)
    };

    let forms =
        ["identity", "gzip", "gzip, br"].map(|accepted| (accepted, ask("a", accepted).fetch()));
    let [plain, gzip, brotli] = forms.each_ref().map(|(_, form)| &form.body[..]);
    assert_eq!(plain, text.as_bytes());
    assert_eq!(read_to_string(flate2::read::GzDecoder::new(gzip)).unwrap(), text);
    assert_eq!(read_to_string(brotli::Decompressor::new(brotli, 4096)).unwrap(), text);
    for (accepted, form) in &forms {
        assert_eq!(form.header("Vary"), Some("Accept-Encoding"));
        for (_, other) in &forms {
            let (tag, is_its_own) = (other.header("ETag").unwrap(), other.body == form.body);
            let status = |condition| ask("b", accepted).header(condition, tag).fetch().status;
            let wanted = if is_its_own { [304, 200] } else { [200, 412] };
            assert_eq!([status("If-None-Match"), status("If-Match")], wanted);
        }
    }
}

#[test]
fn a_release_far_larger_than_the_cache_is_served_whole_and_in_ranges() {
    let pool = Pool::plan().only_published().proxies("a").node("a", "cache: 1MiB, disk: 0").start();
    let (large, names) = (long_text(200_000), Vec::from_iter((0..60).map(|n| format!("{n}.bin"))));
    let small = Vec::from_iter(names.iter().map(|name| long_text(3000) + name));
    let mut files = Vec::from_iter(names.iter().zip(&small).map(|(name, text)| (&**name, &**text)));
    files.extend([("large.zip", &*large), ("empty", "")]);
    publish(&pool, &files);

    for (name, text) in files.iter().chain(&files) {
        assert!(pool["a"].get(&format!("/{name}")).text() == *text, "{name}");
    }
    assert!(pool["a"].metric("floodway_cache_evictions_total") > 0.0);
    for name in ["/0.bin", "/large.zip"] {
        let ranged = |range| pool["a"].request("GET", name).header("Range", range);
        let part = ranged("bytes=16000-16014").fetch();
        assert_eq!((part.status, &part.body[..]), (206, &b"line 0000001000"[..]));
        assert_eq!(ranged("bytes=9000000-").fetch().status, 416);
        assert_eq!(ranged("bytes=0-1").header("If-Range", "\"another\"").fetch().status, 200);
    }
    let head = pool["a"].request("HEAD", "/large.zip").fetch();
    assert_eq!(head.header("Content-Length"), Some("3200000"));
}

#[test]
fn an_open_page_keeps_its_assets_but_an_old_page_is_gone_even_after_a_restart() {
    let pool = Pool::plan().only_published().proxies("a").start();
    publish(&pool, &[("old.html", "page"), ("app.1.js", "one")]);
    publish(&pool, &[("new.html", "page"), ("app.2.js", "two")]);
    let statuses =
        || ["/old.html", "/app.1.js", "/app.2.js"].map(|path| pool["a"].get(path).status);
    assert_eq!(statuses(), [404, 200, 200]);
    pool.kill("a");
    pool.start("a");
    assert_eq!(statuses(), [404, 200, 200]);
    publish(&pool, &[("app.3.js", "three")]);
    assert_eq!(statuses(), [404, 404, 200]);
    assert_eq!(pool.run(&format!("publish {SITE} site --clean")).code, Some(0));
    assert_eq!(statuses(), [404, 404, 404]);
}

#[test]
fn the_command_says_what_it_leaves_out_and_refuses_what_cannot_be_meant() {
    let pool = Pool::plan().only_published().proxies("a").start();
    lay_out(&pool, &[("index.html", "front"), (".env", "key"), (".well-known/security.txt", "us")]);
    symlink(pool.path("pool.secret"), pool.path("site/link")).unwrap();
    assert_eq!(
        pool.run(&format!("publish {SITE} site")).err,
        "warning: left out dot files: .env\nwarning: left out links that lead out of the folder: link\n"
    );
    let statuses =
        ["/.env", "/link", "/.well-known/security.txt"].map(|it| pool["a"].get(it).status);
    assert_eq!(statuses, [404, 404, 200]);

    let secret = std::fs::read_to_string(pool.path("pool.secret")).unwrap() + "\r\n";
    for (ran, code, why) in [
        (try_to_publish(&pool, &[("copy", &secret)]), 1, "copy is the pool's secret"),
        (try_to_publish(&pool, &[(".only", "")]), 1, "has no file to publish"),
        (pool.run(&format!("publish {SITE} nowhere")), 2, "cannot publish nowhere"),
        (pool.run("publish other.test site"), 2, "no site"),
        (pool.run(&format!("refresh {SITE}/")), 2, "has no origin"),
    ] {
        assert!(ran.code == Some(code) && ran.err.contains(why), "{ran:?}");
    }
    assert_eq!(pool["a"].get("/").text(), "front");
}
