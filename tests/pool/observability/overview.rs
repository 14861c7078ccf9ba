//! The figures behind the status page: the whole pool's, whichever node is asked.

use serde_json::{Value, json};

use super::{BLOG, WATCHED, log_visits};
use crate::kit::{Authority, Node, Pool, Reply, Request, SITE, until, until_eq};

fn overview(node: &Node) -> Value {
    serde_json::from_str(node.admin("/overview.json").fetch().text()).expect("JSON")
}

/// For each site in order of name: its requests, the origin's, and its hottest URLs.
fn last_minute(node: &Node) -> Value {
    let figures = |site: &Value| {
        let activity = &site["activity"];
        json!([activity["minute"]["requests"], activity["minute"]["origin"], activity["hottest"]])
    };
    let mut sites = overview(node)["sites"].as_array().cloned().unwrap_or_default();
    sites.sort_by_key(|site| site["name"].to_string());
    sites.iter().map(figures).collect()
}

#[test]
fn a_node_that_serves_nothing_tells_what_came_to_a_shielded_a_watched_and_a_bare_site() {
    let plan = Pool::plan().shield("home").dns("ns").proxies("a b").site("push: {objects: 0}");
    let plan = plan.another_site_with(BLOG, &format!("{WATCHED}, push: {{objects: 0}}"));
    let pool = plan.another_site("files.test").write();
    log_visits(&pool, "/", 0);
    pool.start("home ns a b");
    pool.origin.on("/news", Reply::fresh("news"));
    pool.origin.on("/reset", Reply::ok("yours").header("Cache-Control", "no-store"));

    for site in [BLOG, "files.test", SITE] {
        for node in pool.each("a b a b a") {
            node.request("GET", "/news?utm_source=feed").host(site).fetch();
        }
    }
    for token in 0..3 {
        pool["home"].get(&format!("/reset?token={token}"));
    }
    log_visits(&pool, "/news", 4);

    let hot = |target, requests, is_bypassed| json!({"target": target, "requests": requests, "is_bypassed": is_bypassed});
    let expected = json!([
        [9, 5, [hot("/news", 9, false)]],
        [5, 1, [hot("/news", 5, false)]],
        [8, 4, [hot("/news", 5, false), hot("/reset", 3, true)]],
    ]);
    until_eq("the last minute", || last_minute(&pool["ns"]), expected.clone());
    pool.nodes().for_each(|node| drop(node.reload()));
    until_eq("the same after a reload", || last_minute(&pool["ns"]), expected);
    let cached = &overview(&pool["ns"])["nodes"][0]["machine"]["memory"];
    assert!(cached[0].as_u64() > Some(0) && cached[1] == 256 << 20, "{cached}");
}

#[test]
fn a_failing_origin_is_a_concern_at_every_node_and_is_logged_once() {
    let pool = Pool::plan().shield("home").proxies("a").write();
    pool.origin.on("/", Reply::status(503));
    pool.start("home a");
    let concern = format!("The origin of {SITE} is down: it answered 503.");
    until_eq("the concerns", || overview(&pool["a"])["concerns"].take(), json!([concern]));
    assert_eq!(pool["home"].metric("floodway_probe_failing"), 1.0);

    pool.origin.on("/", Reply::fresh("front"));
    pool["home"].until_logged("passes its probe again");
    assert_eq!(pool["home"].metric("floodway_probe_failing"), 0.0);
    pool["home"].assert_logged_once("fails its probe");
}

#[test]
fn a_monitor_that_cannot_read_its_log_is_a_concern_until_it_can() {
    let pool = Pool::plan().monitor("home", "access_log: access.log").proxies("a").start();
    let concerns = || overview(&pool["a"])["concerns"].take();
    let concern = format!("home will see no crowd at {SITE}, since it cannot read access.log");
    until("the log is missed", || concerns().to_string().contains(&concern));
    log_visits(&pool, "/", 0);
    until_eq("the concerns", concerns, json!([]));
}

#[test]
fn a_shields_certificate_is_a_concern_though_dns_never_lists_a_shield() {
    let plan = Pool::plan().shield("home").proxies("a");
    let pool = plan.site("tls: {cert: site.crt, key: site.key}").write();
    Authority::new().certify_until(&pool, SITE, "site", 2001);
    pool.start("home a");
    let concern = json!(format!("The certificate for {SITE} has expired at home."));
    until("it is told", || {
        overview(&pool["a"])["concerns"].as_array().is_some_and(|all| all.contains(&concern))
    });
}

#[test]
fn the_admin_port_is_only_for_reading() {
    let pool = Pool::plan().proxies("a").start();
    let node = &pool["a"];
    for (path, media_type) in
        [("/", "text/html"), ("/status.json", "application/json"), ("/metrics", "text/plain")]
    {
        let response = node.admin(path).fetch();
        assert!(response.header("Content-Type").is_some_and(|it| it.starts_with(media_type)));
        let refusal = Request::new(node.admin_address(), "POST", path).fetch();
        assert_eq!((refusal.status, refusal.header("Allow")), (405, Some("GET, HEAD")));
    }
    assert_eq!(node.admin("/metrics/x").fetch().status, 404);
}
