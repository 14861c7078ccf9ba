//! Finds records that are valid, but will not do what their author expects.
//!
//! The checks for slips of typing are in [`typos`].

mod typos;

use hickory_proto::rr::RecordType::{A, AAAA, CNAME, DNSKEY, DS, HTTPS, MX, NS, SRV};
use hickory_proto::rr::{Name, Record};

use super::catalog::Catalog;
use super::cname_chain::{ChainEnd, MAX_CHAIN_LENGTH};
use super::records::{Match, Zone};
use crate::wire::{display_name, rdata};
use crate::zonefile::{Diagnostic, Entry, ProviderFeature, ZoneFile};

/// A problem and its fix.
type Warning = (String, String);

impl Catalog {
    /// Returns the warnings for one of the files that this catalog was built from. Warnings about a
    /// provider's features come last, since one export can have hundreds.
    pub fn lint<'a>(&'a self, file: &'a ZoneFile) -> impl Iterator<Item = Diagnostic> + 'a {
        let zone = self.zones.get(file.apex());
        let soa = [&file.soa.data.mname, &file.soa.data.rname].into_iter();
        let soa = soa.filter_map(|name| typos::doubled_origin(name, file.apex())).take(1);
        let soa = soa.chain(self.wrong_zone(file)).map(|warning| (&file.soa_location, warning));

        let written = file.entries.iter().map(|entry| (&entry.location, &entry.record));
        let from_aliases = file.aliases.chunk_by(|a, b| a.name == b.name).filter_map(move |same| {
            Some((&same[0].location, zone?.get(&same[0].name)?.first(CNAME)?))
        });
        let records = written.chain(from_aliases);
        let records = records.filter_map(move |(location, record)| {
            Some((location, self.lint_record(zone?, record)?))
        });

        let features =
            file.entries.iter().filter_map(|it| Some((&it.location, self.lost_feature(it)?)));
        let warnings = soa.chain(records).chain(features);
        file.warnings
            .iter()
            .cloned()
            .chain(warnings.map(|(location, (problem, fix))| location.diagnostic(problem, fix)))
    }

    fn wrong_zone(&self, file: &ZoneFile) -> Option<Warning> {
        let has_a_site = |zone: &Name| self.hosts.iter().any(|host| zone.zone_of(host));
        let meant = display_name(
            &file
                .origin_from_file_name()
                .filter(|it| has_a_site(it) && !has_a_site(file.apex()))?,
        );
        Some((
            format!(
                "this is the zone {}, but the file is named after {meant}",
                display_name(file.apex())
            ),
            format!("If you meant that, write `$ORIGIN {meant}.`, and `@` as the SOA's name."),
        ))
    }

    fn lint_record(&self, zone: &Zone, record: &Record) -> Option<Warning> {
        let target = rdata::target(&record.data);
        let general = self.occluded(zone, record).or_else(|| self.typo(zone, record));
        general.or_else(|| match (record.record_type(), &target) {
            (MX | SRV, Some(target)) => self.diverted_service(record, target),
            (NS, Some(server)) if record.name == *zone.apex() => {
                self.foreign_name_server(record, server)
            }
            (NS, Some(server)) => self.missing_glue(zone, record, server),
            (CNAME, _) => self.suspect_cname(&record.name),
            (HTTPS, _) if self.bypasses_pool(record) => Some((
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

    /// Warns of a record that a zone cut, a DNAME or another zone file hides.
    fn occluded(&self, zone: &Zone, record: &Record) -> Option<Warning> {
        let kind = record.record_type();
        let holder = self.zone_for(&record.name, kind)?.apex();
        let (why, name) = match zone.find(&record.name, kind) {
            Match::Cut(_) if matches!(kind, A | AAAA) => return None,
            Match::Cut(cut) if cut.name == record.name && matches!(kind, NS | DS) => return None,
            Match::Cut(cut) => ("is delegated", &cut.name),
            Match::Dname(dname) => ("has a DNAME", &dname.name),
            _ if holder != zone.apex() => ("has a file of its own", holder),
            _ => return None,
        };
        let problem = format!("this record is never served, since {} {why}", display_name(name));
        Some((problem, "Move it to the zone that answers for it, or remove it.".into()))
    }

    fn diverted_service(&self, record: &Record, target: &Name) -> Option<Warning> {
        let (kind, host) = (record.record_type(), display_name(self.host_behind(target)?));
        Some((
            format!("this {kind} target diverts with {host}, to proxies that serve only the web"),
            "Point it at a name that has addresses of its own, and is not a site.".into(),
        ))
    }

    fn foreign_name_server(&self, ns: &Record, server: &Name) -> Option<Warning> {
        let problem = format!(
            "{} is not known to be a DNS node, and resolvers that ask it will see no diversion",
            display_name(server)
        );
        let fix = "Remove the zone's own NS records, and the DNS nodes take their place.";
        self.dns_node(ns).is_none().then(|| (problem, fix.into()))
    }

    fn missing_glue(&self, zone: &Zone, ns: &Record, server: &Name) -> Option<Warning> {
        let has_glue = zone.get(server).is_some_and(|owner| owner.addresses().next().is_some());
        let needs_glue = ns.name.zone_of(server) && !self.zones.contains_key(&ns.name);
        (needs_glue && !has_glue).then(|| {
            let problem = format!("{} cannot be found without asking itself", display_name(server));
            (problem, "Add its A or AAAA record to this file, as glue.".into())
        })
    }

    fn suspect_cname(&self, name: &Name) -> Option<Warning> {
        if matches!(self.follow_chain(name, A).end, ChainEnd::Loop) {
            let problem =
                format!("this CNAME leads in a circle, or through {MAX_CHAIN_LENGTH} more");
            return Some((problem, "Point it at a name that has addresses.".into()));
        }
        let host = display_name(self.host_behind(name).filter(|&host| host != name)?);
        Some((
            format!("{} diverts with {host}, but the pool does not serve it", display_name(name)),
            "List it under the site's `aliases` if it is for the web, or else give it addresses."
                .into(),
        ))
    }

    fn lost_feature(&self, Entry { record, feature, .. }: &Entry) -> Option<Warning> {
        let (feature, name) = ((*feature)?, display_name(&record.name));
        let is_replaced = matches!(record.record_type(), A | AAAA | CNAME)
            && self.host_behind(&record.name).is_some();
        let (problem, fix) = match feature {
            ProviderFeature::CloudflareProxy => (
                "was behind Cloudflare's proxy, and visitors will now reach its server directly",
                "Make it a site, or one of a site's `aliases`. If it works without a proxy, remove \
                 `cf-proxied:true`.",
            ),
            ProviderFeature::RoutingPolicy => (
                "had a routing policy at Route 53, and all of its records are now served",
                "Keep the records that every visitor may get, and remove their comments.",
            ),
        };
        (!is_replaced).then(|| (format!("{name} {problem}"), fix.into()))
    }
}
