//! Finds the records that load, but will not do what their author expects.

use hickory_proto::rr::RecordType::{A, AAAA, CNAME, DNSKEY, DS, HTTPS, MX, NS, SRV};
use hickory_proto::rr::{Name, Record};

use crate::trail::{End, MAX_LINKS};
use crate::wire::{self, shown};
use crate::zone::{Match, Zone};
use crate::{Catalog, Fault, ZoneFile};

/// A problem and its fix.
type Doubt = Option<(String, String)>;

impl Catalog {
    /// The warnings for one of the files that this was built from: one at most for each record.
    pub fn review<'a>(&'a self, file: &'a ZoneFile) -> impl Iterator<Item = Fault> + 'a {
        let zone = self.zones.get(file.apex());
        let doubts = file.entries.iter().filter_map(move |entry| {
            let (problem, fix) = self.doubt(zone?, &entry.record)?;
            Some(entry.place.fault(problem, fix))
        });
        file.warnings.iter().cloned().chain(doubts)
    }

    fn doubt(&self, zone: &Zone, record: &Record) -> Doubt {
        let target = wire::target(&record.data);
        let mut names = [&record.name].into_iter().chain(&target);
        let general = self.hidden(zone, record);
        let general = general.or_else(|| names.find_map(|name| lacks_dot(name, zone.apex())));
        general.or_else(|| match (record.record_type(), &target) {
            (MX | SRV, Some(target)) => self.diverted_service(record, target),
            (NS, Some(server)) if record.name == *zone.apex() => self.stranger(record, server),
            (NS, Some(server)) => self.missing_glue(zone, record, server),
            (CNAME, _) => self.odd_alias(&record.name),
            (HTTPS, _) if self.leads_past_the_pool(record) => Some((
                "this would send the site's visitors past the pool, and is left out".into(),
                "Remove it, or make its target `.`.".into(),
            )),
            (DNSKEY, _) => Some((
                "the zone has a key, but is served unsigned".into(),
                "Have the parent's DS record removed before you delegate, and then this.".into(),
            )),
            _ => None,
        })
    }

    fn hidden(&self, zone: &Zone, record: &Record) -> Doubt {
        let kind = record.record_type();
        let holder = self.zone_for(&record.name, kind)?.apex();
        let (why, name) = match zone.find(&record.name, kind) {
            Match::Cut(_) if matches!(kind, A | AAAA) => return None,
            Match::Cut(cut) if cut.name == record.name && matches!(kind, NS | DS) => return None,
            Match::Cut(cut) => ("is delegated", &cut.name),
            Match::Renamed(renaming) => ("has a DNAME", &renaming.name),
            _ if holder != zone.apex() => ("has a file of its own", holder),
            _ => return None,
        };
        let problem = format!("this record is never served, since {} {why}", shown(name));
        Some((problem, "Move it to the zone that answers for it, or remove it.".into()))
    }

    fn diverted_service(&self, record: &Record, target: &Name) -> Doubt {
        let (kind, host) = (record.record_type(), shown(self.host_behind(target)?));
        Some((
            format!("this {kind} target diverts with {host}, to proxies that serve only the web"),
            "Point it at a name that has addresses of its own, and is not a site.".into(),
        ))
    }

    fn stranger(&self, ns: &Record, server: &Name) -> Doubt {
        let problem = format!(
            "{} is not known to be a DNS node, and resolvers that ask it will see no diversion",
            shown(server)
        );
        let fix = "Remove the zone's own NS records, and the DNS nodes take their place.";
        self.dns_node(ns).is_none().then(|| (problem, fix.into()))
    }

    fn missing_glue(&self, zone: &Zone, ns: &Record, server: &Name) -> Doubt {
        let has_glue = zone.get(server).is_some_and(|owner| owner.addresses().next().is_some());
        let needs_glue = ns.name.zone_of(server) && !self.zones.contains_key(&ns.name);
        (needs_glue && !has_glue).then(|| {
            let problem = format!("{} cannot be found without asking itself", shown(server));
            (problem, "Add its A or AAAA record to this file, as glue.".into())
        })
    }

    fn odd_alias(&self, name: &Name) -> Doubt {
        if matches!(self.follow(name, A).end, End::Endless) {
            let problem = format!("this CNAME leads in a circle, or through {MAX_LINKS} more");
            return Some((problem, "Point it at a name that has addresses.".into()));
        }
        let host = shown(self.host_behind(name).filter(|&host| host != name)?);
        Some((
            format!("{} diverts with {host}, but the pool does not serve it", shown(name)),
            "List it under the site's `aliases` if it is for the web, or else give it addresses."
                .into(),
        ))
    }
}

/// `mail.example.org` without its last dot means `mail.example.org.example.org`.
fn lacks_dot(name: &Name, apex: &Name) -> Doubt {
    let doubled = apex.clone().append_name(apex).ok()?;
    doubled.zone_of(name).then(|| {
        (format!("this reads as {}", shown(name)), "End a complete name with a dot.".into())
    })
}
