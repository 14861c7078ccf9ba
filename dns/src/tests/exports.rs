//! Files that were written for another server: providers' exports, and BIND's own.

use hickory_proto::rr::RecordType::{A, AAAA, MX, NS, SRV, TXT};

use super::*;
use crate::wire::{display_name, rdata};
use crate::zone::CatalogError;

const CLOUDFLARE: &str = include_str!("exports/cloudflare.txt");
const ROUTE_53: &str = include_str!("exports/route53.txt");
const GODADDY: &str = include_str!("exports/godaddy.txt");
const CPANEL: &str = include_str!("exports/cpanel.txt");
const BIND: &str = "$TTL 1w\n@ IN SOA ns1 admin ( 1 1w 1d 4w 1w )\nshop IN A 192.0.2.9\n";

const WWW: &str = "www.z.test";
const WWW_AND_APEX: &str = "www.z.test z.test";

struct Served {
    catalog: Catalog,
    warnings: Vec<Diagnostic>,
}

/// `hosts` are the names of the pool's one site.
fn load_as(path: &str, text: &str, hosts: &str) -> Result<Served, Diagnostic> {
    let files = [parse_among(&[(path, text)])?];
    match Catalog::new(&nodes(), &[site(hosts, "192.0.2.1")], &files) {
        Ok(catalog) => Ok(Served { warnings: catalog.lint(&files[0]).collect(), catalog }),
        Err(CatalogError::File(diagnostic)) => Err(diagnostic),
        Err(other) => panic!("{other}"),
    }
}

fn load(text: &str, hosts: &str) -> Result<Served, Diagnostic> {
    load_as("export.txt", text, hosts)
}

impl Served {
    /// Each record of the answer as its TTL and data.
    fn answer(&self, name: &str, qtype: RecordType) -> String {
        let reply = ask(&self.catalog, format!("{name}.z.test").trim_start_matches("@."), qtype);
        let records = reply.answers.iter().map(|record| format!("{} {}", record.ttl, record.data));
        records.collect::<Vec<_>>().join(", ")
    }

    #[track_caller]
    fn warns(&self, expected: &[(usize, &str)]) {
        assert_eq!(self.warnings.len(), expected.len(), "{:#?}", self.warnings);
        for (warning, (line, words)) in self.warnings.iter().zip(expected) {
            assert!(warning.place.line == *line && warning.problem.contains(words), "{warning}");
        }
    }
}

fn with_line(text: &str, number: usize, new: &str) -> String {
    let lines = text.lines().zip(1..).map(|(line, at)| if at == number { new } else { line });
    lines.collect::<Vec<_>>().join("\n")
}

#[test]
fn cloudflares_export_is_served_with_its_automatic_ttls_and_without_its_flattened_names() {
    let served = load(CLOUDFLARE, WWW_AND_APEX).unwrap();
    assert_eq!(served.answer("mail", A), "300 192.0.2.25, 300 192.0.2.26");
    assert_eq!(served.answer("@", MX), "120 10 mail.z.test.");
    assert_eq!(served.answer("@", A), "20 192.0.2.1");
    assert_eq!(served.answer("www", A), "20 192.0.2.1");
    assert_eq!(served.answer("www", TXT), "300 owned");
    served.warns(&[(9, "is not known to be a DNS node"), (14, "was behind Cloudflare's proxy")]);

    let fixed = with_line(CLOUDFLARE, 9, "").replace("cf-proxied:true", "");
    let served = load(&fixed, WWW_AND_APEX).unwrap();
    served.warns(&[]);
    assert_eq!(served.answer("@", NS), "3600 ns1.z.test., 3600 ns2.z.test.");
}

#[test]
fn an_soa_without_its_last_dot_names_the_same_zone_under_an_origin() {
    let served = load(&format!("$ORIGIN z.test.\n{CLOUDFLARE}"), WWW_AND_APEX).unwrap();
    assert_eq!(served.answer("shop", A), "300 192.0.2.9");
    for start in ["$ORIGIN test.\nz", "$ORIGIN .\nz.test"] {
        let file = parse(&format!("{start} 60 SOA a. b. 1 1 1 1 1")).unwrap();
        assert_eq!(display_name(file.apex()), "z.test");
    }
}

#[test]
fn a_ttl_of_one_is_automatic_only_in_a_file_with_a_mark_of_cloudflare() {
    for (head, contact, comment, ttl) in [
        ("", "admin", "", 1),
        (";; Domain: z.test.\n", "admin", "", 300),
        ("", "dns.cloudflare.com.", "", 300),
        ("", "admin", "; cf_tags=cf-proxied:false", 300),
    ] {
        let text = format!("{head}z.test. 60 SOA a {contact} 1 1 1 1 1\na 1 A 192.0.2.9 {comment}");
        assert_eq!(load(&text, WWW).unwrap().answer("a", A), format!("{ttl} 192.0.2.9"));
    }
}

#[test]
fn route_53s_aliases_become_the_site_or_copies_or_cnames() {
    let served = load(ROUTE_53, WWW_AND_APEX).unwrap();
    assert_eq!(served.answer("@", A), "20 192.0.2.1");
    assert_eq!(served.answer("www", A), "20 192.0.2.1");
    assert_eq!(served.answer("files", AAAA), "300 d2.cdn.test.");
    assert_eq!(served.answer("imap", A), "120 192.0.2.25");
    assert_eq!(served.answer("lists", MX), "300 10 mail.z.test.");
    assert_eq!(served.answer("lists", A), "");
    served.warns(&[
        (6, "not known to be a DNS node"),
        (7, "routing policy"),
        (8, "routing policy"),
    ]);
}

#[test]
fn route_53s_octal_asterisk_is_a_wildcard() {
    let served =
        load(&format!("{HEAD}\\052.z.test. A 192.0.2.9\n\\052.a A 192.0.2.8"), WWW).unwrap();
    assert_eq!(served.answer("any", A), "3600 192.0.2.9");
    assert_eq!(served.answer("any.a", A), "3600 192.0.2.8");
}

#[test]
fn godaddys_export_is_served_and_its_missing_dot_is_warned_of() {
    let served = load(GODADDY, WWW_AND_APEX).unwrap();
    assert_eq!(served.answer("_sip._tls", SRV), "3600 100 1 443 sip.phones.test.");
    assert_eq!(served.answer("@", A), "20 192.0.2.1");
    served.warns(&[(25, "not known to be a DNS node"), (28, "mx.mailhost.test.z.test")]);
    assert!(served.warnings[1].fix.starts_with("If you meant mx.mailhost.test, end it with a dot"));

    let fixed = with_line(GODADDY, 25, "").replace("mailhost.test", "mailhost.test.");
    let served = load(&fixed, WWW_AND_APEX).unwrap();
    served.warns(&[]);
    assert_eq!(served.answer("@", MX), "3600 0 mx.mailhost.test.");
}

#[test]
fn cpanels_mail_is_warned_of_until_it_has_a_name_that_does_not_divert() {
    let served = load(CPANEL, WWW_AND_APEX).unwrap();
    assert_eq!(served.answer("_dmarc", TXT), "14400 v=DMARC1; p=none");
    assert_eq!(served.answer("default._domainkey", TXT), "14400 v=DKIM1; p=a2V5a2V5;");
    served.warns(&[(9, "DNS node"), (11, "MX target diverts"), (12, "mail.z.test diverts")]);

    let fixed = [(9, ""), (11, "@ MX 0 mail"), (12, "mail A 192.0.2.9")];
    let fixed = fixed.iter().fold(CPANEL.to_owned(), |text, (at, new)| with_line(&text, *at, new));
    load(&fixed, WWW_AND_APEX).unwrap().warns(&[]);
}

#[test]
fn either_advice_for_an_apex_that_only_its_provider_can_answer_works() {
    let [alias, aname] = ["ALIAS cdn.test.", "ANAME www"].map(|data| format!("{HEAD}@ {data}"));
    let parked = GODADDY.replace("WebsiteBuilder Site", "Parked");
    for export in [CLOUDFLARE, ROUTE_53, GODADDY, &parked, &alias, &aname] {
        let diagnostic = load(export, WWW).err().unwrap();
        assert!(diagnostic.problem.starts_with("z.test takes its addresses from"), "{diagnostic}");
        assert!(
            diagnostic.fix.contains("add z.test to the site's `aliases`"),
            "{}",
            diagnostic.fix
        );
        assert_eq!(load(export, WWW_AND_APEX).unwrap().answer("@", A), "20 192.0.2.1");

        let mut text = with_line(export, diagnostic.place.line, "@ 60 A 192.0.2.77");
        if let Err(second) = load(&text, WWW) {
            text = with_line(&text, second.place.line, "@ 60 AAAA 2001:db8::77");
        }
        assert_eq!(load(&text, WWW).unwrap().answer("@", A), "60 192.0.2.77");
    }
}

#[test]
fn an_alias_is_flattened_through_the_file_in_any_order() {
    for (lines, name, expected) in [
        ("@ CNAME a\na CNAME b\nb 5 A 192.0.2.9", "@", "5 192.0.2.9"),
        ("b 5 A 192.0.2.9\n* TXT x\n@ ALIAS a\na ANAME b", "@", "5 192.0.2.9"),
        ("a 7 ALIAS www", "a", "7 www.z.test., 20 192.0.2.1"),
        ("a 7 ALIAS b\nb 8 ALIAS cdn.test.", "a", "7 b.z.test., 8 cdn.test."),
        ("a AWS ALIAS CNAME b $self false\nb 8 CNAME cdn.test.", "a", "300 b.z.test., 8 cdn.test."),
    ] {
        assert_eq!(load(&format!("{HEAD}{lines}"), WWW).unwrap().answer(name, A), expected);
    }
}

#[test]
fn an_alias_that_no_record_can_stand_for_is_refused_at_its_line() {
    let many = (0..2000).map(|n| format!("b A 10.0.{}.{}\n", n / 256, n % 256));
    let many: String = (0..51).map(|n| format!("a{n:02} ALIAS b\n")).chain(many).collect();
    for (lines, expected) in [
        ("a TXT x\na ALIAS cdn.test.", "5: a.z.test takes its addresses from cdn.test"),
        ("a A Parked", "4: a.z.test takes its addresses from the provider's own hosting"),
        ("@ ALIAS a\na ALIAS @", "4: z.test takes its addresses from a.z.test"),
        ("www AWS ALIAS TXT b.test. Z1 false", "4: www.z.test takes its TXT records from b.test"),
        ("a ALIAS one.test.\na ALIAS two.test.", "5: a.z.test has this alias, and another"),
        ("a A 192.0.2.9\na ALIAS cdn.test.", "5: a.z.test has this alias, and another"),
        ("four.www ALIAS cdn.test.", "4: four.www.z.test has this alias, and another"),
        (&many, "54: the aliases stand for more than 100000 records"),
    ] {
        let diagnostic = load(&format!("{HEAD}{lines}"), WWW).err().unwrap();
        assert!(
            diagnostic.to_string().starts_with(&format!("export.txt:{expected}")),
            "{diagnostic}"
        );
    }
}

#[test]
fn a_long_text_in_one_piece_is_served_in_parts() {
    let file = zone(&format!("a TXT \"{}\" \"\"", "k".repeat(300)));
    let expected = [&[255][..], &[b'k'; 255], &[45], &[b'k'; 45], &[0]].concat();
    assert_eq!(rdata::encode(&file.entries[0].record.data), expected);
}

#[test]
fn a_file_without_an_origin_is_for_the_zone_that_it_is_named_after() {
    for path in [
        "z.test",
        "bind/db.z.test",
        "z.test.zone",
        "z.test.db",
        "Z.Test.TXT",
        "z.test.hosts",
        "pri.z.test",
        "named.z.test.zone.txt",
    ] {
        assert_eq!(
            load_as(path, BIND, WWW).unwrap().answer("shop", A),
            "604800 192.0.2.9",
            "{path}"
        );
    }
    let confirmed = BIND.replace("ns1", "ns1.z.test.");
    assert_eq!(
        load_as("db.z.test", &confirmed, "y.test").unwrap().answer("shop", A),
        "604800 192.0.2.9"
    );
}

#[test]
fn what_a_file_says_of_its_zone_wins_over_its_name() {
    for start in ["$ORIGIN z.test\n@", "z.test.", "z.test"] {
        let served = load_as("db.y.test", &BIND.replace('@', start), "y.test").unwrap();
        assert_eq!(served.answer("shop", A), "604800 192.0.2.9", "{start}");
    }
}

#[test]
fn a_name_that_nothing_confirms_is_not_guessed_at_and_the_advice_works() {
    let late_soa = "shop 1w A 192.0.2.9\nz.test. 1w SOA ns1 admin 1 1 1 1 1";
    let paths =
        ["db.z", "z.zone", "db.192.0.2", "z.test.bak", "old.z.test", "www.z.test.zone", "a b.c"];
    for (path, text) in paths.map(|path| (path, BIND)).into_iter().chain([("y.test", late_soa)]) {
        let diagnostic = load_as(path, text, WWW).err().expect(path);
        assert!(
            diagnostic.fix.contains("first line, as in `$ORIGIN example.org.`"),
            "{diagnostic}"
        );
        let served = load_as(path, &format!("$ORIGIN z.test.\n{text}"), WWW).unwrap();
        assert_eq!(served.answer("shop", A), "604800 192.0.2.9");
    }
}

#[test]
fn a_doubled_name_in_the_soa_is_warned_of() {
    let served = load("z.test. 60 SOA ns1.z.test admin.z.test 1 1 1 1 1", WWW).unwrap();
    served.warns(&[(1, "this reads as ns1.z.test.z.test")]);
}

#[test]
fn a_file_for_another_zone_than_the_sites_that_it_is_named_after_is_warned_of() {
    let text = format!("$ORIGIN example.org.\n{BIND}");
    load_as("z.test.zone", &text, WWW).unwrap().warns(&[(3, "the file is named after z.test")]);
    load_as("y.test.zone", &text, WWW).unwrap().warns(&[]);
}

#[test]
fn a_file_that_is_named_after_its_name_server_is_not_taken_for_that_zone() {
    let diagnostic =
        load_as("ns1.z.test.zone", &BIND.replace("ns1", "ns1.z.test."), WWW).err().unwrap();
    assert!(diagnostic.fix.contains("$ORIGIN"), "{diagnostic}");
}

#[test]
fn what_is_pasted_from_a_services_instructions_is_warned_of_if_it_has_lost_its_meaning() {
    for (line, words) in [
        ("_dmarc TXT v=DMARC1; p=reject", "only up to its first `;`"),
        ("shop CNAME https://shop.other.test.", "this is a URL"),
        ("_acme-challenge CNAME _acme-challenge.other.test", "which is not in the zone"),
    ] {
        load(&format!("{HEAD}{line}"), WWW).unwrap().warns(&[(4, words)]);
    }
}
