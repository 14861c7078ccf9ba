//! Any zone file is either refused with a location and a fix, or served in replies that parse.

use hickory_proto::op::Query;
use hickory_proto::rr::{Name, Record, RecordType};

use super::packets::check_reply_is_valid;
use super::sample::{HEAD, HERE, nodes, parse, parse_among, query, site};
use crate::answer::acme::Challenges;
use crate::answer::reply::{Reply, Transport};
use crate::wire::rdata;
use crate::zone::CatalogError;
use crate::zone::catalog::Catalog;
use crate::zonefile::{Diagnostic, ZoneFile};

/// What `$INCLUDE part` brings in.
const PART: &str = "x TXT included";

/// Appends the input to the first lines of a zone. Returns whether that zone is served.
pub fn zone_file(input: &[u8]) -> bool {
    let text = format!("{HEAD}{}", String::from_utf8_lossy(input));
    let check_location = |diagnostic: Diagnostic| points_into_the_input(&diagnostic, &text);
    let Ok(file) = parse_among(&[("z.zone", &text), ("part", PART)]).map_err(check_location) else {
        return false;
    };
    reads_the_same_in_generic_form(&file);
    let files = [file];
    let catalog = match Catalog::new(&nodes(), &[site("www.z.test", "192.0.2.1")], &files) {
        Ok(catalog) => catalog,
        Err(CatalogError::File(diagnostic)) => {
            check_location(diagnostic);
            return false;
        }
        Err(other) => panic!("the file is not blamed for {other}"),
    };
    catalog.lint(&files[0]).for_each(check_location);
    for Record { name, data, .. } in files[0].entries.iter().map(|entry| &entry.record) {
        is_answered(&catalog, name, data.record_type());
        // Wildcards, delegations and DNAMEs act on the names below.
        name.prepend_label("x").iter().for_each(|name| is_answered(&catalog, name, RecordType::A));
    }
    files[0].aliases.iter().for_each(|alias| is_answered(&catalog, &alias.name, alias.kind));
    true
}

fn points_into_the_input(diagnostic: &Diagnostic, text: &str) {
    let is_included = diagnostic.place.file.ends_with("part");
    let (text, first) = if is_included { (PART, 1) } else { (text, HEAD.lines().count() + 1) };
    let line =
        text.split('\n').nth(diagnostic.place.line - 1).filter(|_| diagnostic.place.line >= first);
    let blamed = line.and_then(|line| line.chars().nth(diagnostic.place.column - 1));
    assert!(blamed.is_some_and(|c| c != ' ') && !diagnostic.fix.is_empty(), "{diagnostic:?}");
}

/// hickory validates data in RFC 3597's form, so reading that back checks our own encoding.
fn reads_the_same_in_generic_form(file: &ZoneFile) {
    let line = |Record { name, ttl, data, .. }: &Record| {
        // `\052` would be read as Route 53's wildcard.
        let byte = |&b: &u8| if b == b'4' { "4".into() } else { format!("\\{b:03}") };
        let label = |label: &[u8]| String::from_iter(label.iter().map(byte));
        let name = String::from_iter(name.iter().map(|bytes| label(bytes) + "."));
        let (kind, bytes) = (u16::from(data.record_type()), rdata::encode(data));
        let hex = data_encoding::HEXLOWER.encode(&bytes);
        format!("{name} {ttl} TYPE{kind} \\# {} {hex}\n", bytes.len())
    };
    let written = |file: &ZoneFile| String::from_iter(file.entries.iter().map(|e| line(&e.record)));
    let generic = written(file);
    let again = parse(&format!("{HEAD}{generic}")).map(|file| written(&file));
    assert_eq!(again, Ok(generic));
}

fn is_answered(catalog: &Catalog, name: &Name, qtype: RecordType) {
    let mut query = query("z.test", qtype);
    query.queries = vec![Query::query(name.clone(), qtype)];
    // No name starts with these bytes, so a wrong pointer into the header cannot read as a name.
    query.metadata.id = 0x8080;
    let packet = query.to_vec().unwrap();
    for transport in [Transport::Udp, Transport::Tcp] {
        let reply = Reply::to(&packet, HERE, catalog, &Challenges::default());
        let reply = reply.and_then(|reply| reply.encode(transport));
        check_reply_is_valid(&packet, reply.as_deref(), transport);
    }
}

#[test]
fn a_damaged_file_is_refused_with_a_fix_or_else_served() {
    floodway_mutants::survive("zone_file", 5000, zone_file);
}
