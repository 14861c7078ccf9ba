//! `app` and `personal_cookies`, and the public copy for visitors whose cookies are unknown.

use super::lone_proxy;
use crate::kit::{Gate, Node, Pool, Reply, Response};

fn visit(node: &Node, path: &str, cookies: &str) -> Response {
    node.request("GET", path).header("Accept", "text/html").header("Cookie", cookies).fetch()
}

/// From now on `path` names the cookies that it was asked with.
fn echo_cookies(pool: &Pool, path: &str, more: impl Fn(Reply) -> Reply + Send + Sync + 'static) {
    pool.origin.on_each(path, move |request| {
        more(Reply::fresh(request.header("Cookie").unwrap_or("public")))
    });
}

#[test]
fn only_a_listed_cookie_is_personal_or_keeps_a_page_from_being_stored() {
    let site = "app: wordpress, cache: {personal_cookies: [member]}";
    let pool = Pool::plan().shield("home").proxies("a").site(site).start();
    echo_cookies(&pool, "/news", |page| page.header("Set-Cookie", "PHPSESSID=1"));
    for cookies in ["banner=1", "PHPSESSID=2; _ga=3"] {
        let page = visit(&pool["a"], "/news", cookies);
        assert_eq!((page.text(), page.header("Set-Cookie")), ("public", None));
    }
    assert_eq!(pool.origin.count("/news"), 1);
    for cookies in ["banner=1; wordpress_logged_in_5f=ed", "member=1"] {
        assert_eq!(visit(&pool["a"], "/news", cookies).text(), cookies);
    }

    echo_cookies(&pool, "/join", |page| page.header("Set-Cookie", "member=1"));
    (0..3).for_each(|_| assert_eq!(pool["a"].get("/join").header("Set-Cookie"), Some("member=1")));
}

#[test]
fn an_uncacheable_page_does_not_replace_a_session_that_the_site_has_not_listed() {
    let pool = Pool::plan().proxies("a").site("app: wordpress").start();
    pool.origin.on_each("/quiz", |request| match request.header("Cookie") {
        Some(cookies) => Reply::ok(cookies).header("Cache-Control", "private"),
        None => Reply::ok("question 1")
            .header("Cache-Control", "private")
            .header("Set-Cookie", "quiz=new"),
    });
    assert_eq!(visit(&pool["a"], "/quiz", "quiz=7").text(), "quiz=7");
}

#[test]
fn a_bypassed_parameter_counts_even_if_the_key_leaves_it_out() {
    let pool = Pool::plan().proxies("a").site("app: wordpress, cache: {ignore_query: all}").start();
    pool.origin.on_each("/post", |request| Reply::fresh(request.target()));
    assert_eq!(pool["a"].get("/post?a=1").text(), "/post");
    assert_eq!(pool["a"].get("/post?preview=true").text(), "/post?preview=true");
}

#[test]
fn in_place_of_an_error_an_unknown_cookie_gets_the_public_copy_which_no_browser_keeps() {
    let pool = Pool::plan().shield("home").proxies("a b").start();
    echo_cookies(&pool, "/news", |page| page.header("ETag", "\"1\""));
    pool.origin.on("/enter", Reply::ok("welcome").header("Set-Cookie", "k=1"));
    pool["b"].get("/news");
    pool["a"].get("/enter");
    assert_eq!(visit(&pool["a"], "/news", "banner=1").text(), "banner=1");

    pool.origin.stop();
    let asked = pool["a"].request("GET", "/news").header("Cookie", "banner=1; _ga=2");
    let page = asked.header("If-None-Match", "\"1\"").fetch();
    assert_eq!((page.text(), page.cache("detail")), ("public", Some("public-copy")));
    assert_eq!([page.header("Cache-Control"), page.header("ETag")], [Some("no-store"), None]);
    for known in ["banner=1; sessionid=1", "k=1"] {
        assert_eq!(visit(&pool["a"], "/news", known).status, 502, "{known}");
    }
    assert_eq!(visit(&pool["a"], "/never-seen", "banner=1").status, 502);
}

#[test]
fn the_public_page_is_fetched_if_every_visitor_has_a_cookie_and_a_one_time_link_is_not_wasted() {
    let pool = lone_proxy();
    let setting = |cookie| Reply::ok("welcome").header("Set-Cookie", cookie);
    for (path, public, wanted) in [
        ("/news", Reply::fresh("public"), (200, "public-copy")),
        ("/magic-link", setting("member=1"), (200, "set-cookie")),
        ("/replacing", setting("banner=2"), (503, "cookie")),
    ] {
        pool.origin.on_each(path, move |request| match request.header("Cookie") {
            Some(_) => Reply::status(503),
            None => public.clone(),
        });
        assert_eq!(visit(&pool["a"], path, "banner=1").status_and_detail(), wanted);
    }
}

#[test]
fn an_unknown_cookie_does_not_wait_for_an_origin_that_hangs() {
    let pool = Pool::plan().proxies("a").site("origin_limit: {timeout: 10m}").start();
    pool["a"].get("/");
    pool.origin.on("/", Reply::fresh("late").held_at(&Gate::closed()));
    assert_eq!(visit(&pool["a"], "/", "banner=1").status_and_detail(), (200, "public-copy"));
}

#[test]
fn fallback_says_who_gets_the_public_copy() {
    let sites = [
        ("always.test", "cache: {fallback: always}", [200, 200, 502]),
        ("never.test", "cache: {fallback: never}", [502, 502, 502]),
        ("app.test", "app: django", [200, 502, 502]),
    ];
    let plan =
        sites.iter().fold(Pool::plan(), |plan, (host, keys, _)| plan.another_site_with(host, keys));
    let pool = plan.proxies("a").start();
    let request = |host| pool["a"].request("GET", "/").host(host);
    sites.iter().for_each(|(host, ..)| drop(request(host).fetch()));
    pool.origin.stop();
    for (host, _, wanted) in sites {
        let fields =
            [("Cookie", "banner=1"), ("Cookie", "sessionid=1"), ("Authorization", "Basic x")];
        assert_eq!(
            fields.map(|(name, value)| request(host).header(name, value).fetch().status),
            wanted,
            "{host}"
        );
    }
}
