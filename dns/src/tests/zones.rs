//! The answers from a zone file: wildcards, zone cuts, chains and additional records.

use hickory_proto::op::ResponseCode::{NoError, YXDomain};
use hickory_proto::rr::RecordType::{A, ANY, CNAME, DNAME, DS, MX, NS, SOA, SRV, TXT};

use super::*;
use crate::zone::cname_chain::MAX_CHAIN_LENGTH;

const NO_DATA: &str = "NoError aa: | SOA 300";
const NO_NAME: &str = "NXDomain aa: | SOA 300";

#[track_caller]
fn expect(catalog: &Catalog, cases: &[(&str, RecordType, &str)]) {
    for &(name, qtype, expected) in cases {
        assert_eq!(summary(catalog, name, qtype), expected, "{name} {qtype}");
    }
}

#[test]
fn a_wildcard_stands_only_for_names_that_do_not_exist() {
    let file = zone("*.u TXT any\nann.u A 192.0.2.7\nx.empty.u TXT x\ny.*.u TXT y\nz.*.bare TXT z");
    expect(
        &catalog_with(&[file]),
        &[
            ("Bob.u", TXT, "NoError aa: Bob.u TXT any"),
            ("a.b.c.u", TXT, "NoError aa: a.b.c.u TXT any"),
            ("*.u", TXT, "NoError aa: *.u TXT any"),
            ("bob.u", A, NO_DATA),
            ("u", TXT, NO_DATA),
            ("ann.u", TXT, NO_DATA),
            ("x.ann.u", TXT, NO_NAME),
            ("empty.u", TXT, NO_DATA),
            ("y.empty.u", TXT, NO_NAME),
            ("y.bob.u", TXT, "NoError aa: y.bob.u TXT any"),
            ("x.*.u", TXT, NO_NAME),
            ("bob.bare", TXT, NO_DATA),
        ],
    );
}

#[test]
fn a_cut_refers_with_its_glue_and_keeps_only_its_ds() {
    let file = zone(
        "kid NS ns.kid\n NS beside\n NS ns.other.test.\n DS 1 13 9 ab\nns.kid A 192.0.2.7\n\
         beside A 192.0.2.8\nbare NS ns.other.test.\ndeep.kid NS ns.other.test.\n*.kid TXT no",
    );
    let referral = "NoError: | kid NS ns.kid, kid NS beside, kid NS ns.other.test. \
                    | ns.kid A 192.0.2.7, beside A 192.0.2.8";
    expect(
        &catalog_with(&[file]),
        &[
            ("kid", NS, referral),
            ("kid", ANY, referral),
            ("ns.kid", A, referral),
            ("any.kid", TXT, referral),
            ("a.deep.kid", A, referral),
            ("deep.kid", DS, referral),
            ("kid", DS, "NoError aa: kid DS"),
            ("bare", DS, NO_DATA),
            ("@", DS, NO_DATA),
        ],
    );
}

#[test]
fn a_referral_is_truncated_for_glue_that_it_needs_but_not_for_the_rest() {
    let servers = |under: &str| -> String {
        (0..12).map(|n| format!("kid NS n{n}.{under}\nn{n}.{under} AAAA 2001:db8::{n}\n")).collect()
    };
    for (under, is_truncated, named) in [("kid", true, 0), ("beside", false, 12)] {
        let reply = ask(&catalog_with(&[zone(&servers(under))]), "kid.z.test", A);
        let seen = (reply.truncation, reply.authorities.len(), reply.additionals.len());
        assert_eq!(seen, (is_truncated, named, 0));
    }
}

#[test]
fn a_chain_is_followed_and_its_last_name_decides_the_code() {
    let file = zone(
        "a CNAME b\nb CNAME c\nc A 192.0.2.7\nlost CNAME nowhere\nout CNAME other.test.\n\
         *.w CNAME c\ndown CNAME x.kid\nkid NS ns.other.test.\nover CNAME y.test.",
    );
    let other = parse("y.test. 60 SOA ns admin 1 1 1 1 9\n@ A 192.0.2.8").unwrap();
    expect(
        &catalog_with(&[file, other]),
        &[
            ("a", A, "NoError aa: a CNAME b, b CNAME c, c A 192.0.2.7"),
            ("a", CNAME, "NoError aa: a CNAME b"),
            ("a", ANY, "NoError aa: a CNAME b"),
            ("b", MX, "NoError aa: b CNAME c | SOA 300"),
            ("lost", A, "NXDomain aa: lost CNAME nowhere | SOA 300"),
            ("out", A, "NoError aa: out CNAME other.test."),
            ("x.w", A, "NoError aa: x.w CNAME c, c A 192.0.2.7"),
            ("down", A, "NoError aa: down CNAME x.kid | kid NS ns.other.test."),
            ("over", A, "NoError aa: over CNAME y.test., y.test. A 192.0.2.8"),
            ("over", MX, "NoError aa: over CNAME y.test. | SOA 9"),
        ],
    );
}

#[test]
fn a_chain_that_circles_or_never_ends_is_cut_short() {
    let long: String = (0..40).map(|n| format!("n{n} CNAME n{}\n", n + 1)).collect();
    let lines = format!("me CNAME me\na CNAME b\nb CNAME a\n*.w CNAME x.w\ng DNAME x.g\n{long}");
    let catalog = catalog_with(&[zone(&lines)]);
    for (name, links) in [
        ("me", 1),
        ("a", 2),
        ("y.w", 2),
        ("n0", MAX_CHAIN_LENGTH + 1),
        ("y.g", MAX_CHAIN_LENGTH + 2),
    ] {
        let reply = exchange(&catalog, &query(&format!("{name}.z.test"), A), Transport::Tcp);
        assert_eq!((reply.response_code, reply.answers.len()), (NoError, links), "{name}");
    }
}

#[test]
fn a_dname_renames_what_is_below_it_but_not_itself() {
    let long = [&*"x".repeat(60); 4].join(".");
    let catalog =
        catalog_with(&[zone(&format!("old DNAME new\na.new TXT here\nbig DNAME {long}."))]);
    expect(
        &catalog,
        &[
            ("a.old", TXT, "NoError aa: old DNAME, a.old CNAME a.new, a.new TXT here"),
            ("a.old", CNAME, "NoError aa: old DNAME, a.old CNAME a.new"),
            ("b.old", TXT, "NXDomain aa: old DNAME, b.old CNAME b.new | SOA 300"),
            ("old", DNAME, "NoError aa: old DNAME"),
            ("old", TXT, NO_DATA),
        ],
    );
    assert_eq!(ask(&catalog, "much-too-long.big.z.test", A).response_code, YXDomain);
}

#[test]
fn targets_in_the_zone_bring_their_addresses_once_unless_they_divert() {
    let file = zone(
        "m MX 1 mail\n MX 2 mail\n MX 3 www\n MX 4 ns.kid\n MX 5 other.test.\n\
         s SRV 0 0 1 mail\nmail A 192.0.2.7\n AAAA 2001:db8::7\nkid NS ns.kid\nns.kid A 192.0.2.8",
    );
    let catalog = catalog_with(&[file]);
    for (name, qtype) in [("m.z.test", MX), ("s.z.test", SRV)] {
        assert_eq!(data(&ask(&catalog, name, qtype).additionals), "192.0.2.7 2001:db8::7");
    }
}

#[test]
fn a_denial_lasts_for_the_lesser_of_the_soas_ttl_and_its_minimum() {
    for (ttl, minimum, denial) in [(60, 900, 60), (900, 60, 60)] {
        let file = parse(&format!("z.test. {ttl} SOA ns admin 1 1 1 1 {minimum}")).unwrap();
        let catalog = catalog_with(&[file]);
        assert_eq!(summary(&catalog, "none", A), format!("NXDomain aa: | SOA {denial}"));
        assert_eq!(summary(&catalog, "@", SOA), format!("NoError aa: SOA {ttl}"));
    }
}
