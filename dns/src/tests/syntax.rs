//! What the lines of a zone file mean.

use data_encoding::HEXLOWER;

use super::*;
use crate::wire::rdata;
use crate::zonefile::examples;

fn listed(file: &ZoneFile) -> Vec<String> {
    let line = |Record { name, ttl, data, .. }: &Record| format!("{name} {ttl} {data}");
    file.entries.iter().map(|entry| line(&entry.record)).collect()
}

#[test]
fn one_record_can_be_written_in_many_ways() {
    for lines in [
        "a MX 10 mail",
        "a.z.test. 3600 IN MX 10 mail.z.test.\n",
        "a\tin\t1H\tmx\t10\tmail",
        "a 59m60s MX 010 mail;comment",
        "a CLASS1 TYPE15 10 mail",
        r"a MX \# 15 000a 046D61696c 017a 047465737400",
        r"\097 MX 10 \m\097il",
        "a ( MX ; one \" ) two\n\n10\nmail)",
        "a\u{a0}MX\u{3000}10 mail\n\u{1a}",
        "a [AGE:3636755] 3600 MX 10 mail",
        "$origin a\n@ MX 10 mail.z.test.",
        "$ORIGIN .\na.z.test MX 10 mail.z.test",
        "a MX 10 mail\n  ; a comment\n\n  MX 10 MAIL\nA 5 MX 10 mail",
        "a MX 10 mail\n@ SOA ns1 admin 7 7200 1800 1209600 300",
    ] {
        assert_eq!(listed(&zone(lines)), ["a.z.test. 3600 10 mail.z.test."], "{lines}");
    }
}

#[test]
fn a_missing_ttl_is_the_default_or_the_last_stated_or_the_soas_minimum() {
    for (start, expected) in [
        ("$TTL 1w2d\nz.test. 5 SOA a b 1 1 1 1 9", [777_600, 7, 777_600]),
        ("z.test. 5 SOA a b 1 1 1 1 9", [5, 7, 7]),
        ("$ORIGIN z.test\n@ SOA a b 1 1 1 1 9", [9, 7, 9]),
    ] {
        let file = parse(&format!("{start}\na TXT x\nb 7 TXT x\nc TXT x")).unwrap();
        assert!(file.entries.iter().map(|entry| entry.record.ttl).eq(expected), "{start}");
        assert_eq!(file.entries[0].record.name.to_ascii(), "a.z.test.");
    }
    assert_eq!(listed(&zone("a 5 A 192.0.2.1\n A 192.0.2.2"))[1], "a.z.test. 5 192.0.2.2");
}

#[test]
fn an_included_file_is_found_beside_its_includer_and_leaves_the_names_as_they_were() {
    let main = format!("{HEAD}a A 192.0.2.1\n$INCLUDE \"parts/one two\" in\n PTR back.\nb PTR x.");
    let file = parse_among(&[
        ("dns/z.zone", &main),
        ("dns/parts/one two", "@ PTR one.\n$ORIGIN deeper\n$include three"),
        ("dns/parts/three", "x PTR three."),
    ]);
    let expected = [
        "a.z.test. 3600 192.0.2.1",
        "in.z.test. 3600 one.",
        "x.deeper.in.z.test. 3600 three.",
        "a.z.test. 3600 back.",
        "b.z.test. 3600 x.",
    ];
    assert_eq!(listed(&file.unwrap()), expected);
}

#[test]
fn each_kind_of_field_goes_on_the_wire_as_its_rfc_says() {
    for (written, expected) in [
        (r#"TXT "a;(b" c "" "\"\\\255é""#, "04613b2862 0163 00 05225cffc3a9"),
        (r#"TXT "\#" 0"#, "0123 0130"),
        (r"CNAME a\.b.", "03612e62 00"),
        (r#"CAA 128 issue ";""#, "80 056973737565 3b"),
        (r#"NAPTR 1 2 "u" "" "!\\1!" ."#, "0001 0002 0175 00 04215c3121 00"),
        ("DS 258 ed25519 9 A b", "0102 0f 09 ab"),
        ("CERT pgp 1 8 a2 V5", "0003 0001 08 6b6579"),
        ("LOC 0 N 0 E 0", "00 12 16 13 80000000 80000000 00989680"),
        ("LOC 1 2 3.5 S 4 W -0.01m 25m 0 9", "00 23 00 92 7fc72f14 7f244600 0098967f"),
        (r#"SVCB 1 . port=53 alpn="a\\,b,c""#, "0001 00 0001 0006 03612c62 0163 0003 0002 0035"),
        ("SVCB 1 . key9=a mandatory=key9", "0001 00 0000 0002 0009 0009 0001 61"),
        ("HTTPS 1 . ipv4hint=192.0.2.1,192.0.2.2", "0001 00 0004 0008 c0000201 c0000202"),
        (r"TYPE4711 \# 0", ""),
    ] {
        let bytes = rdata::encode(&zone(&format!("a {written}")).entries[0].record.data);
        assert_eq!(HEXLOWER.encode(&bytes), expected.replace(' ', ""), "{written}");
    }
}

#[test]
fn every_example_that_a_message_gives_loads_and_is_served() {
    for example in examples().filter(|example| !example.starts_with("SOA")) {
        let file = zone(&format!("a {example}"));
        let written = file.entries[0].record.clone();
        let reply = ask(&catalog_with(&[file]), "a.z.test", written.record_type());
        let served: Vec<_> = reply.all_sections().map(|r| rdata::encode(&r.data)).collect();
        assert_eq!(served, [rdata::encode(&written.data)], "{example}");
    }
}
