//! The answers for the pool's own names.

use std::collections::BTreeMap;

use hickory_proto::op::ResponseCode::{NXDomain, NoError, Refused, ServFail};
use hickory_proto::rr::RecordType::{A, AAAA, ANY, AXFR, DS, HTTPS, IXFR, MX, NS, SOA};

use super::*;
use crate::zone::CatalogError;

#[test]
fn names_that_exist_get_their_records_with_authority() {
    let catalog = pool();
    for (name, qtype, expected) in [
        ("site.test", A, "192.0.2.1"),
        ("site.test", AAAA, "2001:db8::1"),
        ("site.test", ANY, "192.0.2.1"),
        ("site.test", NS, "ns1.site.test. ns2.site.test."),
        ("site.test", SOA, "ns1.site.test. hostmaster.site.test. 1 7200 1800 1209600 20"),
        ("four.site.test", A, "192.0.2.4"),
        ("six.site.test", ANY, "2001:db8::6"),
        ("www.site.test", A, "192.0.2.1"),
        ("www.site.test", NS, "ns1.www.site.test. ns2.www.site.test."),
        ("both.www.site.test", AAAA, "2001:db8::10"),
        ("deep.below.site.test", A, "192.0.2.2"),
        ("four.unwatched.test", A, "192.0.2.4"),
    ] {
        let reply = ask(&catalog, name, qtype);
        assert_eq!(data(&reply.answers), expected, "{name} {qtype}");
        assert_eq!((reply.response_code, reply.authoritative), (NoError, true), "{name} {qtype}");
    }
    assert_eq!(ask(&catalog, "site.test", A).answers[0].ttl, 20);
    let glue = ask(&catalog, "site.test", NS).additionals;
    assert_eq!(data(&glue), "192.0.2.53 2001:db8::53 192.0.2.54");
}

#[test]
fn a_denial_carries_the_nearest_zones_soa_for_no_longer_than_the_ttl() {
    let catalog = pool();
    divert(&catalog, "site.test", "four");
    for (name, qtype, code, zone) in [
        ("site.test", AAAA, NoError, "site.test."),
        ("site.test", MX, NoError, "site.test."),
        ("site.test", HTTPS, NoError, "site.test."),
        ("site.test", DS, NoError, "site.test."),
        ("four.site.test", AAAA, NoError, "site.test."),
        ("below.site.test", A, NoError, "site.test."),
        ("below.site.test", ANY, NoError, "site.test."),
        ("www.site.test", MX, NoError, "www.site.test."),
        ("www.site.test", DS, NoError, "site.test."),
        ("nobody.site.test", A, NXDomain, "site.test."),
        ("a.b.c.d.four.site.test", A, NXDomain, "site.test."),
        ("*.site.test", A, NXDomain, "site.test."),
        ("nobody.deep.below.site.test", A, NXDomain, "deep.below.site.test."),
    ] {
        let reply = ask(&catalog, name, qtype);
        assert_eq!((reply.response_code, reply.authoritative), (code, true), "{name} {qtype}");
        let ([], [soa]) = (&reply.answers[..], &reply.authorities[..]) else { panic!("{reply}") };
        assert_eq!((soa.record_type(), &*soa.name.to_ascii(), soa.ttl), (SOA, zone, 20), "{name}");
    }
}

#[test]
fn other_zones_and_transfers_are_refused() {
    let catalog = pool();
    for (name, qtype) in [
        ("other.test", A),
        ("test", NS),
        ("", NS),
        ("website.test", A),
        ("site\\.test", A),
        ("site.test", AXFR),
        ("site.test", IXFR),
    ] {
        let reply = ask(&catalog, name, qtype);
        assert_eq!((reply.response_code, reply.authoritative), (Refused, false), "{name} {qtype}");
        assert_eq!(reply.all_sections().count(), 0);
    }
}

#[test]
fn a_site_and_its_alias_follow_the_families_of_their_proxies() {
    for (proxies, v4, v6) in [
        ("four six both", "192.0.2.10 192.0.2.4", "2001:db8::10 2001:db8::6"),
        ("four four", "192.0.2.4", ""),
        ("six", "192.0.2.1", "2001:db8::6"),
        ("", "192.0.2.1", "2001:db8::1"),
        ("unlisted", "192.0.2.1", "2001:db8::1"),
    ] {
        let catalog = pool();
        let answers = |name| [A, AAAA].map(|qtype| data(&ask(&catalog, name, qtype).answers));
        divert(&catalog, "site.test", proxies);
        assert_eq!(answers("site.test"), [v4, v6], "{proxies}");
        assert_eq!(answers("www.site.test"), [v4, v6], "{proxies}");
        assert_eq!(answers("deep.below.site.test"), ["192.0.2.2", ""]);
        assert_eq!(answers("four.site.test"), ["192.0.2.4", ""]);
        catalog.set(&"site.test".parse().unwrap(), &DnsAnswer::Direct);
        assert_eq!(answers("www.site.test"), ["192.0.2.1", "2001:db8::1"]);
    }
}

#[test]
fn a_site_with_nowhere_to_send_visitors_fails_rather_than_denies() {
    let catalog = pool();
    let codes = || [A, AAAA, NS].map(|qtype| ask(&catalog, "unwatched.test", qtype).response_code);
    assert_eq!(codes(), [ServFail, ServFail, NoError]);
    divert(&catalog, "unwatched.test", "six");
    assert_eq!(codes(), [NoError; 3]);
}

#[test]
fn every_proxy_is_first_equally_often_whatever_else_is_asked() {
    for count in [1, 2, 4, 8, 9, 20] {
        let proxy = |n| node(&format!("p{n}"), &format!("192.0.2.{n} 2001:db8::{n}"));
        let nodes: Vec<_> = (1..=count).map(proxy).collect();
        let catalog = Catalog::new(&nodes, &[site("site.test alias.test", "")], &[]).unwrap();
        let mut proxies: Vec<_> = nodes.iter().map(|node| node.id.clone()).collect();
        let mut firsts = BTreeMap::new();
        for _ in 0..3 * count {
            proxies.rotate_right(1);
            catalog.set(&"site.test".parse().unwrap(), &DnsAnswer::Proxies(proxies.clone()));
            for (name, qtype) in [("site.test", A), ("site.test", AAAA), ("alias.test", A)] {
                let answers = ask(&catalog, name, qtype).answers;
                assert_eq!(answers.len(), count.min(8));
                *firsts.entry((name, data(&answers[..1]))).or_insert(0) += 1;
            }
        }
        assert_eq!(firsts.into_values().collect::<Vec<_>>(), vec![3; 3 * count]);
    }
}

#[test]
fn a_proxy_with_two_addresses_gets_one_share_across_both() {
    let nodes = [node("a", "192.0.2.1 192.0.2.2"), node("b", "192.0.2.9")];
    let catalog = Catalog::new(&nodes, &[site("site.test", "")], &[]).unwrap();
    divert(&catalog, "site.test", "a b");
    let firsts = [(); 4].map(|()| data(&ask(&catalog, "site.test", A).answers[..1]));
    assert_eq!(firsts, ["192.0.2.1", "192.0.2.9", "192.0.2.2", "192.0.2.9"]);
}

#[test]
fn names_that_clash_or_overflow_are_no_catalog() {
    let name = |text: &str| text.parse().unwrap();
    let longest = [&*"x".repeat(61); 4].join(".");
    let build =
        |names: &str| Catalog::new(&[node("cache", "192.0.2.1")], &[site(names, "")], &[]).err();
    assert_eq!(build("a.test A.test"), Some(CatalogError::Repeated(name("a.test"))));
    assert_eq!(build("cache.a.test a.test"), Some(CatalogError::TakenByNode(name("cache.a.test"))));
    assert_eq!(build("x.y.a.test y.a.test a.test x.cache.a.test"), None);
    assert_eq!(build(&longest), None);
    assert!(matches!(build(&format!("x{longest}")), Some(CatalogError::TooLong(_))));
}
