//! Ordinary visitors, whom no defence may treat as attackers.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::Duration;

use super::{MIB, is_served};
use crate::kit::{ConnectionFlood, Gate, HTTP_PORT, Pool, Reply, SITE, until};

#[test]
fn a_burst_of_misses_is_not_taken_for_a_flood_at_the_shield() {
    let pool = Pool::plan().shield("home").proxies("a").write();
    pool["home"].start_after("ulimit -n 1024");
    pool.start("a");
    pool.origin.on("/page", Reply::fresh("page"));
    pool["a"].freeze();
    let visits =
        Vec::from_iter((0..120).map(|n| pool["a"].request("GET", &format!("/page?{n}")).send()));
    pool["a"].thaw();
    visits.into_iter().for_each(|visit| assert_eq!(visit.finish().text(), "page"));
}

#[test]
fn a_steady_download_outlasts_a_shortage_however_much_the_kernel_has_taken_ahead() {
    let pool = Pool::plan().proxies("a").write();
    let (a, never) = (&pool["a"], Gate::closed());
    a.start_after("ulimit -n 400");
    pool.origin.on("/film", Reply::fresh(vec![b'x'; 12 * MIB]));
    pool.origin.on("/hanging", Reply::fresh("late").held_at(&never));
    a.get("/film");
    let mut reader = TcpStream::connect((a.ip, HTTP_PORT)).unwrap();
    write!(reader, "GET /film HTTP/1.1\r\nHost: {SITE}\r\nConnection: close\r\n\r\n").unwrap();
    let request = format!("GET /hanging HTTP/1.1\r\nHost: {SITE}\r\n\r\n");
    let _connections = ConnectionFlood::open((a.ip, HTTP_PORT), 400, request.as_bytes());
    until("the node is full", || !is_served(&a.request("GET", "/")));

    // Reads 64 KiB a second, for longer than the node tolerates a transfer that is too slow.
    for _ in 0..52 {
        reader.read_exact(&mut [0; 16 << 10]).unwrap();
        sleep(Duration::from_millis(250));
    }
    assert!(reader.read_to_end(&mut Vec::new()).unwrap() > 11 * MIB);
}

#[test]
fn a_crowd_that_waits_for_one_origin_leaves_room_for_files_on_disk_and_for_an_editor() {
    let plan =
        Pool::plan().proxies("a").node("a", "cache: 1MiB").site("origin_limit: {in_flight: 500}");
    let (pool, never) = (plan.write(), Gate::closed());
    let a = &pool["a"];
    a.start_after("ulimit -n 400");
    pool.origin.on("/film", Reply::fresh(vec![b'x'; MIB]));
    pool.origin.on("/form", Reply::ok("thank you").header("Connection", "close"));
    pool.origin.on("/hanging", Reply::fresh("late").held_at(&never));
    a.get("/film");

    let passing =
        format!("GET /hanging HTTP/1.1\r\nHost: {SITE}\r\nCache-Control: no-store\r\n\r\n");
    let mut crowd = ConnectionFlood::open((a.ip, HTTP_PORT), 80, passing.as_bytes());
    until("each waits or is refused", || crowd.waiting() == pool.origin.count("/hanging"));
    assert!(crowd.answered(503) > 0);
    assert_eq!(a.request("POST", "/form").body("a correction").fetch().text(), "thank you");

    let mut fills = Vec::new();
    until("no connection upstream is left", || {
        let before =
            pool.origin.count("/hanging") as f64 + a.metric("floodway_http_failures_total");
        fills.push(a.request("GET", &format!("/hanging?{}", fills.len())).send());
        // Otherwise the form could take the last connection each time.
        until("the fill waits or is refused", || {
            pool.origin.count("/hanging") as f64 + a.metric("floodway_http_failures_total") > before
        });
        !is_served(&a.request("POST", "/form"))
    });
    assert_eq!(a.get("/film").text().len(), MIB);
}
