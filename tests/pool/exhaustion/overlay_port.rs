//! Clients without the secret at the overlay port, and members that send unknown messages.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use floodway_http::tls::crypto_provider;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedProtocolVersion};
use serde_json::json;

use super::{MIB, growth, in_mib, is_served};
use crate::kit::{ConnectionFlood, Member, Node, OVERLAY_PORT, Pool, until, until_eq};

const MAX_PENDING: usize = 256;
const GUESSED_NAME: &str = "00000000000000000000000000000000.pool.floodway.invalid";

fn hello(version: &'static SupportedProtocolVersion, name: &str, purpose: &str) -> Vec<u8> {
    let builder = ClientConfig::builder_with_provider(crypto_provider());
    let builder = builder.with_protocol_versions(&[version]).unwrap();
    let mut config = builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    config.alpn_protocols = vec![purpose.into()];
    let (name, mut hello) = (name.to_owned().try_into().unwrap(), Vec::new());
    ClientConnection::new(Arc::new(config), name).unwrap().write_tls(&mut hello).unwrap();
    hello
}

/// The start of a hello of 60,000 bytes, in records of 1,000.
fn unfinished_hello(records: usize) -> Vec<u8> {
    let mut record = [&[22, 3, 1, 3, 232][..], &[0; 1000]].concat();
    let rest = record.repeat(records - 1);
    record[5..9].copy_from_slice(&[1, 0, 234, 96]);
    [record, rest].concat()
}

fn reply_to(node: &Node, bytes: &[u8]) -> Vec<u8> {
    let (mut stream, mut reply) =
        (TcpStream::connect((node.ip, OVERLAY_PORT)).unwrap(), Vec::new());
    // The node may reset a connection that it has not read to the end.
    let _ = stream.write_all(bytes);
    let _ = stream.read_to_end(&mut reply);
    reply
}

fn refusals(node: &Node, reason: &str) -> f64 {
    node.metric(&format!("floodway_overlay_refusals_total reason={reason}"))
}

#[test]
fn a_stranger_gets_one_alert_at_most_whatever_it_guesses() {
    let pool = Pool::plan().proxies("a").start();
    let (a, access_denied) = (&pool["a"], [21, 3, 3, 0, 2, 2, 49]);
    // An address is sent as no name at all.
    for name in [GUESSED_NAME, "a.node.floodway.invalid", "127.0.0.1"] {
        for purpose in ["floodway-control/1", "floodway-control/2", "h2"] {
            assert_eq!(
                reply_to(a, &hello(&TLS13, name, purpose)),
                access_denied,
                "{name} {purpose}"
            );
        }
    }
    let old = hello(&TLS12, GUESSED_NAME, "h2");
    for bytes in [&old[..], b"GET /metrics HTTP/1.1\r\n\r\n", &[0; 100], &unfinished_hello(5)] {
        let reply = reply_to(a, bytes);
        assert!(matches!(reply[..], [] | [21, 3, _, 0, 2, 2, _]), "{reply:?}");
    }
    until_eq("the strangers counted", || refusals(a, "stranger"), 13.0);
}

/// Returns the node's CPU time in ticks of 10 ms, from fields 14 and 15 of proc_pid_stat(5).
fn cpu_time(node: &Node) -> usize {
    let stat = fs::read_to_string(node.proc("stat")).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<usize>().unwrap()).sum()
}

fn strangers(count: usize) {
    let pool = Pool::plan().proxies("a").write();
    let (a, operator) = (&pool["a"], Member::operator(&pool));
    a.start_after("ulimit -n 4096");
    let (memory, descriptors, lines) = (a.peak_memory(), a.descriptors(), a.log().lines().count());

    let mut most = 0;
    // On a slow machine the member's five seconds may run out first.
    until("a member who has begun a handshake outlasts those who come after", || {
        let mut member = operator.begin_handshake(a, "command/1").unwrap();
        let mut connections =
            ConnectionFlood::open((a.ip, OVERLAY_PORT), 4 * MAX_PENDING, &unfinished_hello(4));
        until("the oldest strangers are gone", || {
            most = most.max(a.descriptors().saturating_sub(descriptors));
            connections.waiting() <= MAX_PENDING
        });
        member.command(&json!({"command": "status"})).is_ok_and(|reply| reply["done"].is_object())
    });

    let (guess, cpu) = (hello(&TLS13, GUESSED_NAME, "floodway-control/1"), cpu_time(a));
    (0..count).for_each(|_| assert_eq!(reply_to(a, &guess).len(), 7));
    let (each, grown) = ((cpu_time(a) - cpu) * 10_000 / count, growth(a, memory));
    let lines = a.log().lines().count() - lines;
    println!(
        "strangers held {most} descriptors and {}; {count} more took {each} µs of CPU each, and \
         {lines} lines of log",
        in_mib(grown)
    );
    assert!(most <= MAX_PENDING + 8 && grown < 16 * MIB && lines <= 2);
}

#[test]
fn a_flood_of_strangers_costs_a_bounded_amount_and_keeps_no_member_out() {
    strangers(500);
}

#[test]
#[ignore = "full size"]
fn fifty_thousand_strangers() {
    strangers(50_000);
}

#[test]
fn what_a_later_version_might_say_is_skipped_and_counted() {
    let pool = Pool::plan().proxies("a b later").write();
    pool.start("a b");
    let (a, later) = (&pool["a"], Member::node(&pool, "later"));

    let mut control = later.connect(a, "control/1").unwrap();
    let (version, kind, cut_short, oversized) = ([2, 5], [1, 99], [1, 7, 3], vec![1; 3 * MIB]);
    for message in [&oversized[..], &version, &kind, &cut_short, &[]] {
        control.send(message).unwrap();
    }
    until_eq("the messages skipped", || a.metric("floodway_messages_skipped_total"), 5.0);
    a.assert_logged_once("skipped a message from node later");

    let error = later.connect(a, "control/2").err().unwrap();
    assert!(error.to_string().contains("NoApplicationProtocol"), "{error}");
    let reply = Member::operator(&pool).command(a, &json!({"command": "dance"})).unwrap();
    assert_eq!(reply["refused"], "it does not know this command; upgrade it");
    let counts = || ["unknown-purpose", "unknown-command", "stranger"].map(|why| refusals(a, why));
    until_eq("the refusals", counts, [1.0, 1.0, 0.0]);

    pool.settle();
    assert_eq!(a.get("/").text(), "the front page");
}

#[test]
fn a_member_that_opens_connections_without_end_cannot_use_up_the_descriptors() {
    let pool = Pool::plan().proxies("a").dns("mad").write();
    let (a, mad) = (&pool["a"], Member::node(&pool, "mad"));
    a.start_after("ulimit -n 256");
    let purposes = ["control/1", "http/1"].iter().cycle().take(300);
    let _calls = Vec::from_iter(purposes.map(|purpose| mad.connect(a, purpose).unwrap()));

    until("most are closed", || a.descriptors() < 100);
    until("a visitor is served", || is_served(&a.request("GET", "/")));
    assert!(!a.log().contains("Too many open files"));
}
