//! Checks the rules that a zone's records must follow together, and removes duplicates.

use std::collections::{HashMap, HashSet};

use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::reader::Contents;
use super::{Diagnostic, Entry, Location, ProviderAlias, Result, ZoneFile};
use crate::wire::{display_name, rdata};

/// This leaves room in a TCP reply for the question and a CNAME chain.
const MAX_RRSET_BYTES: usize = 48_000;

/// The type, class, TTL and length, which come between a record's name and its data.
const RECORD_HEADER_LENGTH: usize = 10;

/// A summary of the records seen so far with one name and type.
struct Rrset {
    kind: RecordType,
    ttl: u32,
    bytes: usize,
}

/// Errors about the file as a whole are reported at `start`.
pub(super) fn zone(contents: Contents, start: &Location) -> Result<ZoneFile> {
    let Contents { entries, aliases, assumed_origin, confirms_origin, is_from_cloudflare } =
        contents;
    let soa = entries.iter().find_map(|Entry { record, location, .. }| {
        let RData::SOA(soa) = &record.data else { return None };
        Some((Record::from_rdata(record.name.clone(), record.ttl, soa.clone()), location.clone()))
    });
    let (soa, soa_location) = soa.ok_or_else(|| {
        let fix = "Add one, as in `@ IN SOA ns1 hostmaster 1 2h 30m 2w 5m`.";
        start.diagnostic("the zone has no SOA record", fix)
    })?;
    if soa.name.is_root() {
        let fix = "Start this line with your domain's name, as in `example.org.`.";
        return Err(soa_location.diagnostic("the root zone cannot be served", fix));
    }
    if let Some(wrong) = assumed_origin.as_ref().filter(|origin| origin.name != soa.name) {
        return Err(wrong.unconfirmed_error());
    }

    let mut zone = ZoneFile {
        soa,
        soa_location,
        entries: Vec::new(),
        aliases: Vec::new(),
        assumed_origin: assumed_origin.filter(|_| !confirms_origin),
        warnings: Vec::new(),
    };
    for alias in aliases {
        if zone.apex().zone_of(&alias.name) {
            zone.aliases.push(alias);
        } else {
            zone.warnings.push(out_of_zone_warning(&alias.name, &alias.location, zone.apex()));
        }
    }
    zone.warnings.dedup();
    // Providers flatten a CNAME at the apex, and Cloudflare any that has other records beside it.
    let flattened: HashSet<Name> = (entries.iter().map(|entry| &entry.record))
        .filter(|record| is_from_cloudflare && record.record_type() != RecordType::CNAME)
        .map(|record| record.name.clone())
        .chain([zone.apex().clone()])
        .collect();
    let (mut seen, mut sets) = (HashSet::new(), HashMap::<Name, Vec<Rrset>>::new());
    for mut entry in entries {
        let Record { name, data, .. } = &entry.record;
        // A duplicate means nothing (RFC 2181 section 5), and a saved zone transfer has its SOA
        // twice.
        if !seen.insert((name.clone(), data.clone())) {
            continue;
        }
        refuse_misplaced(&entry, &zone)?;
        if !zone.apex().zone_of(name) {
            zone.warnings.push(out_of_zone_warning(name, &entry.location, zone.apex()));
            continue;
        }
        if let RData::CNAME(target) = data
            && flattened.contains(name)
        {
            zone.aliases.extend([RecordType::A, RecordType::AAAA].map(|kind| ProviderAlias {
                name: name.clone(),
                ttl: entry.record.ttl,
                kind,
                target: Some(target.0.clone()),
                location: entry.location.clone(),
            }));
            continue;
        }
        zone.warnings.extend(add_to_rrset(sets.entry(name.clone()).or_default(), &mut entry)?);
        if entry.record.record_type() != RecordType::SOA {
            zone.entries.push(entry);
        }
    }
    Ok(zone)
}

fn refuse_misplaced(Entry { record, location, .. }: &Entry, zone: &ZoneFile) -> Result<()> {
    let is_apex = record.name == *zone.apex();
    match record.record_type() {
        RecordType::SOA if !is_apex => Err(location
            .diagnostic("this SOA starts a second zone", "Give each zone a file of its own.")),
        RecordType::DS if is_apex => {
            Err(location.diagnostic("a zone's DS record belongs in its parent", "Remove it."))
        }
        // RFC 4592 section 4.2, and RFC 6672 section 3.3.
        kind @ (RecordType::NS | RecordType::DNAME) if record.name.is_wildcard() => {
            let problem = format!("resolvers disagree on what {kind} means at a wildcard");
            Err(location.diagnostic(problem, "Write out each name."))
        }
        _ => Ok(()),
    }
}

fn out_of_zone_warning(name: &Name, location: &Location, apex: &Name) -> Diagnostic {
    let problem =
        format!("{} is outside {}, and is left out", display_name(name), display_name(apex));
    location.diagnostic(
        problem,
        "If it belongs in this zone, remove its last dot. If not, remove the line.",
    )
}

/// Adds a record to the `sets` at its name. Returns a warning if its TTL had to be changed.
fn add_to_rrset(
    sets: &mut Vec<Rrset>,
    Entry { record, location, .. }: &mut Entry,
) -> Result<Option<Diagnostic>> {
    let (kind, name) = (record.record_type(), || display_name(&record.name));
    // RFC 2181 section 10.1.
    if sets.first().is_some_and(|first| [first.kind, kind].contains(&RecordType::CNAME)) {
        let problem = format!("{} has a CNAME, and so can have no other record", name());
        return Err(
            location.diagnostic(problem, "Remove either, or put addresses in the CNAME's place.")
        );
    }
    let bytes = record.name.len() + 1 + RECORD_HEADER_LENGTH + rdata::encode(&record.data).len();
    let Some(set) = sets.iter_mut().find(|set| set.kind == kind) else {
        sets.push(Rrset { kind, ttl: record.ttl, bytes });
        return refuse_oversize(bytes, location).map(|()| None);
    };
    if matches!(kind, RecordType::SOA | RecordType::DNAME) {
        return Err(
            location.diagnostic(format!("{} has a second {kind} record", name()), "Remove one.")
        );
    }
    set.bytes += bytes;
    refuse_oversize(set.bytes, location)?;
    // RFC 2181 section 5.2.
    let warning = (record.ttl != set.ttl).then(|| {
        let problem = format!("this is served with the TTL of the first of its kind, {}", set.ttl);
        location.diagnostic(problem, "Give all records of one name and type the same TTL.")
    });
    record.ttl = set.ttl;
    Ok(warning)
}

fn refuse_oversize(bytes: usize, location: &Location) -> Result<()> {
    if bytes > MAX_RRSET_BYTES {
        let problem = format!("the records of this name and type are over {MAX_RRSET_BYTES} bytes");
        return Err(
            location.diagnostic(problem, "No reply could hold them. Spread them over more names.")
        );
    }
    Ok(())
}
