//! Nothing outside the cache key shapes a shared copy. An operator's rules can change what is
//! shared.

use super::{lone_proxy, shielded_proxy};
use crate::kit::{Gate, Pool, ReceivedRequest, Reply, SITE, until};

#[test]
fn a_fill_carries_nothing_of_its_visitor_that_the_key_could_not_hold() {
    let pool = shielded_proxy();
    pool.origin.on("/page", Reply::fresh("page"));
    let withheld = [
        ("Cookie", "_ga=GA1.2.3"),
        ("Forwarded", "host=elsewhere.test"),
        ("X-Forwarded-Host", "elsewhere.test"),
        ("X_Forwarded_Host", "elsewhere.test"),
        ("X-Forwarded-Port", "8080"),
        ("X-Real-IP", "127.9.9.9"),
        ("X-Original-URL", "/other"),
        ("X-Rewrite-URL", "/other"),
        ("X-HTTP-Method-Override", "DELETE"),
        ("If-None-Match", "\"mine\""),
        ("Range", "bytes=5-6,0-1"),
        ("Cache-Control", "no-cache"),
    ];
    for node in pool.nodes() {
        let request = node.request("GET", &format!("/page?at={}&utm_source=feed", node.name));
        let request = withheld.iter().fold(request, |request, (n, v)| request.header(n, v));
        let request = request.header("X-Forwarded-For", "127.9.9.9");
        request.header("X-Forwarded-Proto", "https").header("Accept-Language", "ja").fetch();

        let fill = pool.origin.received("/page").pop().unwrap();
        assert_eq!(fill.target(), format!("/page?at={}", node.name));
        withheld.iter().for_each(|(name, _)| assert_eq!(fill.header(name), None, "{name}"));
        assert_eq!(fill.header("X-Forwarded-For"), Some("192.0.0.8"));
        assert_eq!(fill.header("X-Forwarded-Proto"), Some("http"));
        assert_eq!(fill.header("Accept-Language"), Some("ja"));
    }
}

#[test]
fn a_get_with_a_body_shapes_no_copy() {
    let pool = lone_proxy();
    pool.origin.on_each("/search", |request| Reply::fresh(request.body.clone()));
    let with_body = pool["a"].request("GET", "/search").body("q=mine");
    assert_eq!(with_body.fetch().text(), "q=mine");
    assert_eq!(pool["a"].get("/search").text(), "");
    assert_eq!(with_body.fetch().text(), "q=mine");
}

#[test]
fn every_spelling_of_a_host_fills_under_its_plain_name_and_an_alias_under_its_own() {
    let pool = Pool::plan().proxies("a").site("aliases: [example.test]").start();
    pool.origin.on_each("/links", |request| Reply::fresh(request.header("Host").unwrap()));
    let spellings =
        ["WWW.Example.Test", "www.example.test:81", "www.example.test.", "a.www.example.test"];
    for (number, host) in spellings.into_iter().enumerate() {
        let target = format!("/links?number={number}");
        assert_eq!(pool["a"].request("GET", &target).host(host).fetch().text(), SITE);
        assert_eq!(pool["a"].get(&target).cache("hit"), Some(""), "{host}");
    }
    let at_alias = pool["a"].request("GET", "/links?number=0").host("example.test");
    assert_eq!(at_alias.fetch().text(), "example.test");
}

#[test]
fn a_redirect_to_the_requests_own_url_is_never_kept() {
    let pool = lone_proxy();
    for (path, location) in [
        ("/relative", "relative"),
        ("/absolute", "http://www.example.test/absolute"),
        ("/tracked", "/tracked?utm_source=self"),
    ] {
        let redirect = Reply::status(301).header("Cache-Control", "max-age=3600");
        pool.origin.on(path, redirect.header("Location", location));
        assert_eq!(pool["a"].get(path).status_and_detail(), (301, "self-redirect"), "{path}");

        pool.origin.on(path, Reply::fresh("arrived"));
        assert_eq!(pool["a"].get(path).text(), "arrived");
    }
}

#[test]
fn after_a_401_or_403_each_waiter_asks_under_their_own_address() {
    let pool = shielded_proxy();
    for status in [401, 403] {
        let (path, gate) = (format!("/staff/{status}"), Gate::closed());
        let denial = Reply::status(status).header("Cache-Control", "max-age=3600").held_at(&gate);
        pool.origin.on_each(&path, move |request| match request.header("X-Forwarded-For") {
            Some("127.0.0.1") => Reply::fresh("for the office only"),
            _ => denial.clone(),
        });

        let visitors = ["a", "a", "home"].map(|node| pool[node].request("GET", &path).send());
        until("the origin is asked", || pool.origin.count(&path) > 0);
        gate.open();
        for response in visitors.map(|visitor| visitor.finish()) {
            assert_eq!((response.text(), response.cache("hit")), ("for the office only", None));
        }
        let is_visitors =
            |request: &&ReceivedRequest| request.header("X-Forwarded-For") == Some("127.0.0.1");
        assert_eq!(pool.origin.received(&path).iter().filter(is_visitors).count(), 3);
    }
}

#[test]
fn a_session_cookie_does_not_keep_a_static_file_from_being_shared() {
    let pool = shielded_proxy();
    pool.origin.on("/logo.png", Reply::fresh("a logo").header("Content-Type", "image/png"));
    for cookie in ["session=ann", "session=bob"] {
        let request = pool["a"].request("GET", "/logo.png").header("Cookie", cookie);
        assert_eq!(request.fetch().text(), "a logo");
    }
    assert_eq!(pool.origin.count("/logo.png"), 1);
    assert_eq!(pool.origin.received("/logo.png")[0].header("Cookie"), None);
}

#[test]
fn a_static_file_that_strangers_do_not_get_is_asked_for_with_each_visitors_cookies() {
    let pool = shielded_proxy();
    for (path, for_strangers) in [
        ("/denied.jpg", Reply::status(403)),
        ("/hidden.jpg", Reply::status(404)),
        ("/redirected.jpg", Reply::status(302).header("Location", "/sign-in")),
        ("/form.jpg", Reply::fresh("sign in").header("Content-Type", "text/html; charset=utf-8")),
        ("/private.jpg", Reply::ok("a blank").header("Cache-Control", "private")),
    ] {
        pool.origin.on_each(path, move |request| {
            request.header("Cookie").map_or_else(|| for_strangers.clone(), Reply::fresh)
        });
        for cookie in ["session=ann", "session=bob"] {
            let request = pool["a"].request("GET", path).header("Cookie", cookie);
            assert_eq!(request.fetch().text(), cookie, "{path}");
        }
        assert!(!pool["a"].get(path).body.starts_with(b"session"), "{path}");
    }
}

#[test]
fn a_signed_in_visitor_gets_a_copy_that_says_public() {
    let pool = lone_proxy();
    for (path, directives) in [("/public", "public, max-age=3600"), ("/shared", "s-maxage=3600")] {
        pool.origin.on(path, Reply::ok("for all").header("Cache-Control", directives));
        let signed_in = pool["a"].request("GET", path).header("Cookie", "session=ann");
        assert_eq!(signed_in.fetch().status_and_detail(), (200, "cookie"));
        assert_eq!(pool["a"].get(path).cache("fwd"), Some("uri-miss"));
        assert_eq!(signed_in.fetch().cache("hit"), Some(""));
    }
}

#[test]
fn the_first_rule_that_matches_overrides_the_origin_but_only_for_strangers() {
    let rules =
        "cache: {rules: [{path: /results/live, bypass: true}, {path: /results/*, ttl: 1h}]}";
    let pool = Pool::plan().proxies("a").site(rules).start();
    for text in ["first", "second"] {
        pool.origin.on("/results/live", Reply::fresh(text));
        pool.origin.on("/results/2020/all", Reply::ok(text).header("Cache-Control", "no-store"));

        let live = pool["a"].get("/results/live");
        assert_eq!((live.text(), live.cache("detail")), (text, Some("rule")));
        let all = pool["a"].request("GET", "/results/2020/all");
        assert_eq!(all.fetch().text(), "first");
        assert_eq!(all.header("Cookie", "session=ann").fetch().text(), text);
    }
}

#[test]
fn rules_can_strip_a_needless_cookie_and_ignore_a_needless_query() {
    let rules = "[{path: /news, strip_set_cookie: true}, {path: '*.pdf', ignore_query: all}]";
    let settings = format!("cache: {{ignore_cookies: [theme], rules: {rules}}}");
    let pool = Pool::plan().proxies("a").site(&settings).start();
    pool.origin.on("/news", Reply::fresh("news").header("Set-Cookie", "visitor=1"));
    pool.origin.on_each("/map.pdf", |request| Reply::fresh(request.target()));

    for theme in ["dark", "light"] {
        let news = pool["a"].request("GET", "/news").header("Cookie", &format!("theme={theme}"));
        let news = news.fetch();
        assert_eq!((news.text(), news.header("Set-Cookie")), ("news", None));
        assert_eq!(pool["a"].get(&format!("/map.pdf?{theme}")).text(), "/map.pdf");
    }
    assert_eq!(["/news", "/map.pdf"].map(|path| pool.origin.count(path)), [1, 1]);
}

#[test]
fn a_page_that_varies_by_address_is_made_for_the_visitors_own() {
    let pool = shielded_proxy();
    pool.origin.on_each("/near", |request| {
        Reply::fresh(request.header("X-Forwarded-For").unwrap()).header("Vary", "X-Forwarded-For")
    });
    for node in pool.nodes() {
        let response = node.get("/near");
        assert_eq!((response.text(), response.status_and_detail()), ("127.0.0.1", (200, "vary")));
    }
}
