//! The record types that a zone file may have, and how the data of each goes on the wire.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use data_encoding::{BASE64, Encoding, HEXLOWER_PERMISSIVE};
use hickory_proto::rr::{Name, RData};

use self::Field::*;
use super::lexer::Statement;
use super::reader::with_example;
use super::token::Token;
use super::{Diagnostic, Result, loc, svc_params};
use crate::wire::rdata;

#[derive(Clone, Copy)]
enum Field {
    U8,
    U16,
    U32,
    Period,
    Ipv4,
    Ipv6,
    Domain,
    /// Up to 255 bytes, after their length.
    Text,
    /// CAA's letters and digits.
    Tag,
    Algorithm,
    CertificateKind,
    // Each of the others runs to the end of the record.
    Texts,
    Bytes,
    Hex,
    /// In hexadecimal, and as long as the byte before it says.
    Digest,
    Base64,
    Location,
    SvcParams,
}

/// Each type's code, its fields, and an example that starts with its name.
const TYPES: &[(u16, &[Field], &str)] = &[
    (1, &[Ipv4], "A 192.0.2.1"),
    (2, &[Domain], "NS ns1.example.org."),
    (5, &[Domain], "CNAME www.example.org."),
    (6, &[Domain, Domain, U32, Period, Period, Period, Period], "SOA ns1 admin 1 2h 30m 2w 5m"),
    (12, &[Domain], "PTR www.example.org."),
    (13, &[Text, Text], r#"HINFO "arm64" "Linux""#),
    (15, &[U16, Domain], "MX 10 mail.example.org."),
    (16, &[Texts], r#"TXT "some text""#),
    (17, &[Domain, Domain], "RP admin.example.org. about.example.org."),
    (18, &[U16, Domain], "AFSDB 1 afs.example.org."),
    (28, &[Ipv6], "AAAA 2001:db8::1"),
    (29, &[Location], "LOC 38 42 50.1 N 9 8 22 W 15m"),
    (33, &[U16, U16, U16, Domain], "SRV 10 5 5060 sip.example.org."),
    (35, &[U16, U16, Text, Text, Text, Domain], r#"NAPTR 10 5 "s" "SIP+D2U" "" _sip._udp"#),
    (36, &[U16, Domain], "KX 10 keys.example.org."),
    (37, &[CertificateKind, U16, Algorithm, Base64], "CERT PGP 0 0 a2V5"),
    (39, &[Domain], "DNAME example.net."),
    (43, &[U16, Algorithm, U8, Digest], "DS 4711 13 1 0123456789abcdef0123456789abcdef01234567"),
    (44, &[U8, U8, Digest], "SSHFP 4 1 0123456789abcdef0123456789abcdef01234567"),
    (48, &[U16, U8, Algorithm, Base64], "DNSKEY 257 3 13 a2V5"),
    (49, &[Base64], "DHCID AAABa2V5"),
    (52, &[U8, U8, U8, Hex], "TLSA 3 1 0 6b6579"),
    (53, &[U8, U8, U8, Hex], "SMIMEA 3 1 0 6b6579"),
    (59, &[U16, Algorithm, U8, Digest], "CDS 0 0 0 00"),
    (60, &[U16, U8, Algorithm, Base64], "CDNSKEY 0 3 0 AA=="),
    (61, &[Base64], "OPENPGPKEY a2V5"),
    (64, &[U16, Domain, SvcParams], "SVCB 1 dns.example.org. alpn=dot port=853"),
    (65, &[U16, Domain, SvcParams], "HTTPS 1 . alpn=h2,h3"),
    (99, &[Texts], r#"SPF "v=spf1 mx -all""#),
    (256, &[U16, U16, Bytes], r#"URI 10 1 "https://example.org/""#),
    (257, &[U8, Tag, Bytes], r#"CAA 0 issue "ca.example.net""#),
];

/// The types that only a signed zone has.
const SIGNATURES: [(&str, u16); 4] =
    [("RRSIG", 46), ("NSEC", 47), ("NSEC3", 50), ("NSEC3PARAM", 51)];

const ALGORITHMS: &[(&str, u8)] = &[
    ("RSASHA1", 5),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
];

/// RFC 4398 section 2.1.
const CERTIFICATE_KINDS: &[(&str, u16)] =
    &[("PKIX", 1), ("SPKI", 2), ("PGP", 3), ("IPKIX", 4), ("ISPKI", 5), ("IPGP", 6)];

const GENERIC_EXAMPLE: &str = r"TYPE65280 \# 2 abcd";

#[cfg(test)]
pub(crate) fn examples() -> impl Iterator<Item = &'static str> {
    TYPES.iter().map(|&(.., example)| example).chain([GENERIC_EXAMPLE])
}

/// Reads the record data that follows the token `kind`.
pub(super) fn read(kind: &Token, mut tokens: Statement, origin: Option<&Name>) -> Result<RData> {
    let code = code(kind, tokens.is_indented)?;
    let known = TYPES.iter().find(|&&(known, ..)| known == code);
    let mut bytes = Vec::new();
    let example = match known {
        Some(&(_, fields, example)) if !tokens.peek().is_some_and(|token| token.is(r"\#")) => {
            let mut read = |field: &Field| field.read(&mut tokens, origin, &mut bytes);
            fields.iter().try_for_each(&mut read).map_err(with_example(example))?;
            example
        }
        _ => {
            bytes = generic(&mut tokens).map_err(with_example(GENERIC_EXAMPLE))?;
            GENERIC_EXAMPLE
        }
    };
    tokens.finish()?;
    // A resolver that cannot read one record throws away the whole reply.
    rdata::is_well_formed(code.into(), &bytes)
        .then(|| rdata::decode(code.into(), bytes))
        .flatten()
        .ok_or_else(|| {
            with_example(example)(kind.location.diagnostic("this data does not fit its type", ""))
        })
}

pub(super) fn code(kind: &Token, is_indented: bool) -> Result<u16> {
    let named = TYPES.iter().map(|&(code, _, example)| (type_name(example), code));
    let code = named.chain(SIGNATURES).find(|(name, _)| kind.is(name)).map(|(_, code)| code);
    match code.or_else(|| kind.numbered("TYPE")) {
        Some(code) if SIGNATURES.iter().any(|&(_, signature)| signature == code) => {
            let fix = "Use the file from before signing, and have the parent's DS record removed.";
            Err(kind
                .location
                .diagnostic("the zone is signed, but can only be served unsigned", fix))
        }
        // RFC 6895 section 3.1 keeps these for questions and for single messages.
        Some(0 | 41 | 128..=255) => {
            Err(kind.location.diagnostic("no zone holds this type", "Remove it."))
        }
        Some(code) => Ok(code),
        None => Err(unknown_type(kind, is_indented)),
    }
}

fn type_name(example: &str) -> &str {
    example.split_once(' ').map_or(example, |(name, _)| name)
}

fn unknown_type(kind: &Token, is_indented: bool) -> Diagnostic {
    let fix = if is_indented {
        "If it is the record's name, remove the space before it.".into()
    } else {
        format!("Check its spelling. A rare type can be written as in `{GENERIC_EXAMPLE}`.")
    };
    kind.location.diagnostic(format!("`{}` is not a known record type", kind.text), fix)
}

/// Reads data in the generic form of RFC 3597 section 5.
fn generic(tokens: &mut Statement) -> Result<Vec<u8>> {
    let mark = tokens.require(r"`\#`")?;
    if !mark.is(r"\#") {
        return Err(mark.unexpected(r"`\#`"));
    }
    let length = tokens.require("the length")?;
    let bytes = if tokens.peek().is_some() { hex(tokens)? } else { Vec::new() };
    if length.parse::<usize>("a length")? != bytes.len() {
        return Err(length.unexpected(&format!("the length of the data, {}", bytes.len())));
    }
    Ok(bytes)
}

impl Field {
    fn read(self, tokens: &mut Statement, origin: Option<&Name>, out: &mut Vec<u8>) -> Result<()> {
        let bytes = match self {
            U8 => vec![value(tokens, "a number up to 255")?],
            U16 => value::<u16>(tokens, "a number up to 65535")?.to_be_bytes().into(),
            U32 => value::<u32>(tokens, "a number up to 4294967295")?.to_be_bytes().into(),
            Period => tokens.require("a time")?.period()?.to_be_bytes().into(),
            Ipv4 => value::<Ipv4Addr>(tokens, "an IPv4 address")?.octets().into(),
            Ipv6 => value::<Ipv6Addr>(tokens, "an IPv6 address")?.octets().into(),
            Domain => rdata::encode_name(&tokens.require("a name")?.name(origin)?),
            Text => text(&tokens.require("text")?)?,
            Tag => tag(&tokens.require("a tag")?)?,
            Algorithm => vec![named(tokens, "an algorithm's number", ALGORITHMS)?],
            CertificateKind => named(tokens, "a kind", CERTIFICATE_KINDS)?.to_be_bytes().into(),
            Texts => {
                let parts = [tokens.require("text")?].into_iter().chain(tokens);
                parts.map(|token| texts(&token)).collect::<Result<Vec<_>>>()?.concat()
            }
            Bytes => tokens.require("text")?.bytes()?,
            Hex => hex(tokens)?,
            Digest => digest(out.last().copied(), tokens)?,
            Base64 => encoded(tokens, &BASE64, "base64")?,
            Location => loc::read(tokens)?,
            SvcParams => svc_params::read(tokens)?,
        };
        out.extend(bytes);
        Ok(())
    }
}

fn value<T: FromStr>(tokens: &mut Statement, wanted: &str) -> Result<T> {
    tokens.require(wanted)?.parse(wanted)
}

fn named<T>(tokens: &mut Statement, wanted: &str, names: &[(&str, T)]) -> Result<T>
where
    T: Copy + FromStr,
{
    let token = tokens.require(wanted)?;
    let known = names.iter().find(|(name, _)| token.is(name));
    known.map_or_else(|| token.parse(wanted), |&(_, number)| Ok(number))
}

fn text(token: &Token) -> Result<Vec<u8>> {
    let bytes = token.bytes()?;
    rdata::character_string(&bytes).ok_or_else(|| {
        let problem = format!("this text has {} bytes, and 255 is the most", bytes.len());
        token.location.diagnostic(problem, "Shorten it.")
    })
}

/// Splits a text of over 255 bytes. Providers export a DKIM key in one piece, but serve it in
/// parts.
fn texts(token: &Token) -> Result<Vec<u8>> {
    let bytes = token.bytes()?;
    let parts =
        || bytes.chunks(u8::MAX.into()).filter_map(rdata::character_string).flatten().collect();
    Ok(rdata::character_string(&bytes).unwrap_or_else(parts))
}

fn tag(token: &Token) -> Result<Vec<u8>> {
    let is_tag = !token.text.is_empty() && token.text.bytes().all(|b| b.is_ascii_alphanumeric());
    if is_tag { text(token) } else { Err(token.unexpected("a tag of letters and digits")) }
}

fn hex(tokens: &mut Statement) -> Result<Vec<u8>> {
    encoded(tokens, &HEXLOWER_PERMISSIVE, "pairs of hexadecimal digits")
}

/// Resolvers throw away a whole reply that has a digest of the wrong length.
fn digest(kind: Option<u8>, tokens: &mut Statement) -> Result<Vec<u8>> {
    let location = tokens.peek().map_or(&tokens.start, |token| &token.location).clone();
    let digest = hex(tokens)?;
    let length = match kind {
        Some(1) => 20,
        Some(2) => 32,
        Some(4) => 48,
        _ => digest.len(),
    };
    if digest.len() != length {
        let problem = format!("a digest of this kind has {length} bytes, not {}", digest.len());
        return Err(location.diagnostic(problem, "Copy it again, whole."));
    }
    Ok(digest)
}

/// Decodes the rest of the record, which may have spaces anywhere.
fn encoded(tokens: &mut Statement, encoding: &Encoding, wanted: &str) -> Result<Vec<u8>> {
    let first = tokens.require(wanted)?;
    let text: String = [first.text].into_iter().chain(tokens.map(|token| token.text)).collect();
    let bytes = encoding.decode(text.as_bytes()).ok().filter(|bytes| !bytes.is_empty());
    bytes.ok_or_else(|| first.location.diagnostic(format!("expected {wanted} from here on"), ""))
}
