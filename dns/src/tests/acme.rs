//! ACME's TXT records, which override what the zones have at their names.

use floodway_overlay::protocol::acme::Challenge;
use hickory_proto::op::ResponseCode;
use hickory_proto::rr::RecordType::{A, NS, TXT};

use super::*;

/// Asks while `host` has the values `one` and `two`.
fn ask_during(catalog: &Catalog, host: &str, name: &str, qtype: RecordType) -> Message {
    let challenge = |value: &str| Challenge { name: host.parse().unwrap(), value: value.into() };
    let challenges = Challenges::new(&["one", "two"].map(challenge));
    let reply =
        Reply::to(&query(name, qtype).to_vec().unwrap(), HERE, catalog, &challenges).unwrap();
    Message::from_vec(&reply.encode(Transport::Udp).unwrap()).unwrap()
}

#[test]
fn both_values_are_answered_in_the_clients_letter_case_and_at_no_other_name() {
    let (catalog, name) = (pool(), "_aCme-ChaLLenge.Site.TEST");
    let reply = ask_during(&catalog, "site.test", name, TXT);
    assert_eq!((data(&reply.answers).as_str(), reply.authoritative), ("one two", true));
    assert_eq!(reply.answers[0].name.to_ascii(), format!("{name}."));

    let alias = ask_during(&catalog, "site.test", "_acme-challenge.www.site.test", TXT);
    let afterwards = ask(&catalog, name, TXT);
    assert_eq!([alias.response_code, afterwards.response_code], [ResponseCode::NXDomain; 2]);
}

/// A resolver that minimises its questions asks for A or NS first, and stops at NXDOMAIN.
#[test]
fn the_name_exists_for_every_type_whatever_a_zone_file_has_there() {
    for (lines, values) in [
        ("", "one two"),
        ("_acme-challenge.www TXT theirs", "one two theirs"),
        ("_acme-challenge.www CNAME elsewhere.test.", "one two"),
        ("_acme-challenge.www NS elsewhere.test.", "one two"),
        ("*.www TXT wild", "one two"),
    ] {
        let catalog = catalog_with(&[zone(lines)]);
        let ask = |qtype| ask_during(&catalog, "www.z.test", "_acme-challenge.www.z.test", qtype);
        assert_eq!(data(&ask(TXT).answers), values, "{lines}");
        for reply in [A, NS].map(ask) {
            assert_eq!((reply.response_code, reply.authoritative), (ResponseCode::NoError, true));
            let denial = reply.authorities[0].record_type();
            assert_eq!((reply.answers.len(), denial), (0, RecordType::SOA), "{lines}");
        }
    }
}

#[test]
fn a_challenge_outside_every_zone_is_refused() {
    let reply = ask_during(&pool(), "other.test", "_acme-challenge.other.test", TXT);
    assert_eq!(reply.response_code, ResponseCode::Refused);
}
