//! Finds likely typing mistakes in a zone file, most often a missing or an extra dot.

use std::net::Ipv4Addr;

use hickory_proto::rr::RecordType::{A, MX, NS, SRV, TXT};
use hickory_proto::rr::{Name, RData, Record};

use super::Warning;
use crate::wire::{display_name, rdata};
use crate::zone::catalog::Catalog;
use crate::zone::records::{Match, Zone};

impl Catalog {
    pub(crate) fn typo(&self, zone: &Zone, record: &Record) -> Option<Warning> {
        let target = match &record.data {
            RData::PTR(pointer) => Some(pointer.0.clone()),
            data => rdata::target(data),
        };
        let mut names = [&record.name].into_iter().chain(&target);
        names
            .find_map(|name| doubled_origin(name, zone.apex()))
            .or_else(|| self.bad_target(zone, record, target.as_ref()?))
            .or_else(|| unquoted_policy(record))
    }

    fn bad_target(&self, zone: &Zone, record: &Record, target: &Name) -> Option<Warning> {
        let (kind, name) = (record.record_type(), display_name(target));
        let short = relative(target, zone.apex());
        if let Ok(address) = short.as_ref().unwrap_or(&name).parse::<Ipv4Addr>() {
            let problem = format!("{kind} takes a name, and {address} is an address");
            return Some((
                problem,
                "Give the address to a name with an A record, and use that.".into(),
            ));
        }
        if target.iter().any(|label| label.contains(&b'/') && label.contains(&b':')) {
            let fix = "Write only its host, with a last dot.";
            return Some((format!("{kind} takes a name, and this is a URL"), fix.into()));
        }
        let Some(short) = short else { return extra_dot(zone, target) };
        let holder = self.zone_for(target, A)?;
        let found = holder.find(target, A);
        let is_missing = match found {
            // The pool makes this name while it orders a certificate.
            Match::Nothing => {
                !name.starts_with("_acme-challenge.") || !self.hosts.contains(&target.base_name())
            }
            // `*.example.org` answers for `mx.example.net.example.org`, but is not meant to.
            Match::Name(owner) if owner.name != *target => {
                short.contains('.') && owner.name.base_name() == *zone.apex()
            }
            _ => false,
        };
        if is_missing {
            let fix = if short.contains('.') {
                format!("If you meant {short}, end it with a dot. If not, add the name.")
            } else {
                "Check its spelling, or add the name.".into()
            };
            return Some((format!("this leads to {name}, which is not in the zone"), fix));
        }
        let Match::Name(owner) = found else { return None };
        let resolves = owner.dynamic.is_some()
            || owner.records.iter().any(|r| r.data.ip_addr().is_some() || is_cname(r));
        (matches!(kind, MX | NS | SRV) && !resolves).then(|| {
            (
                format!("this leads to {name}, which has no address"),
                "Add its A or AAAA record.".into(),
            )
        })
    }
}

fn is_cname(record: &Record) -> bool {
    matches!(record.data, RData::CNAME(_))
}

/// Returns `name` relative to the apex, as a file would write it. `None` if it is outside the zone.
fn relative(name: &Name, apex: &Name) -> Option<String> {
    let labels = name.iter().len().checked_sub(apex.iter().len()).filter(|_| apex.zone_of(name))?;
    Name::from_labels(name.iter().take(labels)).ok().as_ref().map(display_name)
}

/// `mail.example.org` without its last dot means `mail.example.org.example.org`.
pub(crate) fn doubled_origin(name: &Name, apex: &Name) -> Option<Warning> {
    let doubled_origin = apex.clone().append_name(apex).ok()?;
    doubled_origin.zone_of(name).then(|| {
        (format!("this reads as {}", display_name(name)), "End a complete name with a dot.".into())
    })
}

/// `mail.` is a top-level domain. Zones do point at `localhost.` on purpose.
fn extra_dot(zone: &Zone, target: &Name) -> Option<Warning> {
    let name = display_name(target);
    let meant = zone.get(&target.clone().append_name(zone.apex()).ok()?)?;
    (target.iter().len() == 1 && name != "localhost").then(|| {
        let fix = format!("If you meant {}, remove the dot.", display_name(&meant.name));
        (format!("`{name}.` is taken as a complete name"), fix)
    })
}

/// Outside quotes, `;` starts a comment and a space starts another string. Readers join a record's
/// strings with nothing between them (RFC 7208 section 3.3).
fn unquoted_policy(record: &Record) -> Option<Warning> {
    let bytes = (record.record_type() == TXT).then(|| rdata::encode(&record.data))?;
    // A provider's doubled quotes leave an empty string before it.
    let after_spf = bytes.strip_prefix(b"\0").unwrap_or(&bytes).strip_prefix(b"\x06v=spf1");
    let problem = match (&*bytes, after_spf) {
        (b"\x08v=DMARC1" | b"\x07v=DKIM1", _) => "this text is served only up to its first `;`",
        (_, Some([_, next, ..])) if *next != b' ' => "this SPF policy is served without its spaces",
        _ => return None,
    };
    Some((problem.into(), "Put all of it in one pair of quotes.".into()))
}
