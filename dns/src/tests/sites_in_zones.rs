//! Sites and nodes whose names are inside a zone file's zone.

use hickory_proto::rr::RecordType::{A, AAAA, HTTPS, MX, NS, SOA, SVCB, TXT};

use super::*;
use crate::wire::{display_name, rdata};
use crate::zone::CatalogError;

#[test]
fn a_sites_addresses_replace_the_files_and_its_other_records_stay() {
    let file = zone("www A 203.0.113.1\n AAAA 2001:db8::bad\n TXT kept\nblog CNAME www");
    let catalog = catalog_with(&[file]);
    assert_eq!(summary(&catalog, "www", AAAA), "NoError aa: www AAAA 2001:db8::1");
    assert_eq!(summary(&catalog, "blog", A), "NoError aa: blog CNAME www, www A 192.0.2.1");

    divert(&catalog, "www.z.test", "four");
    for (name, qtype, expected) in [
        ("blog", A, "NoError aa: blog CNAME www, www A 192.0.2.4"),
        ("blog", AAAA, "NoError aa: blog CNAME www | SOA 20"),
        ("www", AAAA, "NoError aa: | SOA 20"),
        ("www", SOA, "NoError aa: | SOA 300"),
        ("www", TXT, "NoError aa: www TXT kept"),
        ("six.www", AAAA, "NoError aa: six.www AAAA 2001:db8::6"),
    ] {
        assert_eq!(summary(&catalog, name, qtype), expected, "{name} {qtype}");
    }
    assert_eq!(ask(&catalog, "blog.z.test", A).answers[1].ttl, 20);
}

#[test]
fn a_site_at_the_apex_keeps_its_mail_and_its_alias_loses_its_cname() {
    let file = zone("@ MX 1 mail.other.test.\nwww CNAME other.test.");
    let catalog = Catalog::new(&nodes(), &[site("z.test www.z.test", "")], &[file]).unwrap();
    divert(&catalog, "z.test", "four");
    assert_eq!(summary(&catalog, "@", MX), "NoError aa: z.test. MX 1 mail.other.test.");
    assert_eq!(summary(&catalog, "@", A), "NoError aa: z.test. A 192.0.2.4");
    assert_eq!(summary(&catalog, "www", A), "NoError aa: www A 192.0.2.4");
    assert_eq!(data(&ask(&catalog, "z.test", NS).answers), "ns1.z.test. ns2.z.test.");
}

#[test]
fn a_chain_into_a_site_with_nowhere_to_go_fails_whole() {
    let catalog = Catalog::new(&nodes(), &[site("y.test", "")], &[zone("a CNAME y.test.")]);
    assert_eq!(summary(&catalog.unwrap(), "a", A), "ServFail:");
}

#[test]
fn a_site_that_its_file_delegates_is_a_zone_of_its_own() {
    let catalog = catalog_with(&[zone("www NS ns1.www\nns1.www A 192.0.2.53")]);
    assert_eq!(summary(&catalog, "www", SOA), "NoError aa: SOA 3600");
    assert_eq!(summary(&catalog, "www", A), "NoError aa: www A 192.0.2.1");
}

#[test]
fn no_service_record_leads_past_the_pool() {
    let hints = "ipv4hint=203.0.113.1 ipv6hint=2001:db8::bad ech=a2V5";
    let kept = format!("HTTPS 1 . alpn=h2 {hints}");
    for (name, qtype, written, served) in [
        ("www", HTTPS, format!("HTTPS 1 . alpn=h2 {hints}"), Some("HTTPS 1 . alpn=h2")),
        ("www", HTTPS, format!("HTTPS 1 . mandatory=ech {hints}"), Some("HTTPS 1 .")),
        ("www", HTTPS, format!("HTTPS 1 . {hints}\n HTTPS 1 . ech=AA=="), Some("HTTPS 1 .")),
        ("www", HTTPS, r"TYPE65 \# 11 0001 00 0004 0004 cb007101".into(), Some("HTTPS 1 .")),
        ("www", HTTPS, format!("HTTPS 1 origin {hints}"), None),
        ("www", HTTPS, "HTTPS 0 cdn.other.test.".into(), None),
        ("x", HTTPS, format!("HTTPS 1 blog {hints}"), Some("HTTPS 1 blog")),
        ("x", HTTPS, kept.clone(), Some(&*kept)),
        (
            "_dns",
            SVCB,
            format!("SVCB 1 www port=1 mandatory=ipv4hint,port {hints}"),
            Some("SVCB 1 www port=1 mandatory=port"),
        ),
    ] {
        let catalog = catalog_with(&[zone(&format!("blog CNAME www\n{name} {written}"))]);
        let answers = ask(&catalog, &format!("{name}.z.test"), qtype).answers;
        let expected = served.map(|data| zone(&format!("x {data}")).entries.remove(0).record);
        let bytes = |record: Record| rdata::encode(&record.data);
        assert!(answers.into_iter().map(bytes).eq(expected.map(bytes)), "{written}");
    }
}

#[test]
fn a_record_that_would_take_a_nodes_name_is_refused_at_its_line() {
    let refusal = |files: &[ZoneFile]| {
        let built = Catalog::new(&nodes(), &[site("www.z.test", "")], files);
        built.err().as_ref().map(CatalogError::to_string)
    };
    let taken = "z.zone:5: four.www.z.test is the name of the node `four`";
    for record in ["A 192.0.2.5", "AAAA 2001:db8::4", "CNAME www", "NS ns.other.test."] {
        assert_eq!(refusal(&[zone(&format!("\nFour.www {record}"))]).unwrap(), taken);
    }
    let own_zone = parse("\n\n\n\nfour.www.z.test. SOA ns admin 1 1 1 1 1").unwrap();
    assert_eq!(refusal(&[own_zone]).unwrap(), taken);
    for name in ["@", "www"] {
        let hidden = refusal(&[zone(&format!("{name} DNAME other.test."))]).unwrap();
        assert!(hidden.starts_with("z.zone:4: this DNAME would hide www.z.test"), "{hidden}");
    }
    let twice = refusal(&[zone(""), zone("")]).unwrap();
    assert_eq!(twice, "z.zone:3: an earlier file is also for z.test");

    let agreeing = catalog_with(&[zone("four.www A 192.0.2.4\n TXT rack")]);
    assert_eq!(summary(&agreeing, "four.www", A), "NoError aa: four.www A 192.0.2.4");
    assert_eq!(summary(&agreeing, "four.www", TXT), "NoError aa: four.www TXT rack");
}

#[test]
fn a_record_that_will_not_work_as_meant_is_warned_of() {
    for (lines, expected) in [
        ("@ MX 1 www", "4: this MX target diverts with www.z.test"),
        ("_sip._udp SRV 0 0 5060 www", "4: this SRV target diverts with www.z.test"),
        ("@ MX 1 a.w\n*.w CNAME www", "4: this MX target diverts|5: *.w.z.test diverts with"),
        ("blog CNAME www", "4: blog.z.test diverts with www.z.test, but the pool does not"),
        ("a CNAME a", "4: this CNAME leads in a circle"),
        ("www HTTPS 0 other.test.", "4: this would send the site's visitors past the pool"),
        ("@ NS ns1.www\n NS ns.old.test.", "5: ns.old.test is not known to be a DNS node"),
        ("@ NS four.www", "4: four.www.z.test is not known to be a DNS node"),
        ("kid NS ns.kid", "4: ns.kid.z.test cannot be found without asking itself"),
        ("kid NS a.test.\n TXT x", "5: this record is never served, since kid.z.test is deleg"),
        (
            "a DNAME b.test.\nx.a A 192.0.2.9",
            "5: this record is never served, since a.z.test has a D",
        ),
        ("@ MX 1 mail.z.test", "4: this reads as mail.z.test.z.test"),
        ("$ORIGIN z.test\na TXT x", "5: this reads as a.z.test.z.test"),
        ("@ MX 1 mx.other.test", "4: this leads to mx.other.test.z.test, which is not in"),
        ("* A 192.0.2.9\na CNAME b.other.test", "5: this leads to b.other.test.z.test, which"),
        ("_a._tcp SRV 0 0 1 b.other.test", "4: this leads to b.other.test.z.test"),
        ("kid NS ns.other.test", "4: this leads to ns.other.test.z.test"),
        ("a PTR b.other.test", "4: this leads to b.other.test.z.test"),
        ("a ALIAS b.other.test", "4: this leads to b.other.test.z.test"),
        ("a CNAME b\nb CNAME wwww", "5: this leads to wwww.z.test"),
        ("@ MX 1 a\na TXT x", "4: this leads to a.z.test, which has no address"),
        ("@ MX 1 192.0.2.9", "4: MX takes a name, and 192.0.2.9 is an address"),
        ("a CNAME 192.0.2.9.", "4: CNAME takes a name, and 192.0.2.9 is an address"),
        ("@ MX 1 a.\na A 192.0.2.9", "4: `a.` is taken as a complete name"),
        ("@ TXT v=spf1 mx -all", "4: this SPF policy is served without its spaces"),
        (r#"@ TXT ""v=spf1 mx -all"""#, "4: this SPF policy is served without its spaces"),
        (r#"@ TXT "v=spf1" " mx -all""#, ""),
        ("* A 192.0.2.9\n*.eu A 192.0.2.8\n@ MX 1 a\n MX 2 a.eu\nb CNAME @", ""),
        ("_acme-challenge CNAME _acme-challenge.www\na HTTPS 1 .", ""),
        ("z.test TXT x", "4: this reads as z.test.z.test"),
        ("mail. A 192.0.2.9", "4: mail is outside z.test"),
        ("a 60 TXT x\n 90 TXT y", "5: this is served with the TTL of the first of its kind, 60"),
        ("@ DNSKEY 257 3 13 a2V5", "4: the zone has a key, but is served unsigned"),
        ("@ MX 1 a\n MX 2 four.www\n NS a\na A 192.0.2.54\nwww CNAME @\nb MX 0 .", ""),
    ] {
        let files = [zone(lines)];
        let warnings: Vec<_> =
            catalog_with(&files).lint(&files[0]).map(|w| w.to_string()).collect();
        assert_eq!(warnings.len(), expected.split_terminator('|').count(), "{warnings:?}");
        for (warning, start) in warnings.iter().zip(expected.split('|')) {
            assert!(warning.starts_with(&format!("z.zone:{start}")), "{warning}");
        }
    }
}

#[test]
fn a_zone_is_delegated_only_to_names_of_dns_nodes() {
    let own = "ns1.www.z.test. ns2.www.z.test. 192.0.2.53 2001:db8::53 192.0.2.54";
    for (lines, expected) in [
        ("", vec![own]),
        ("@ NS ns.old.test.", vec![own]),
        ("@ NS a\n NS ns.old.test.\na A 192.0.2.54", vec!["a.z.test. 192.0.2.54"]),
        ("@ NS a\na A 192.0.2.54\nwww NS ns1.www", vec!["a.z.test. 192.0.2.54"]),
    ] {
        let delegations = catalog_with(&[zone(lines)]).delegations();
        let printed: Vec<_> = delegations.iter().map(|entry| data(&entry.records)).collect();
        assert_eq!(printed, expected, "{lines}");
    }

    let siteless = parse("y.test. SOA ns admin 1 1 1 1 1").unwrap();
    let files = [zone("kid NS ns.other.test."), siteless];
    let catalog = Catalog::new(&nodes(), &[site("www.kid.z.test", "")], &files).unwrap();
    let delegations = catalog.delegations().into_iter();
    let seen: Vec<_> = delegations.map(|d| (display_name(&d.zone), d.records.len())).collect();
    assert_eq!(seen, [("y.test".into(), 2), ("z.test".into(), 5), ("www.kid.z.test".into(), 5)]);
}
