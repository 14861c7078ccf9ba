//! Requests of which no two are alike.

use std::net::{Ipv4Addr, UdpSocket};
use std::ops::Range;
use std::time::Duration;

use hickory_proto::op::{Message, Query};
use hickory_proto::rr::{Name, RecordType};

use super::{MIB, growth, in_mib, side_by_side};
use crate::kit::{DNS_PORT, Node, Pool, Reply, SITE};

const VISITORS: usize = 4;

/// `ask` sends the requests with the given numbers. The first quarter brings the node to its
/// working size, and the rest must add almost no memory.
fn assert_memory_stays_flat(what: &str, count: usize, ask: impl Fn(&Node, Range<usize>) + Sync) {
    let plan = Pool::plan().shield("a").dns("a").proxies("a");
    // A diverted shield would close the visitors' connections.
    let plan = plan.site("trigger: {rate: 1000000000}");
    let pool = plan.node("a", "cache: 2MiB, disk: 0, threads: 2").start();
    let a = &pool["a"];
    pool.origin.on("/page", Reply::fresh("a page"));
    pool.origin.on("/private", Reply::ok("yours").header("Cache-Control", "private"));
    let share = count / 4 / VISITORS;
    let quarter = |quarter| {
        let starts = (0..VISITORS).map(|visitor| (quarter * VISITORS + visitor) * share);
        side_by_side(starts, |start| ask(a, start..start + share));
    };
    let series = || a.admin("/metrics").fetch().text().lines().count();

    let at_first = a.peak_memory();
    quarter(0);
    let (series_before, before) = (series(), a.peak_memory());
    (1..4).for_each(quarter);
    let grown = growth(a, before);
    let [at_first, before, after] = [at_first, before, before + grown].map(in_mib);
    println!("{count} {what}: {at_first} at first, {before} after a quarter, {after} at the end");
    assert!(grown < 5 * MIB, "it grew from {before} to {after}");
    assert!(series() < series_before + 50 && a.log().lines().count() < 50);
    assert_eq!(a.get("/").text(), "the front page");
}

/// `padding` lengthens each URL, so that a few take as much memory as many.
fn urls(count: usize, padding: usize) {
    assert_memory_stays_flat("URLs", count, |node, numbers| {
        let mut visitor = node.connect();
        for n in numbers {
            let request = format!("GET /{}?{n:0padding$}", ["page", "private"][n % 2]);
            assert_eq!(visitor.ask(&request, &[]).response().status, 200);
        }
    });
}

fn hosts(count: usize, padding: usize) {
    assert_memory_stays_flat("hosts", count, |node, numbers| {
        let mut visitor = node.connect();
        for n in numbers {
            let host = format!("h{n:0padding$}.{}", [SITE, "test"][n % 2]);
            let response =
                visitor.send_text(&format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n")).response();
            assert!(matches!(response.status, 400 | 421), "{response:?}");
        }
    });
}

fn query_names(count: usize) {
    assert_memory_stays_flat("query names", count, |node, numbers| {
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        socket.connect((node.ip, DNS_PORT)).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(40))).unwrap();
        for n in numbers {
            let name = format!("{n:063}.{n:063}.{n:063}.{}.", [SITE, "test"][n % 2]);
            let mut query = Message::query();
            query.add_query(Query::query(Name::from_ascii(name).unwrap(), RecordType::A));
            socket.send(&query.to_vec().unwrap()).unwrap();
            let (mut reply, no_such_name, refused) = ([0; 512], 3, 5);
            socket.recv(&mut reply).unwrap();
            assert_eq!(reply[3] & 15, [no_such_name, refused][n % 2]);
        }
    });
}

#[test]
fn distinct_urls_take_no_more_memory_than_the_cache_has() {
    urls(2400, 8000);
}

#[test]
fn unknown_hosts_take_no_memory() {
    hosts(2400, 8000);
}

#[test]
fn made_up_query_names_take_no_memory() {
    query_names(32_000);
}

#[test]
#[ignore = "full size"]
fn a_million_urls() {
    urls(1_000_000, 0);
}

#[test]
#[ignore = "full size"]
fn a_million_hosts() {
    hosts(1_000_000, 0);
}

#[test]
#[ignore = "full size"]
fn a_million_query_names() {
    query_names(1_000_000);
}
