//! Serves the providers' aliases with ordinary records, since this server resolves no names.
//!
//! | The alias | Becomes |
//! | --- | --- |
//! | Is at a site | Nothing, since the site has its own addresses |
//! | Leads to records that are in the files | A copy of those |
//! | Is alone at its name | A CNAME |

use std::collections::{BTreeMap, HashMap};

use hickory_proto::rr;
use hickory_proto::rr::RecordType::{A, AAAA, CNAME, HTTPS, SVCB};
use hickory_proto::rr::{Name, RData, Record, RecordType};

use super::catalog::Catalog;
use super::cname_chain::{ChainEnd, MAX_CHAIN_LENGTH};
use super::records::{Owner, with_owner};
use crate::wire::display_name;
use crate::zonefile::{Diagnostic, MAX_RECORDS, ProviderAlias, ZoneFile};

type Index<'f> = HashMap<(&'f Name, RecordType), &'f ProviderAlias>;

impl Catalog {
    /// All aliases are resolved before any record is added, so their order does not matter.
    pub(crate) fn flatten(&mut self, files: &[ZoneFile]) -> Result<(), Diagnostic> {
        let mut index = Index::new();
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for file in files {
            for alias in &file.aliases {
                if self.hosts.contains(&alias.name)
                    && matches!(alias.kind, A | AAAA | CNAME | HTTPS)
                {
                    continue;
                }
                let earlier = *index.entry((&alias.name, alias.kind)).or_insert(alias);
                if earlier.target != alias.target {
                    return Err(ambiguous(alias));
                }
                if std::ptr::eq(earlier, alias) {
                    by_name.entry((file.apex(), &alias.name)).or_default().push(alias);
                    self.edit(file.apex(), |zone| _ = zone.ensure_name(&alias.name));
                }
            }
        }
        let mut made = Vec::new();
        for ((apex, name), aliases) in by_name {
            let Some(owner) = self.zones.get(apex).and_then(|zone| zone.get(name)) else {
                continue;
            };
            made.extend(self.records_for(owner, &aliases, &index)?.into_iter().map(|r| (apex, r)));
            if made.len() > MAX_RECORDS {
                let problem = format!("the aliases stand for more than {MAX_RECORDS} records");
                return Err(aliases[0]
                    .location
                    .diagnostic(problem, "Use CNAME records in their place."));
            }
        }
        made.into_iter().for_each(|(apex, record)| self.edit(apex, |zone| zone.add(record)));
        Ok(())
    }

    /// Returns the records that replace the `aliases` at `owner`. There is at least one alias, and
    /// no two have the same type.
    fn records_for(
        &self,
        owner: &Owner,
        aliases: &[&ProviderAlias],
        index: &Index,
    ) -> Result<Vec<Record>, Diagnostic> {
        let clashes =
            |alias: &&&ProviderAlias| owner.first(alias.kind).or(owner.first(CNAME)).is_some();
        if let Some(alias) = aliases.iter().find(clashes) {
            return Err(ambiguous(alias));
        }
        let copies: Vec<_> = aliases.iter().map(|alias| self.copy(alias, index)).collect();
        let unresolved = copies.iter().position(Option::is_none);
        let records: Vec<_> = copies.into_iter().flatten().flatten().collect();
        if unresolved.is_none() && !records.is_empty() {
            return Ok(records);
        }
        let alias = aliases[unresolved.unwrap_or(0)];
        let is_alone = owner.records.is_empty()
            && owner.dynamic.is_none()
            && aliases.iter().all(|other| other.target == alias.target);
        let target = alias.target.clone().filter(|_| is_alone).ok_or_else(|| unservable(alias))?;
        let data = RData::CNAME(rr::rdata::CNAME(target));
        Ok(vec![Record::from_rdata(alias.name.clone(), alias.ttl, data)])
    }

    /// Copies the target's records. `None` if those are not in the files, or change when a site
    /// diverts.
    fn copy(&self, alias: &ProviderAlias, index: &Index) -> Option<Vec<Record>> {
        // A CNAME is better served as a CNAME. The meaning of HTTPS and SVCB depends on their owner
        // name, so a copy would be wrong.
        if matches!(alias.kind, CNAME | HTTPS | SVCB) {
            return None;
        }
        let mut target = alias.target.as_ref()?;
        for _ in 0..MAX_CHAIN_LENGTH {
            let ChainEnd::Found(_, owner) = self.follow_chain(target, alias.kind).end else {
                return None;
            };
            let next = [alias.kind, CNAME].iter().find_map(|&kind| index.get(&(&owner.name, kind)));
            match next {
                Some(next) => target = next.target.as_ref()?,
                None if owner.dynamic.is_some() && alias.kind.is_ip_addr() => return None,
                None => {
                    return Some(
                        owner.rrset(alias.kind).map(|r| with_owner(&alias.name, r)).collect(),
                    );
                }
            }
        }
        None
    }
}

fn ambiguous(alias: &ProviderAlias) -> Diagnostic {
    let problem = format!("{} has this alias, and another answer too", display_name(&alias.name));
    alias.location.diagnostic(problem, "Keep one of them.")
}

fn unservable(ProviderAlias { name, kind, target, location, .. }: &ProviderAlias) -> Diagnostic {
    let name = display_name(name);
    let source = target.as_ref().map_or("the provider's own hosting".into(), display_name);
    if !kind.is_ip_addr() {
        let problem =
            format!("{name} takes its {kind} records from {source}, which Floodway cannot do here");
        return location
            .diagnostic(problem, "Write those records in this line's place, or remove it.");
    }
    let problem =
        format!("{name} takes its addresses from {source}, which Floodway cannot do here");
    let fix = format!(
        "If the pool is to serve it, add {name} to the site's `aliases`. \
         If not, write its A and AAAA records in this line's place. \
         Below the apex, you can remove the name's other records instead."
    );
    location.diagnostic(problem, fix)
}
