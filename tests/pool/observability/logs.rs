//! A node's log: a line for each thing that matters, and none for each request.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};

use serde_json::Value;

use crate::kit::{Gate, Pool, Reply, SITE, until};

fn entries(log: &str) -> Vec<Value> {
    log.lines().map(|line| serde_json::from_str(line).expect(line)).collect()
}

#[test]
fn as_json_every_line_is_an_object_and_so_are_a_nodes_last_words() {
    let pool = Pool::plan().shield("home").proxies("a").write();
    pool["home"].start_after("export FLOODWAY_LOG_FORMAT=json");
    assert_eq!(pool.run(&format!("pin {SITE} diverted")).code, Some(0));
    pool["home"].until_logged(r#""event":"diverted""#);
    let log = entries(&pool["home"].log());
    let diverted = log.iter().find(|entry| entry["event"] == "diverted").expect("no diversion");
    let fields = ["level", "site", "reason"].map(|field| &diverted[field]);
    assert_eq!(fields, ["WARN", SITE, "pinned"]);
    assert!(log.iter().all(|entry| entry["timestamp"].is_string() && entry["message"].is_string()));

    for (node, code, cause) in [("home", 1, "ports."), ("hone", 2, "hone")] {
        let ran = pool.run(&format!("run --log-format json --node {node}"));
        let last = entries(&ran.err).pop().expect("no last words");
        assert!(ran.code == Some(code) && last["level"] == "ERROR", "{ran:?}");
        assert!(last["message"].as_str().is_some_and(|text| text.contains(cause)), "{ran:?}");
    }
}

#[test]
fn hundreds_of_bad_requests_leave_a_line_for_each_kind_of_trouble() {
    let pool = Pool::plan().dns("a").proxies("a").site("purge_from: [127.0.0.0/8]").start();
    let node = &pool["a"];
    pool.origin.on("/dropped", Reply::hang_up());
    pool.origin.on("/page", Reply::fresh("page"));
    node.until_logged("DNS sends");
    let before = node.log().len();

    let junk = b"chosen \x1b[2J\r\n\r\n";
    let sender = UdpSocket::bind((node.ip, 0)).unwrap();
    for number in 0..50 {
        node.get(&format!("/dropped?chosen={number}"));
        node.get("/page");
        assert_eq!(node.request("PURGE", "/page").fetch().status, 200);
        node.request("GET", "/").host("chosen.test").fetch();
        for port in node.ports() {
            TcpStream::connect(port).and_then(|mut stream| stream.write_all(junk)).unwrap();
            sender.send_to(junk, port).unwrap();
        }
    }

    let kinds = ["no answer from the origin", "purged", "turned away a caller"];
    until("each trouble is logged", || kinds.iter().all(|kind| node.log().contains(kind)));
    let log = node.log().split_off(before);
    // On a slow machine the log's throttle may expire, so that a line is logged again.
    assert!(log.lines().count() <= 2 * kinds.len() && !log.contains("chosen"), "{log}");
}

#[test]
fn visitors_whom_the_origins_limit_refuses_are_one_line() {
    let pool = Pool::plan().proxies("a").site("origin_limit: {in_flight: 1, wait: 100ms}").start();
    let gate = Gate::closed();
    pool.origin.on("/slow", Reply::ok("at last").held_at(&gate));
    let first = pool["a"].request("GET", "/slow").send();
    until("the one place is taken", || pool.origin.count("/slow") == 1);
    for number in 0..5 {
        assert_eq!(pool["a"].get(&format!("/{number}")).status_and_detail(), (503, "origin-busy"));
    }
    gate.open();
    assert_eq!(first.finish().text(), "at last");
    pool["a"].assert_logged_once("`origin_limit`");
}

#[test]
fn a_failed_order_for_a_certificate_is_an_event() {
    let acme = "tls: {acme: {directory: 'https://authority/dir'}}";
    let pool = Pool::plan().dns("a").proxies("a").site(acme).write();
    pool.edit("//authority/", &format!("//{}:1/", pool.origin.address.ip()));
    pool["a"].start_after("export FLOODWAY_LOG_FORMAT=json");
    pool["a"].until_logged("order_failed");
    let log = entries(&pool["a"].log());
    let failed = log.iter().find(|entry| entry["event"] == "order_failed").expect("no failure");
    assert_eq!([&failed["site"], &failed["node"]], [SITE, "a"]);
}
