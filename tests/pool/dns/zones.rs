//! Zone files, with the sites laid over them.

use std::fs;

use hickory_proto::op::{Message, ResponseCode};
use hickory_proto::rr::RecordType::{self, A, AAAA, ANY, MX, NS, SOA, TXT};

use super::pool_with_zone;
use crate::kit::{Pool, SITE, Transport, until_eq};

fn ask(pool: &Pool, name: &str, kind: RecordType) -> Message {
    pool["ns1"].ask(name, kind, Transport::Udp)
}

fn answer_text(pool: &Pool, name: &str, kind: RecordType) -> String {
    pool.names_in(&ask(pool, name, kind)).join(" ")
}

#[test]
fn the_apex_keeps_its_mail_while_every_way_to_the_site_diverts() {
    let pool =
        pool_with_zone("aliases: [example.test], direct: [192.0.2.1, '2001:db8::1'], ttl: 7s", "");
    let addresses =
        |kind| ["example.test", SITE, "blog.example.test"].map(|n| answer_text(&pool, n, kind));
    pool.start("ns1");
    assert_eq!(addresses(A), ["192.0.2.1", "192.0.2.1", "www.example.test. 192.0.2.1"]);
    assert_eq!(addresses(AAAA), ["2001:db8::1", "2001:db8::1", "www.example.test. 2001:db8::1"]);

    pool.start("a");
    until_eq("the addresses", || addresses(A), ["a", "a", "www.example.test. a"]);
    assert_eq!(addresses(AAAA), ["", "", "www.example.test."]);
    assert_eq!(ask(&pool, SITE, AAAA).authorities[0].ttl, 7);
    assert_eq!(answer_text(&pool, "example.test", MX), "10 mail.example.test.");
    assert_eq!(answer_text(&pool, "mail.example.test", A), "192.0.2.25");
    assert_eq!(answer_text(&pool, "a.example.test", A), "a");
}

#[test]
fn every_dns_node_gives_the_same_answers_whenever_it_started() {
    let pool = pool_with_zone("aliases: [other.test]", "");
    pool.start("ns1 a");
    // A serial made from the file's time, or from the node's start, would now differ.
    let file = fs::File::options().write(true).open(pool.path("example.zone")).unwrap();
    file.set_modified(std::time::UNIX_EPOCH).unwrap();
    pool.start("ns2");

    for server in pool.each("ns1 ns2") {
        until_eq("the proxies", || pool.names_in(&server.ask(SITE, A, Transport::Udp)), ["a"]);
    }
    for name in ["example.test", "other.test", SITE, "x.people.example.test", "lab.example.test"] {
        for kind in [SOA, NS, A, AAAA, MX, ANY] {
            let [one, other] =
                [("ns1", Transport::Udp), ("ns2", Transport::Tcp)].map(|(ns, by)| {
                    let mut reply = pool[ns].ask(name, kind, by);
                    reply.metadata.id = 0;
                    reply.to_string()
                });
            assert_eq!(one, other);
        }
    }
    assert!(answer_text(&pool, "example.test", SOA).contains(" 2031010101 "));
}

#[test]
fn a_large_set_is_had_over_tcp_and_a_child_zone_elsewhere() {
    let keys: String = (0..9).map(|n| format!("keys TXT {n:0200}\n")).collect();
    let pool = pool_with_zone("ttl: 20s", &keys);
    pool.start("ns1");
    let cut_off = ask(&pool, "keys.example.test", TXT);
    assert_eq!((cut_off.truncation, cut_off.answers.len()), (true, 0));
    assert_eq!(pool["ns1"].ask("keys.example.test", TXT, Transport::Tcp).answers.len(), 9);

    let referral = ask(&pool, "x.lab.example.test", A);
    let held: Vec<_> = referral.all_sections().map(|record| record.data.to_string()).collect();
    assert_eq!(held, ["ns.lab.example.test.", "192.0.2.54"]);
    assert_eq!((referral.response_code, referral.authoritative), (ResponseCode::NoError, false));
}

#[test]
fn check_run_and_delegation_refuse_alike_and_a_proxy_needs_no_zone_file() {
    let pool = pool_with_zone("ttl: 20s", "a.www A 192.0.2.99\n");
    let refusal = "error: example.zone:14: a.www.example.test is the name of the node `a`\n    \
                   14 | a.www A 192.0.2.99\n       | ^\n  Remove this record, or rename the node.\n";
    for command in ["check", "delegation", "run --node ns1"] {
        let ran = pool.run(command);
        assert_eq!((ran.code, &*ran.out, &*ran.err), (Some(2), "", refusal), "{command}");
    }
    fs::remove_file(pool.path("example.zone")).unwrap();
    pool.start("a");
}

#[test]
fn check_warns_of_mail_that_would_divert() {
    let ran = pool_with_zone("ttl: 20s", "shop MX 10 www\n").run("check");
    assert_eq!(ran.code, Some(0));
    assert!(ran.out.ends_with("Zone files\n  example.test, serial 2031010101\n"), "{}", ran.out);
    let warning = "warning: example.zone:14: this MX target diverts with www.example.test";
    assert!(ran.err.contains(warning), "{}", ran.err);
}
