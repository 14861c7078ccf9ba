//! What an operator types and reads: commands, the admin port, and error messages.

use std::net::TcpListener;

use serde_json::{Value, json};

use crate::kit::{HTTP_PORT, Pool, Reply, SITE, until_eq};

#[test]
fn a_mistake_in_the_pool_file_is_refused_with_its_place_and_its_fix() {
    let pool = Pool::plan().shield("home").proxies("a").site("trigger: {rate: 50}").write();
    let good = pool.run("check");
    assert_eq!(good.code, Some(0), "{good:?}");

    for (right, wrong, advice) in [
        ("trigger", "tirgger", "`trigger`"),
        ("roles: [proxy]", "roles: [proxi]", "`proxy`"),
        ("node: home", "node: hone", "`home`"),
        ("pool.secret", "mislaid.secret", "mislaid.secret"),
    ] {
        let line = pool.write_variant("edited.yaml", right, wrong);
        for command in ["check", "run --node a", "status"] {
            let ran = pool.run(&format!("{command} -c edited.yaml"));
            assert_eq!((ran.code, ran.out.as_str()), (Some(2), ""), "{ran:?}");
            assert!(ran.err.contains(&format!("edited.yaml:{line}")), "{}", ran.err);
            assert!(ran.err.contains(advice), "{}", ran.err);
        }
    }
}

#[test]
fn a_node_that_the_file_lacks_is_bad_usage() {
    let ran = Pool::plan().proxies("kyoto").write().run("run --node kyotto");
    assert_eq!(ran.code, Some(2), "{ran:?}");
    assert!(ran.err.contains("kyotto") && ran.err.contains("kyoto"), "{}", ran.err);
}

#[test]
fn a_taken_port_is_named_with_the_setting_that_moves_it() {
    let pool = Pool::plan().proxies("a").write();
    let squatter = TcpListener::bind((pool["a"].ip, HTTP_PORT)).unwrap();

    let ran = pool.run("run --node a");
    assert_eq!(ran.code, Some(1), "{ran:?}");
    assert!(ran.err.contains(&squatter.local_addr().unwrap().to_string()), "{}", ran.err);
    assert!(ran.err.contains("ports.http"), "{}", ran.err);
}

#[test]
fn status_lists_every_node_up_or_down_and_fails_when_none_answers() {
    let pool = Pool::plan().shield("home").dns("a").proxies("a spare").write();
    pool.start("home a");

    let command: Value = serde_json::from_str(&pool.run("status --json").out).unwrap();
    for status in [command, pool["a"].status()] {
        let up = ["home", "a", "spare"].map(|name| status["nodes"][name]["up"].clone());
        assert_eq!(up, [true, true, false], "{status}");
        assert_eq!(status["nodes"]["a"]["roles"], json!(["dns", "proxy"]));
        assert_eq!(status["sites"][SITE]["state"], "direct");
    }
    let table = pool.run("status");
    assert_eq!(table.code, Some(0), "{table:?}");
    assert!(["home", "spare", SITE].iter().all(|name| table.out.contains(name)), "{}", table.out);

    pool.kill("home a");
    let nobody = pool.run("status");
    assert_eq!((nobody.code, nobody.out.as_str()), (Some(1), ""), "{nobody:?}");
}

#[test]
fn metrics_count_what_happened_and_hold_no_visitors_words() {
    let pool = Pool::plan().dns("a").proxies("a").start();
    let node = &pool["a"];
    pool.origin.on("/chosen-path", Reply::fresh("page"));
    for _ in 0..3 {
        let response = node.get("/chosen-path");
        assert!(response.header("Cache-Status").is_some_and(|status| status.contains("a;")));
    }
    node.request("GET", "/").host("chosen-host.test").fetch();
    pool.answer();

    for (series, count) in [
        (format!("floodway_http_responses_total site={SITE} source=origin"), 1.0),
        (format!("floodway_http_responses_total site={SITE} source=hit"), 2.0),
        (format!("floodway_http_response_seconds_count site={SITE}"), 3.0),
        (format!("floodway_origin_requests_total site={SITE}"), 1.0),
        ("floodway_dns_queries_total".into(), 1.0),
        ("floodway_nodes_up".into(), 1.0),
    ] {
        until_eq(&series, || node.metric(&series), count);
    }
    assert!(!node.admin("/metrics").fetch().text().contains("chosen"));
}

#[test]
fn the_admin_port_serves_no_site_and_the_public_port_no_status() {
    let pool = Pool::plan().proxies("a").start();
    pool.origin.on("/news", Reply::fresh("news"));
    assert_eq!(pool["a"].admin("/healthz").fetch().status, 200);
    assert_eq!(pool["a"].admin("/news").host(SITE).fetch().status, 404);
    assert_eq!(pool["a"].get("/status.json").status, 404);
}
