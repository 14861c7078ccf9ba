//! Flags, EDNS, sizes and damage.

use hickory_proto::op::Edns;
use hickory_proto::op::ResponseCode::{BADVERS, FormErr, NoError, NotImp, Refused};
use hickory_proto::rr::DNSClass;
use hickory_proto::rr::RecordType::{A, MX, NS};
use hickory_proto::rr::rdata::opt::EdnsOption;

use super::*;
use crate::wire::HEADER_LENGTH;

fn with_edns(mut query: Message, adjust: impl FnOnce(&mut Edns)) -> Message {
    adjust(query.edns.insert(Edns::new()));
    query
}

#[test]
fn a_reply_echoes_the_id_and_letter_case_and_offers_no_recursion() {
    let mut query = query("sItE.TeSt", A);
    query.metadata.recursion_desired = true;
    query.metadata.authentic_data = true;
    let reply = exchange(&pool(), &query, Transport::Udp);
    assert_eq!((reply.id, reply.message_type), (7, MessageType::Response));
    assert_eq!(reply.queries[0].name.to_ascii(), "sItE.TeSt.");
    assert_eq!(reply.answers[0].name.to_ascii(), "sItE.TeSt.");
    assert!(reply.recursion_desired && !reply.recursion_available && !reply.authentic_data);
    assert_eq!(reply.edns, None);
}

#[test]
fn letter_case_changes_nothing_in_a_reply_but_the_question() {
    let catalog = catalog_with(&[zone("@ MX 1 mail\nmail A 192.0.2.25\nto DNAME z.test.")]);
    let bytes = |name: &str, qtype| {
        let reply =
            Reply::to(&query(name, qtype).to_vec().unwrap(), HERE, &catalog, &Default::default());
        reply.unwrap().encode(Transport::Udp).unwrap()
    };
    for (name, qtype) in [("Z.tEsT", MX), ("No.Z.tEsT", A), ("MaiL.tO.Z.tEsT", A)] {
        let (mut spelt, lower) = (bytes(name, qtype), bytes(&name.to_lowercase(), qtype));
        assert_eq!(
            Message::from_vec(&spelt).unwrap().queries[0].name.to_ascii(),
            format!("{name}.")
        );
        spelt[HEADER_LENGTH..=HEADER_LENGTH + name.len()].make_ascii_lowercase();
        assert_eq!(spelt, lower, "{name}");
    }
}

#[test]
fn edns_echoes_do_and_ignores_unknown_options_and_flags() {
    for dnssec_ok in [false, true] {
        let query = with_edns(query("site.test", A), |edns| {
            edns.set_max_payload(4096).set_dnssec_ok(dnssec_ok).flags_mut().z = 0x40;
            edns.options_mut().insert(EdnsOption::Unknown(100, vec![1, 2, 3]));
        });
        let reply = exchange(&pool(), &query, Transport::Udp);
        let mut expected = Edns::new();
        expected.set_max_payload(1232).set_dnssec_ok(dnssec_ok);
        assert_eq!((&*data(&reply.answers), reply.edns), ("192.0.2.1", Some(expected)));
    }
}

#[test]
fn a_later_edns_version_is_told_ours() {
    let query = with_edns(query("site.test", A), |edns| _ = edns.set_version(1));
    let reply = exchange(&pool(), &query, Transport::Udp);
    assert_eq!(u16::from(reply.response_code), u16::from(BADVERS));
    assert_eq!((reply.answers.len(), reply.edns.unwrap().version()), (0, 0));
}

#[test]
fn odd_and_broken_packets_get_the_code_that_says_why() {
    const OPT: &[u8] = &[0, 0, 41, 4, 0, 0, 0, 0, 0, 0, 0];
    let plain = query("site.test", A).to_vec().unwrap();
    let question = &plain[12..];
    // The first flag byte, then the counts of questions, answers and additional records.
    let packet = |[flags, qd, an, ar]: [u8; 4], body: &[&[u8]]| {
        [&[0, 7, flags, 0, 0, qd, 0, an, 0, 0, 0, ar], &body.concat()[..]].concat()
    };
    let mut chaos = query("site.test", A);
    chaos.queries[0].query_class = DNSClass::CH;

    for (what, packet, code) in [
        ("proper", packet([0, 1, 0, 1], &[question, OPT]), Some(NoError)),
        ("half a header", plain[..11].to_vec(), None),
        ("a response", packet([0x80, 1, 0, 0], &[question]), None),
        ("a broken response", packet([0x80, 9, 9, 9], &[]), None),
        ("another class", chaos.to_vec().unwrap(), Some(Refused)),
        ("a key exchange", packet([0, 1, 0, 0], &[&[0, 0, 249, 0, 255]]), Some(NotImp)),
        ("an update", packet([5 << 3, 1, 0, 0], &[question]), Some(NotImp)),
        ("an unknown opcode", packet([15 << 3, 0, 0, 0], &[]), Some(NotImp)),
        ("no question", packet([0, 0, 0, 0], &[]), Some(FormErr)),
        ("two questions", packet([0, 2, 0, 0], &[question, question]), Some(FormErr)),
        ("half a question", plain[..20].to_vec(), Some(FormErr)),
        ("a looped name", packet([0, 1, 0, 0], &[&[0xc0, 12, 0, 1, 0, 1]]), Some(FormErr)),
        ("a missing record", packet([0, 1, 0, 1], &[question]), Some(FormErr)),
        ("two OPTs", packet([0, 1, 0, 2], &[question, OPT, OPT]), Some(FormErr)),
        ("OPT as an answer", packet([0, 1, 1, 0], &[question, OPT]), Some(FormErr)),
        ("OPT with a name", packet([0, 1, 0, 1], &[question, b"\x01x", OPT]), Some(FormErr)),
        ("half an option", packet([0, 1, 0, 1], &[question, &OPT[..10], &[1, 0]]), Some(FormErr)),
    ] {
        assert_eq!(
            Reply::to(&packet, HERE, &pool(), &Challenges::default()).map(|r| r.code()),
            code,
            "{what}"
        );
    }
}

#[test]
fn a_long_reply_loses_its_glue_first_and_then_sends_the_client_to_tcp() {
    for (servers, payload, transport, answers, glue) in [
        (20, None, Transport::Udp, 20, 0),
        (20, Some(100), Transport::Udp, 20, 0),
        (20, Some(1232), Transport::Udp, 20, 20),
        (30, None, Transport::Udp, 0, 0),
        (30, Some(700), Transport::Udp, 30, 0),
        (80, Some(4096), Transport::Udp, 0, 0),
        (80, Some(512), Transport::Tcp, 80, 80),
    ] {
        let server = |n| node(&format!("ns{n}"), &format!("192.0.2.{n}"));
        let nodes: Vec<_> = (0..servers).map(server).collect();
        let catalog = Catalog::new(&nodes, &[site("site.test", "")], &[]).unwrap();
        let mut query = query("site.test", NS);
        if let Some(payload) = payload {
            query = with_edns(query, |edns| _ = edns.set_max_payload(payload));
        }
        let reply = exchange(&catalog, &query, transport);
        let seen = (reply.answers.len(), reply.additionals.len(), reply.truncation);
        assert_eq!(seen, (answers, glue, answers == 0), "{servers} servers in {payload:?}");
        assert_eq!((reply.queries, reply.edns.is_some()), (query.queries, payload.is_some()));
    }
}
