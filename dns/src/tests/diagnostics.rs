//! The errors for a bad zone file.

use super::*;

#[track_caller]
fn expect(read: Result<ZoneFile, Diagnostic>, start: &str, fix: &str) {
    let diagnostic = read.expect_err(start);
    let said =
        format!("{}:{}: {}", diagnostic.place.line, diagnostic.place.column, diagnostic.problem);
    assert!(said.starts_with(start) && diagnostic.fix.contains(fix), "{said}\n{}", diagnostic.fix);
}

#[test]
fn a_bad_record_names_its_line_its_word_and_a_fix() {
    let long = format!("a HINFO {} b", "x".repeat(256));
    let many: String = (0..300).map(|n| format!("a TXT {n:0200}\n")).collect();
    for (lines, start, fix) in [
        ("a A 192.0.2.256", "4:5: expected an IPv4 address, but found `192", "A 192.0.2.1"),
        ("a MX mail", "4:6: expected a number up to 65535", "MX 10 mail"),
        ("a SRV ( 1 2\n\n 3 )", "6:2: a name is missing", "SRV 10 5"),
        ("a A 192.0.2.1 # web", "4:15: `#` is one word too many", "`;`"),
        ("# web", "4:1: `#` does not start a comment", "`;`"),
        ("a IN", "4:3: the record's type is missing", "www IN A"),
        ("a AA 1", "4:3: `AA` is not a known record type", "TYPE"),
        (" a A 192.0.2.1", "4:4: expected an IPv4 address", "A 192.0.2.1"),
        (" www A 192.0.2.1", "4:2: `www` is not a known", "remove the space"),
        ("a ALIAS", "4:3: a name is missing", "ALIAS www"),
        ("a AWS ALIAS NS b $self false", "4:13: expected a type that an alias", "AWS ALIAS A"),
        ("a CH TXT x", "4:3: only the class IN", "Remove"),
        ("a 1y A 192.0.2.1", "4:3: expected a time", "1h"),
        ("a 2147483648 A 192.0.2.1", "4:3: expected a time", "1h"),
        ("a TXT ( x\nb TXT y", "4:7: this `(` is never closed", "`)`"),
        ("a TXT x )", "4:9: this `)` closes nothing", "Remove"),
        ("a TXT \"x\nb TXT \"y\"", "4:7: this quote is never closed", "parts"),
        ("a TXT “v=spf1 -all”", "4:7: `“` is not ASCII", "plain quotes"),
        ("bücher A 192.0.2.1", "4:1: `ü` is not ASCII", "xn--"),
        ("a TXT \"caf\u{fffd}\"", "4:11: this is not text", "UTF-8"),
        (r"a TXT \256", r"4:7: `\256` has a broken escape", "three digits"),
        ("a..b TXT x", "4:1: `a..b` is not a name", "1 to 63"),
        (&long, "4:9: this text has 256 bytes", "Shorten"),
        (&many, "221:1: the records of this name and type are over", "Spread"),
        ("a TLSA 3 1 1 abc", "4:14: expected pairs of hex", "TLSA 3 1"),
        ("a SSHFP 4 2 abcd", "4:13: a digest of this kind has 32 bytes, not 2", "whole"),
        ("a LOC 90 1 N 0 E 0", "4:7: this angle is over 90", "LOC 38"),
        ("a HTTPS 1 . port=x", "4:13: expected a value for `port`", "HTTPS 1"),
        ("a HTTPS 1 . port=1 port=2", "4:20: `port` is given twice", "Remove"),
        ("a HTTPS 1 . mandatory=port", "4:1: another key of this record calls for `port`", "Add"),
        (r"a TYPE999 \# 3 abcd", "4:14: expected the length of the data, 2", r"\# 2"),
        (r"a A \# 2 abcd", "4:3: this data does not fit its type", r"\# 2"),
        ("a TYPE999 abcd", r"4:11: expected `\#`", r"\# 2"),
        (r"a TYPE255 \# 0", "4:3: no zone holds this type", "Remove"),
        ("a RRSIG A 13", "4:3: the zone is signed", "DS record"),
        ("a TXT x\na CNAME b", "5:1: a.z.test has a CNAME", "Remove"),
        ("a CNAME b\n CNAME c", "5:2: a.z.test has a CNAME", "Remove"),
        ("@ SOA a b 8 1 1 1 1", "4:1: z.test has a second SOA", "Remove"),
        ("y.test. SOA a b 8 1 1 1 1", "4:1: this SOA starts a second zone", "its own"),
        ("@ DS 1 13 9 ab", "4:1: a zone's DS record belongs in its parent", "Remove"),
        ("* NS a", "4:1: resolvers disagree", "each name"),
        ("$GENERATE 1-9 a$ A 192.0.2.$", "4:1: `$GENERATE` is not", "named-compilezone"),
        ("$TTL", "4:1: the time is missing", "$TTL 1h"),
        ("$INCLUDE lost", "4:10: cannot read lost", "folder"),
        ("$INCLUDE z.zone", "4:10: `$INCLUDE` goes over 8", "includes itself"),
    ] {
        expect(parse(&format!("{HEAD}{lines}")), start, fix);
    }
}

#[test]
fn a_record_that_would_spoil_its_reply_is_refused_in_either_form() {
    for data in [
        r#"NAPTR 1 2 "&" "" "" ."#,
        r"NAPTR \# 9 0001 0002 0126 00 00 00",
        "HTTPS 1 . key3=x",
        r"HTTPS \# 8 0001 00 0003 0001 78",
        r"SVCB \# 4 0000 c000",
        r"NAPTR \# 9 0000 0000 00 00 00 c000",
    ] {
        expect(parse(&format!("{HEAD}a {data}")), "4:3: this data does not fit", "Write it as in");
    }
}

#[test]
fn an_international_name_in_quotes_is_told_its_fix_wherever_it_stands() {
    for (lines, start) in [("\"é\" TXT x", "4:1"), ("$INCLUDE a \"é\"", "4:12")] {
        expect(parse(&format!("{HEAD}{lines}")), &format!("{start}: `é` is not ASCII"), "xn--");
    }
}

#[test]
fn a_file_that_starts_badly_says_what_it_lacks() {
    for (text, start, fix) in [
        ("", "1:1: the zone has no SOA", "@ IN SOA"),
        ("; note\n@ SOA a b 1 1 1 1 1", "2:1: `@` is relative, but there is no", "$ORIGIN ex"),
        (" SOA a. b. 1 1 1 1 1", "1:2: an indented record", "`@`"),
        ("z.test. A 192.0.2.1", "1:1: this record has no TTL", "$TTL"),
        (". SOA a b 1 1 1 1 1", "1:1: the root zone", "your domain's name"),
        ("{\n \"ResourceRecordSets\": []\n}", "1:1: this is JSON", "cli53 export"),
    ] {
        expect(parse(text), start, fix);
    }
}

#[test]
fn an_error_in_an_included_file_names_that_file_and_includes_cannot_multiply() {
    let main = format!("{HEAD}$INCLUDE a");
    let diagnostic = parse_among(&[("z.zone", &main), ("a", "\nx A 1")]).unwrap_err();
    assert!(diagnostic.to_string().starts_with("a:2: expected an IPv4"), "{diagnostic}");

    let [a, b] = ["b", "c"].map(|next| format!("$INCLUDE {next}\n").repeat(20));
    let read = parse_among(&[("z.zone", &main), ("a", &a), ("b", &b), ("c", "")]);
    expect(read, "3:10: `$INCLUDE` goes over", "itself");
}

#[test]
fn a_zone_too_large_for_a_small_server_is_refused() {
    let read = parse(&format!("{HEAD}{}", " A 192.0.2.1\n".repeat(100_000)));
    expect(read, "100003:2: the zone has more than 100000 records", "delegate");
}
