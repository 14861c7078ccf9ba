//! Soft purges, and those that applications send.

use super::{fill_everywhere, shielded_pair};
use crate::kit::{Authority, Gate, Pool, Reply, SITE, until_eq};

const KINDS: [&str; 3] =
    ["http://SITE/PATH", "--prefix http://SITE/PATH", "--site SITE --tag results"];

fn purge_softly(pool: &Pool, what: &str, path: &str) {
    pool.run_ok(&format!("purge --soft {}", what.replace("SITE", SITE).replace("/PATH", path)));
}

fn results(text: &str) -> Reply {
    Reply::fresh(text).header("Cache-Tag", "results")
}

#[test]
fn each_kind_shows_the_edit_at_once_and_keeps_the_page_for_a_failing_origin() {
    let pool = shielded_pair();
    fill_everywhere(&pool, "/");
    for (number, what) in KINDS.into_iter().enumerate() {
        let path = format!("/{number}");
        for (reply, wanted) in
            [(results("old"), "old"), (results("new"), "new"), (Reply::status(500), "new")]
        {
            pool.origin.on(&path, reply);
            purge_softly(&pool, what, &path);
            pool.nodes().for_each(|node| assert_eq!(node.get(&path).text(), wanted, "{what}"));
        }
        assert_eq!(pool["a"].get(&path).cache("detail"), Some("origin-failing"));
        pool.run_ok(&format!("purge http://{SITE}{path}"));
        assert_eq!(pool["a"].get(&path).status, 500, "a hard purge drops that copy too");
    }
    assert!(pool.nodes().all(|node| node.has_fresh_copy("/")));
}

#[test]
fn a_fill_that_began_before_it_does_not_undo_it() {
    let pool = shielded_pair();
    for (number, what) in KINDS.into_iter().enumerate() {
        let (path, gate) = (format!("/{number}"), Gate::closed());
        pool.origin.on(&path, results("old").held_at(&gate));
        let early = pool["a"].request("GET", &path).send();
        until_eq("fetches", || pool.origin.count(&path), 1);

        pool.origin.on(&path, results("new"));
        purge_softly(&pool, what, &path);
        assert_eq!(pool["b"].get(&path).text(), "new", "{what}");
        gate.open();
        drop(early.finish());
        pool.nodes().for_each(|node| assert_eq!(node.get(&path).text(), "new", "{what}"));
    }
}

#[test]
fn only_a_strong_validator_may_confirm_a_purged_copy_and_no_directive_delays_the_edit() {
    let pool = Pool::plan().proxies("a").start();
    for (path, tag, condition) in [("/strong", "\"1\"", Some("\"1\"")), ("/weak", "W/\"1\"", None)]
    {
        let page = |text| {
            let page = Reply::fresh(text).header("Cache-Control", "stale-while-revalidate=600");
            page.header("ETag", tag).header("Last-Modified", "Mon, 01 Jun 2026 10:00:00 GMT")
        };
        pool.origin.on(path, page("old"));
        pool["a"].get(path);
        pool.origin.on(path, page("new"));
        purge_softly(&pool, KINDS[0], path);
        assert_eq!(pool["a"].get(path).text(), "new");
        let asked = pool.origin.received(path).remove(1);
        assert_eq!(
            [asked.header("If-None-Match"), asked.header("If-Modified-Since")],
            [condition, None]
        );
    }
}

#[test]
fn http_purge_is_soft_with_an_app_unless_the_site_says_otherwise() {
    let sites = [
        ("app.test", "app: wordpress", 200),
        ("hard.test", "app: wordpress, purge: hard", 502),
        ("soft.test", "purge: soft, purge_from: [127.0.0.0/8]", 200),
        ("plain.test", "purge_from: [127.0.0.0/8]", 502),
    ];
    let plan =
        sites.iter().fold(Pool::plan(), |plan, (host, keys, _)| plan.another_site_with(host, keys));
    let pool = plan.proxies("a").start();
    let status = |method, host| pool["a"].request(method, "/").host(host).fetch().status;
    sites.iter().for_each(|(host, ..)| assert_eq!(status("GET", host), 200));
    pool.origin.stop();
    for (host, _, afterwards) in sites {
        assert_eq!([status("PURGE", host), status("GET", host)], [200, afterwards], "{host}");
    }
}

#[test]
fn a_tunnel_is_only_for_those_who_may_purge_and_carries_nothing_else() {
    let tls = "tls: {cert: site.crt, key: site.key}";
    let plan = Pool::plan().proxies("a").site(tls).site("app: mediawiki");
    let plan = plan.another_site_with("closed.test", &format!("{tls}, purge_from: [192.0.2.1]"));
    let (pool, authority) = (plan.write(), Authority::new());
    authority.certify(&pool, &format!("{SITE} closed.test"), "site");
    pool.start("a");
    let connect = |host: &str| {
        let mut connection = pool["a"].connect();
        connection.send_text(&format!("CONNECT {host}:443 HTTP/1.1\r\nHost: {host}:443\r\n\r\n"));
        (connection.head().status, connection)
    };
    assert_eq!(["closed.test", "elsewhere.test"].map(|host| connect(host).0), [405; 2]);
    pool["a"].until_logged("closed.test: refused a PURGE from 127.");

    pool["a"].get("/");
    let mut tunnel = authority.secure(connect(SITE).1, SITE);
    assert_eq!(tunnel.ask("PURGE /", &[]).response().status_and_detail(), (200, "purged"));
    assert!(!pool["a"].has_fresh_copy("/"));
    assert_eq!(tunnel.ask("GET /", &[]).rest().unwrap_or_default(), "");
}

#[test]
fn a_page_that_the_edit_has_closed_is_not_kept_for_a_failing_origin() {
    let pool = shielded_pair();
    let to_sign_in = Reply::status(302).header("Location", "/login").header("Set-Cookie", "s=1");
    for (path, closed, status) in
        [("/denied", Reply::status(403), 403), ("/moved", to_sign_in, 302)]
    {
        pool.origin.on(path, results("open"));
        fill_everywhere(&pool, path);
        pool.origin.on(path, closed);
        purge_softly(&pool, KINDS[0], path);
        pool.nodes().for_each(|node| assert_eq!(node.get(path).status, status));
        pool.origin.on(path, Reply::status(500));
        pool.nodes().for_each(|node| assert_eq!(node.get(path).status, 500, "{path}"));
    }
}

#[test]
fn a_tag_leaves_a_fill_for_another_page_fresh() {
    let (pool, gate) = (shielded_pair(), Gate::closed());
    pool.origin.on("/sport", Reply::fresh("scores").held_at(&gate));
    let early = pool["a"].request("GET", "/sport").send();
    until_eq("fetches", || pool.origin.count("/sport"), 1);
    purge_softly(&pool, KINDS[2], "");
    gate.open();
    drop(early.finish());
    assert!(pool["a"].has_fresh_copy("/sport"));
}
