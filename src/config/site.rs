//! The `sites` section.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use floodway_overlay::{NodeId, Role, SiteName};
use floodway_proxies::{Movable, SiteSettings, SiteTls};

use super::acme::{self, Acme};
use super::diagnostic::{Mistake, Result};
use super::field::{Field, Table};
use super::hosts::Hosts;
use super::monitoring::{self, Monitor};
use super::origin::{self, OriginUrl};
use super::pem::{self, PemPaths, TlsFiles};
use super::quantity::{DAY, SECOND};
use super::{Node, address, cache, keys};

pub(super) const EXAMPLE: &str = "{www.example.org: {origin: http://127.0.0.1:8080}}";

const DEFAULT_TTL: Duration = Duration::from_secs(20);

/// What every node knows of a site. The rest is in the [`SiteSettings`] of those that serve it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Site {
    /// No name is shared with another site, or with a node's `<node>.<site>`.
    pub(crate) aliases: Vec<SiteName>,
    /// `None` for a site that is only published.
    pub(crate) origin: Option<OriginUrl>,
    /// Without one the site is always diverted.
    pub(crate) monitor: Option<Monitor>,
    /// What DNS answers in calm times. Empty only if the site has no monitor.
    pub(crate) direct: Vec<IpAddr>,
    /// Of its address records: whole seconds, from one to a day.
    pub(crate) ttl: Duration,
    /// Whether visitors can reach it over HTTPS.
    pub(crate) https: bool,
    /// If so, one of these says where its certificate comes from.
    pub(crate) pem: Option<PemPaths>,
    pub(crate) acme: Option<Acme>,
}

impl Site {
    /// The node that stands before the origin.
    pub(crate) fn shield(&self) -> Option<&NodeId> {
        let shield = self.monitor.as_ref().filter(|monitor| monitor.access_log.is_none());
        shield.map(|monitor| &monitor.rules.node)
    }

    pub(crate) fn is_monitored_by(&self, node: &NodeId) -> bool {
        self.monitor.as_ref().is_some_and(|monitor| monitor.rules.node == *node)
    }
}

/// Which of a site's files a machine opens.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Files {
    None,
    /// What it takes to reach the origin. A monitor that only watches needs no key.
    Origin,
    All,
}

/// Reads every site, and gives the settings of those whose files are `needed`.
///
/// A machine that `orders` certificates also opens the files that it takes to do so.
pub(super) fn read_all(
    list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    needed: impl Fn(&Site) -> Files,
    orders: bool,
    warnings: &mut Vec<Mistake>,
) -> Result<(BTreeMap<SiteName, Site>, Vec<SiteSettings>)> {
    keys::refuse_strays(list, &keys::SITE)?;
    let named = list.named::<SiteName>("site")?;
    if named.is_empty() && !nodes.values().any(|node| node.has(Role::Store)) {
        return Err(list.mistake("there are none", format!("Add one, as in `sites: {EXAMPLE}`.")));
    }
    let mut hosts = Hosts::of(&named, nodes)?;
    let (mut sites, mut served) = (BTreeMap::new(), Vec::new());
    for (name, field) in named {
        let table = field.table(&keys::SITE)?;
        let aliases = table.read("aliases", |field| hosts.claim_aliases(&name, field))?;
        let site = read(&name, &table, aliases.unwrap_or_default(), nodes, orders)?;
        check_roles(&site, &field, nodes, warnings)?;
        served.extend(settings(&name, &site, &table, needed(&site), warnings)?);
        sites.insert(name, site);
    }
    Ok((sites, served))
}

fn read(
    name: &SiteName,
    table: &Table,
    aliases: Vec<SiteName>,
    nodes: &BTreeMap<NodeId, Node>,
    orders: bool,
) -> Result<Site> {
    let origin = table.read("origin", origin::url)?;
    if origin.is_none() {
        origin::refuse_its_keys(table)?;
    }
    let monitor = monitoring::read(table, nodes)?;
    let node = monitor.as_ref().and_then(|monitor| nodes.get(&monitor.rules.node));
    let direct = table.read("direct", |field| address::list(field, address::public))?;
    let tls = table.table("tls", &keys::TLS)?;
    let acme = tls.read("acme", |field| acme::read(field, name, &aliases, nodes, orders))?;
    Ok(Site {
        aliases,
        origin,
        monitor,
        direct: direct.or_else(|| node.map(|node| node.addresses.clone())).unwrap_or_default(),
        ttl: table.read("ttl", ttl)?.unwrap_or(DEFAULT_TTL),
        https: table.get("tls").is_some(),
        pem: TlsFiles::read(table)?.map(TlsFiles::paths),
        acme,
    })
}

fn ttl(field: &Field) -> Result<Duration> {
    let ttl = field.duration(SECOND..=DAY)?;
    if ttl.subsec_nanos() != 0 {
        let fix = format!("Write `{}s`.", ttl.as_secs());
        return Err(field.mistake("DNS counts in whole seconds", fix));
    }
    Ok(ttl)
}

/// The keys are checked on every machine, so that all agree on whether the pool file is sound.
/// The files that they name are opened only where `needed`.
fn settings(
    name: &SiteName,
    site: &Site,
    table: &Table,
    needed: Files,
    warnings: &mut Vec<Mistake>,
) -> Result<Option<SiteSettings>> {
    let origin_limit = origin::limit(&table.table("origin_limit", &keys::ORIGIN_LIMIT)?)?;
    let cache = cache::read(&table.table("cache", &keys::CACHE)?)?;
    let ca_file = site.origin.as_ref().zip(table.get("origin_ca_file"));
    let ca_file = ca_file.map(|(origin, field)| origin.ca_file(field)).transpose()?;
    let redirect = table.table("tls", &keys::TLS)?.read("redirect", Field::switch)?;
    let handover = table.read("handover", handover)?.unwrap_or(Movable::Auto);
    let purge_from =
        table.read("purge_from", |list| list.items().iter().map(address::network).collect())?;
    if needed == Files::None {
        return Ok(None);
    }
    let authorities = ca_file.as_ref().map(pem::authorities).transpose()?;
    let files = TlsFiles::read(table)?.filter(|_| needed == Files::All);
    let certificate = files.map(|files| files.load(name, &site.aliases, warnings)).transpose()?;
    let tls = SiteTls { certificate, redirect: redirect.unwrap_or(false) };
    Ok(Some(SiteSettings {
        name: name.clone(),
        aliases: site.aliases.clone(),
        origin: site.origin.as_ref().map(|it| it.trusting(authorities.unwrap_or_default())),
        shield: site.shield().cloned(),
        origin_limit,
        cache,
        handover,
        purge_from: purge_from.unwrap_or_default(),
        tls: (site.https && needed == Files::All).then_some(tls),
    }))
}

pub(super) fn handover(field: &Field) -> Result<Movable> {
    if field.is_word("auto") {
        return Ok(Movable::Auto);
    }
    if field.is_word("off") || field.is_word("false") {
        return Ok(Movable::Paths(Vec::new()));
    }
    let globs = field.items().iter().map(cache::path_glob).collect::<Result<_>>();
    globs.map(Movable::Paths).map_err(|mistake| mistake.or_else("Or write `auto` or `off`."))
}

/// Whether the pool has the roles that this site depends on.
fn check_roles(
    site: &Site,
    field: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    warnings: &mut Vec<Mistake>,
) -> Result<()> {
    let lacks = |role| !nodes.values().any(|node| node.has(role));
    if site.monitor.is_none() {
        if lacks(Role::Proxy) {
            let fix = "Give a node the proxy role, or give the site a `monitor`.";
            let mistake = field.mistake("no node would serve this site", fix);
            // A pool that is a store has a job all the same.
            if lacks(Role::Store) {
                return Err(mistake);
            }
            warnings.push(mistake);
        }
    } else if lacks(Role::Proxy) {
        let problem = "there is no proxy to divert to, so the site must carry any crowd alone";
        warnings.push(field.mistake(problem, "Give some nodes the proxy role."));
    } else if lacks(Role::Dns) {
        let problem = "there is no DNS node, so diverting will move no visitor to the proxies";
        warnings.push(field.mistake(problem, "Give two nodes the dns role."));
    }
    Ok(())
}
