//! The tests of RFC 8906 section 8, by their numbers there.

use hickory_proto::op::{Edns, Message, OpCode, Query};
use hickory_proto::rr::rdata::opt::{EdnsCode, EdnsOption};
use hickory_proto::rr::{Name, RecordType};

use super::pool_with_zone;
use crate::kit::{Pool, Transport};

/// The header's reserved bit, in its fourth byte.
const Z: u8 = 0x40;

/// Asks for the zone's SOA, as `dig +noedns +noad +norec` does with these further options.
fn dig(pool: &Pool, options: &str) -> String {
    let mut query = Message::query();
    query.add_query(Query::query(Name::from_ascii("example.test.").unwrap(), RecordType::SOA));
    options.split_whitespace().for_each(|option| apply(option, &mut query));
    let mut packet = query.to_vec().unwrap();
    packet[3] |= if options.contains("+zflag") { Z } else { 0 };
    let over = if options.contains("+tcp") { Transport::Tcp } else { Transport::Udp };
    let reply = pool["ns1"].exchange(&packet, over);
    assert_eq!(reply[3] & Z, 0, "{options}");
    let reply = Message::from_vec(&reply).unwrap();
    assert_eq!((reply.id, reply.op_code), (query.id, query.op_code), "{options}");
    assert_eq!(reply.queries, query.queries, "{options}");
    summary(&reply)
}

fn apply(option: &str, query: &mut Message) {
    fn edns(query: &mut Message) -> &mut Edns {
        query.edns.get_or_insert_default()
    }
    let mut add = |code, data: &[u8]| {
        edns(query).options_mut().insert(EdnsOption::Unknown(code, data.into()));
    };
    match option {
        "+ednsopt=100" => add(100, &[]),
        "+nsid" => add(3, &[]),
        "+subnet=0.0.0.0/0" => add(8, &[0, 1, 0, 0]),
        "+expire" => add(9, &[]),
        "+cookie" => add(10, &[7; 8]),
        "+edns=0" => _ = edns(query).set_max_payload(4096),
        "+edns=1" => _ = edns(query).set_version(1),
        "+bufsize=512" => _ = edns(query).set_max_payload(512),
        "+dnssec" => _ = edns(query).set_dnssec_ok(true),
        "+ednsflags=0x40" => edns(query).flags_mut().z = 0x40,
        "+cd" => query.metadata.checking_disabled = true,
        "+ad" => query.metadata.authentic_data = true,
        "+rec" => query.metadata.recursion_desired = true,
        "+opcode=15" => query.metadata.op_code = OpCode::Unknown(15),
        "+header-only" => query.queries.clear(),
        "type1000" => query.queries[0].query_type = RecordType::Unknown(1000),
        "dnskey" => query.queries[0].query_type = RecordType::DNSKEY,
        other => assert!(["+zflag", "+tcp"].contains(&other), "{other}"),
    }
}

/// The code, the flags that are set, the types in the answer, and all that is in the OPT record.
fn summary(reply: &Message) -> String {
    let opt = reply.edns.as_ref();
    let options: &[_] = opt.map_or(&[], |opt| opt.options().as_ref());
    let marks = [
        ("aa", reply.authoritative),
        ("tc", reply.truncation),
        ("rd", reply.recursion_desired),
        ("ra", reply.recursion_available),
        ("ad", reply.authentic_data),
        ("do", opt.is_some_and(|opt| opt.flags().dnssec_ok)),
        ("mbz", opt.is_some_and(|opt| opt.flags().z != 0)),
        ("cookie", options.iter().any(|(code, _)| *code == EdnsCode::Cookie)),
        ("options", options.iter().any(|(code, _)| *code != EdnsCode::Cookie)),
    ];
    let mut words = vec![match u16::from(reply.response_code) {
        16 => "BADVERS".into(),
        _ => format!("{:?}", reply.response_code).to_uppercase(),
    }];
    words.extend(marks.iter().filter(|(_, is_set)| *is_set).map(|(mark, _)| mark.to_string()));
    words.extend(reply.answers.iter().map(|record| record.record_type().to_string()));
    words.extend(opt.map(|opt| format!("edns={}", opt.version())));
    words.join(" ")
}

#[test]
fn every_test_of_rfc_8906_passes() {
    // Too long for 512 bytes, so that 8.2.7 sees a truncated reply.
    let pool = pool_with_zone("ttl: 20s", &format!("@ DNSKEY 257 3 8 {}\n", "a2V5".repeat(180)));
    pool.start("ns1");
    for (test, options, expected) in [
        ("8.1.1", "", "NOERROR aa SOA"),
        ("8.1.2", "type1000", "NOERROR aa"),
        ("8.1.3.1", "+cd", "NOERROR aa SOA"),
        ("8.1.3.2", "+ad", "NOERROR aa SOA"),
        ("8.1.3.3", "+zflag", "NOERROR aa SOA"),
        ("8.1.3.4", "+rec", "NOERROR aa rd SOA"),
        ("8.1.4", "+opcode=15 +header-only", "NOTIMP"),
        ("8.1.5", "+tcp", "NOERROR aa SOA"),
        ("8.2.1", "+edns=0", "NOERROR aa SOA edns=0"),
        ("8.2.2", "+edns=1", "BADVERS edns=0"),
        ("8.2.3", "+edns=0 +ednsopt=100", "NOERROR aa SOA edns=0"),
        ("8.2.4", "+edns=0 +ednsflags=0x40", "NOERROR aa SOA edns=0"),
        ("8.2.5", "+edns=1 +ednsflags=0x40", "BADVERS edns=0"),
        ("8.2.6", "+edns=1 +ednsopt=100", "BADVERS edns=0"),
        ("8.2.7", "+dnssec +bufsize=512 dnskey", "NOERROR aa tc do edns=0"),
        ("8.2.8", "+edns=0 +dnssec", "NOERROR aa do SOA edns=0"),
        ("8.2.9", "+edns=1 +dnssec", "BADVERS do edns=0"),
        (
            "8.2.10",
            "+edns=0 +cookie +nsid +expire +subnet=0.0.0.0/0",
            "NOERROR aa cookie SOA edns=0",
        ),
    ] {
        assert_eq!(dig(&pool, options), expected, "{test}");
    }
}
