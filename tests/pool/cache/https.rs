//! HTTPS and HTTP/2 towards visitors, HTTPS towards the origin, and IPv6.

use std::net::Ipv6Addr;

use super::{MIB, assert_same, numbered_text};
use crate::kit::{
    Authority, Browser, Gate, HTTP_PORT, HTTPS_PORT, Origin, Pool, RawConnection, Reply, SITE,
    TlsFront, claim_ipv6, throughout_eq, until_eq,
};

const TLS: &str = "tls: {cert: site.crt, key: site.key}";

/// Gives [`SITE`] a certificate, and starts these nodes.
fn certify(pool: &Pool, nodes: &str) -> Authority {
    let authority = Authority::new();
    authority.certify(pool, SITE, "site");
    pool.start(nodes);
    authority
}

#[test]
fn each_site_shows_its_own_certificate_over_http_2_and_http_1() {
    let plan = Pool::plan().proxies("a").site(TLS).another_site("plain.test");
    let pool = plan.another_site_with("library.test", "tls: {cert: lib.crt, key: lib.key}").write();
    let for_library = Authority::new();
    for_library.certify(&pool, "library.test", "lib");
    let for_site = certify(&pool, "a");
    pool.origin.on_each("/about", |request| Reply::fresh(request.header("Host").unwrap()));

    for (host, authority) in [(SITE, &for_site), ("library.test", &for_library)] {
        assert_eq!(Browser::connect(&pool["a"], authority, host).get("/about", &[]).text(), host);
        let mut older = authority.connect(&pool["a"], host).unwrap();
        older.send_text(&format!("GET /about HTTP/1.1\r\nHost: {host}\r\n\r\n"));
        assert_eq!(older.response().text(), host);
    }
    assert_eq!(pool.origin.count("/about"), 2);

    assert!(for_site.connect(&pool["a"], "plain.test").is_err());
    let mut astray = for_site.connect(&pool["a"], SITE).unwrap();
    assert_eq!(
        astray.send_text("GET / HTTP/1.1\r\nHost: plain.test\r\n\r\n").response().status,
        421
    );
}

#[test]
fn http_and_https_never_share_a_copy_but_an_edit_drops_both() {
    let pool = Pool::plan().shield("home").proxies("a").site(TLS).write();
    let authority = certify(&pool, "home a");
    pool.origin
        .on_each("/links", |request| Reply::fresh(request.header("X-Forwarded-Proto").unwrap()));
    for node in pool.each("a home") {
        assert_eq!(node.get("/links").text(), "http");
        assert_eq!(Browser::connect(node, &authority, SITE).get("/links", &[]).text(), "https");
    }
    assert_eq!(pool.origin.count("/links"), 2);

    pool.origin.on("/links", Reply::fresh("edited"));
    let editor = Browser::connect(&pool["a"], &authority, SITE);
    editor.send("POST", "/links", &[], "edit")().unwrap();
    assert_eq!([editor.get("/links", &[]).text(), pool["a"].get("/links").text()], ["edited"; 2]);
}

#[test]
fn cookies_that_http_2_has_split_are_judged_together_and_rejoined() {
    let pool = Pool::plan().proxies("a").site(TLS).write();
    let browser = Browser::connect(&pool["a"], &certify(&pool, "a"), SITE);
    pool.origin
        .on_each("/me", |request| Reply::fresh(request.header("Cookie").unwrap_or("a stranger")));

    assert_eq!(
        browser.get("/me", &[("cookie", "_ga=1"), ("cookie", "_gid=2")]).text(),
        "a stranger"
    );
    let crumbs = [("cookie", "_ga=1"), ("cookie", "session=ann"), ("cookie", "_gid=2")];
    assert_eq!(browser.get("/me", &crumbs).text(), "_ga=1; session=ann; _gid=2");
}

#[test]
fn one_http_2_stream_can_wait_or_break_while_the_others_go_on() {
    let pool = Pool::plan().proxies("a").site(TLS).write();
    let browser = Browser::connect(&pool["a"], &certify(&pool, "a"), SITE);
    let (gate, file) = (Gate::closed(), numbered_text(2 * MIB));
    let cut = Reply::fresh("the start").chunked(true).then_wait_at(&gate).then_hang_up();
    pool.origin.on("/cut", cut);
    pool.origin.on_each("/echo", |request| Reply::ok(request.body.clone()));

    let waiting = browser.send("GET", "/cut", &[], "");
    assert_same(browser.send("POST", "/echo", &[], &file)().unwrap().text(), &file);
    // By now the head has gone out, so only the stream's end can tell of the cut.
    until_eq(
        "fills begun",
        || pool["a"].metric("floodway_http_responses_total source=origin"),
        1.0,
    );
    gate.open();
    waiting().expect_err("half a page passed for a whole one");
    assert_eq!(browser.get("/", &[]).text(), "the front page");
}

#[test]
fn http_2_streams_of_every_size_share_a_connection() {
    let pool = Pool::plan().proxies("a").site(TLS).write();
    let browser = Browser::connect(&pool["a"], &certify(&pool, "a"), SITE);
    let sizes = [0, 1, 16_383, 16_384, 16_385, 65_535, 65_537, 300_000, 3 * MIB];
    let files = sizes.map(|size| (format!("/{size}"), numbered_text(size)));
    files.iter().for_each(|(path, file)| pool.origin.on(path, Reply::fresh(&**file)));
    for _ in 0..3 {
        let streams =
            files.each_ref().map(|(path, file)| (browser.send("GET", path, &[], ""), file));
        streams.into_iter().for_each(|(stream, file)| assert_same(stream().unwrap().text(), file));
    }
}

#[test]
fn an_http_2_connection_has_128_streams_at_once() {
    let pool = Pool::plan().proxies("a").site(TLS).site("origin_limit: {in_flight: 200}").write();
    let browser = Browser::connect(&pool["a"], &certify(&pool, "a"), SITE);
    let gate = Gate::closed();
    pool.origin.on("/tile", Reply::fresh("tile").held_at(&gate));
    // After one exchange the browser knows the limit, and keeps to it.
    browser.get("/", &[]);

    let tiles: Vec<_> =
        (0..140).map(|n| browser.send("GET", &format!("/tile?{n}"), &[], "")).collect();
    until_eq("tiles at the origin", || pool.origin.count("/tile"), 128);
    throughout_eq(1, "tiles at the origin", || pool.origin.count("/tile"), 128);
    gate.open();
    tiles.into_iter().for_each(|tile| assert_eq!(tile().unwrap().text(), "tile"));
}

#[test]
fn a_site_can_send_plain_visitors_to_https_without_troubling_the_origin() {
    let tls = "tls: {cert: site.crt, key: site.key, redirect: true}";
    let pool = Pool::plan().proxies("a").site(tls).write();
    let browser = Browser::connect(&pool["a"], &certify(&pool, "a"), SITE);
    pool.origin.on("/form", Reply::fresh("a form"));

    let secure = format!("https://{SITE}:{HTTPS_PORT}/form?utm_source=poster");
    for (method, status) in [("GET", 301), ("POST", 308)] {
        let plain = pool["a"].request(method, "/form?utm_source=poster").fetch();
        assert_eq!((plain.status, plain.header("Location")), (status, Some(&*secure)));
    }
    assert_eq!(pool.origin.count("/form"), 0);
    assert_eq!(browser.get("/form", &[]).text(), "a form");
}

#[test]
fn an_https_origin_must_prove_the_sites_name_to_a_trusted_authority() {
    let pool = Pool::plan().proxies("a").site("origin_ca_file: trusted.crt").write();
    let (trusted, unknown) = (Authority::new(), Authority::new());
    trusted.write(&pool, "trusted.crt");

    for (authority, name, status, handshakes) in [
        (&unknown, SITE, 502, &[][..]),
        (&trusted, "library.test", 502, &[]),
        (&trusted, SITE, 200, &[SITE]),
    ] {
        let front = TlsFront::start(&pool.origin, authority, name);
        pool["a"].start_from(pool.file_with_origin(&front.url));
        assert_eq!(pool["a"].get("/").status, status);
        assert_eq!(front.names_asked_for(), handshakes);
        pool.kill("a");
    }
    assert_eq!(pool.origin.count("/"), 1);
    pool["a"].until_logged("certificate");
}

#[test]
fn visitors_and_origins_may_use_ipv6() {
    let _loopback = claim_ipv6();
    let pool = Pool::plan().proxies("a").node("a", "listen: ['::1']").write();
    let origin = Origin::start(Ipv6Addr::LOCALHOST.into());
    origin.on_each("/who", |request| Reply::ok(request.header("X-Forwarded-For").unwrap()));
    pool["a"].start_from(pool.file_with_origin(&format!("http://{}", origin.address)));

    let mut visitor = RawConnection::to((Ipv6Addr::LOCALHOST, HTTP_PORT).into());
    assert_eq!(visitor.ask("GET /", &[]).response().text(), "the front page");
    assert_eq!(visitor.ask("POST /who", &[]).response().text(), "::1");
}
