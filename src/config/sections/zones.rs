//! The `zones` key, and the catalog of all the names that the DNS nodes answer for.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::path::{Path, PathBuf};

use floodway_dns::zone::{self, Catalog, CatalogError};
use floodway_dns::zonefile::{self, ZoneFile};
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;

use super::node::Node;
use super::pool::PoolKeys;
use super::site::Site;
use crate::config::encoding;
use crate::config::yaml::diagnostic::{Diagnostic, Position, Result};
use crate::config::yaml::field::Field;

/// For each zone. One mistake can cause a warning for each of thousands of records.
const MAX_WARNINGS: usize = 20;

/// Builds the catalog as the pool file is read, so that `check` refuses whatever `run` would.
/// The key is checked on every machine, but its files are opened only if `needed`.
pub(crate) fn read(
    pool: &PoolKeys,
    nodes: &BTreeMap<NodeId, Node>,
    sites: &BTreeMap<SiteName, Site>,
    needed: bool,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Option<Catalog>> {
    let fields = pool.zones.get().map(Field::items).unwrap_or_default();
    let paths = fields.iter().map(Field::path).collect::<Result<Vec<_>>>()?;
    if !needed {
        return Ok(None);
    }
    let mut texts = ZoneTexts::default();
    let files = fields.iter().zip(&paths).map(|(field, path)| texts.zone_file(field, path));
    let files = files.collect::<Result<Vec<_>>>()?;
    let catalog = catalog(nodes, sites, &files).map_err(|error| match &error {
        CatalogError::File(found) => texts.diagnostic(found),
        CatalogError::TooLong(host)
        | CatalogError::Repeated(host)
        | CatalogError::TakenByNode(host) => {
            let site = site_field(pool, sites, host).unwrap_or_else(|| pool.sites.parent.clone());
            site.diagnostic(&error, "Change that name, or the node's.")
        }
    })?;

    let is_served = nodes.values().any(|node| node.has(Role::Dns));
    for (field, file) in fields.iter().zip(&files) {
        if !is_served {
            warnings.push(field.diagnostic("no node serves this", "Give two nodes the dns role."));
            continue;
        }
        let mut lints = catalog.lint(file);
        warnings.extend(lints.by_ref().take(MAX_WARNINGS).map(|found| texts.diagnostic(&found)));
        if let more @ 1.. = lints.count() {
            let problem = format!("this zone's warnings go on for {more} more");
            warnings.push(field.diagnostic(problem, "Mend those above to see them."));
        }
    }
    Ok(Some(catalog))
}

fn catalog(
    nodes: &BTreeMap<NodeId, Node>,
    sites: &BTreeMap<SiteName, Site>,
    files: &[ZoneFile],
) -> Result<Catalog, CatalogError> {
    let nodes = nodes.values().map(|node| zone::Node {
        id: node.name.clone(),
        addresses: node.addresses.clone(),
        name_server: node.has(Role::Dns),
    });
    let sites = sites.iter().map(|(name, site)| zone::Site {
        name: name.clone(),
        aliases: site.aliases.clone(),
        direct: site.direct.clone(),
        ttl: site.ttl,
    });
    Catalog::new(&nodes.collect::<Vec<_>>(), &sites.collect::<Vec<_>>(), files)
}

/// The entry of the site that has `host` for its name or among its aliases.
fn site_field<'a>(
    pool: &PoolKeys<'a>,
    sites: &BTreeMap<SiteName, Site>,
    host: &SiteName,
) -> Option<Field<'a>> {
    let has_host = |name| name == *host || sites[&name].aliases.contains(host);
    let mut named = pool.sites.get()?.named::<SiteName>("site").ok()?.into_iter();
    named.find_map(|(name, field)| has_host(name).then_some(field))
}

/// The files that have been read, kept so that a message can quote them.
#[derive(Default)]
struct ZoneTexts(HashMap<PathBuf, String>);

impl ZoneTexts {
    fn zone_file(&mut self, field: &Field, path: &Path) -> Result<ZoneFile> {
        let text = self.open(path).map_err(|error| {
            let fix = "Name a file that this user may read. Paths start at the pool file's folder.";
            field.diagnostic(format!("cannot read {}: {error}", path.display()), fix)
        })?;
        ZoneFile::parse(path, &text, &mut |included| self.open(included))
            .map_err(|found| self.diagnostic(&found))
    }

    fn open(&mut self, path: &Path) -> io::Result<String> {
        let text = encoding::read(path)?;
        self.0.insert(path.into(), text.clone());
        Ok(text)
    }

    fn diagnostic(&self, found: &zonefile::Diagnostic) -> Diagnostic {
        let zonefile::Diagnostic { place, problem, fix } = found;
        let text = self.0.get(&*place.file).map_or("", String::as_str);
        let position = Position { line: place.line, column: place.column };
        Diagnostic::at(position, problem, fix).in_other_file(&place.file, text)
    }
}
