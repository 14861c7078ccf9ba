//! The `sites` section. This file reads a site's simple keys, and has a module for each larger one:
//! [`origin`], [`monitor`], [`cache`], [`mirror`], [`waiting_room`], [`tls`] and [`acme`]. [`hosts`] refuses a
//! name that is used twice.

pub(crate) mod acme;
pub(crate) mod cache;
mod hosts;
pub(crate) mod mirror;
pub(crate) mod monitor;
pub(crate) mod origin;
pub(crate) mod tls;
pub(crate) mod waiting_room;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Duration;

use floodway_http::policy::settings::CacheSettings;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::purge::PurgeMode;
use floodway_overlay::roster::Role;
use floodway_proxies::settings::{HandoverPolicy, OriginLimit, SiteSettings, SiteTls};
use ipnet::IpNet;

use self::acme::Acme;
use self::hosts::Hosts;
use self::mirror::MirrorSettings;
use self::monitor::Monitor;
use self::origin::OriginUrl;
use self::tls::{PemFile, PemPaths, TlsFiles, TlsKeys};
use super::address;
use super::keys::{refuse_misplaced_keys, section};
use super::node::Node;
use super::spelling::Spelling;
use crate::config::yaml::diagnostic::{Diagnostic, Result};
use crate::config::yaml::field::Field;
use crate::config::yaml::quantity::{DAY, SECOND};

section!(SiteKeys at "sites.<host>", compared in |site: &Site| {
    origin => site.origin,
    origin_ca_file => site.origin_ca_file,
    aliases => BTreeSet::from_iter(&site.aliases),
    monitor => site.monitor.as_ref().map(Monitor::own_settings),
    direct => BTreeSet::from_iter(&site.direct),
    ttl => site.ttl,
    trigger => site.monitor.as_ref().map(|monitor| monitor.rules.trigger),
    release => site.monitor.as_ref().map(|monitor| monitor.rules.release),
    push => site.monitor.as_ref().map(|monitor| monitor.rules.push),
    origin_limit => site.origin_limit,
    waiting_room => site.waiting_room,
    staff_from => BTreeSet::from_iter(&site.staff_from),
    pages => site.pages,
    app => site.cache.preset,
    cache => CacheSettings { preset: None, ..site.cache.clone() },
    mirror => site.mirror,
    handover => site.handover,
    tls => site.tls,
    purge => site.purge,
    purge_from => BTreeSet::from_iter(&site.purge_from),
});

pub(crate) const EXAMPLE: &str = "{www.example.org: {origin: http://127.0.0.1:8080}}";

const DEFAULT_TTL: Duration = Duration::from_secs(20);

/// One site's keys, with defaults applied. The nodes that serve it also have its [`SiteSettings`],
/// which hold the content of the files that it names.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Site {
    /// No name is shared with another site, or with a node's `<node>.<site>`.
    pub(crate) aliases: Vec<SiteName>,
    /// `None` for a site that is only published.
    pub(crate) origin: Option<OriginUrl>,
    /// A site without a monitor is always diverted.
    pub(crate) monitor: Option<Monitor>,
    /// What DNS answers in calm times. Empty only if the site has no monitor.
    pub(crate) direct: Vec<IpAddr>,
    /// The TTL of its address records: whole seconds, from one to a day.
    pub(crate) ttl: Duration,
    /// Whether visitors can reach it over HTTPS.
    pub(crate) https: bool,
    /// With `https`, either this or `acme` says where the certificate comes from.
    pub(crate) pem: Option<PemPaths>,
    pub(crate) acme: Option<Acme>,
    pub(crate) origin_limit: OriginLimit,
    /// How long an unused pass lasts. `None` if the room is off.
    pub(crate) waiting_room: Option<Duration>,
    pub(crate) staff_from: Vec<IpNet>,
    pages: Spelling,
    pub(crate) cache: CacheSettings,
    pub(crate) mirror: Option<MirrorSettings>,
    /// Whether plain HTTP is redirected to HTTPS.
    redirect: bool,
    handover: HandoverPolicy,
    pub(crate) purge: PurgeMode,
    pub(crate) purge_from: Vec<IpNet>,
    origin_ca_file: Spelling,
    tls: Spelling,
}

impl Site {
    /// The node that stands in front of the origin, if there is one.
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
pub(crate) enum SiteFiles {
    None,
    /// Only `origin_ca_file`. A monitor that only watches needs no private key.
    Origin,
    All,
}

/// Returns every site, and the settings of those sites whose files are `needed`.
///
/// Every machine checks every key, so that all agree on whether the pool file is valid. A machine
/// that `orders_certificates` also opens `tls.acme.ca_file`.
pub(crate) fn read_all(
    list: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    needed: impl Fn(&Site) -> SiteFiles,
    orders_certificates: bool,
    warnings: &mut Vec<Diagnostic>,
) -> Result<(BTreeMap<SiteName, Site>, Vec<SiteSettings>)> {
    refuse_misplaced_keys(list, &SiteKeys::SECTION)?;
    let named = list.named::<SiteName>("site")?;
    if named.is_empty() && !nodes.values().any(|node| node.has(Role::Store)) {
        return Err(
            list.diagnostic("there are none", format!("Add one, as in `sites: {EXAMPLE}`."))
        );
    }
    let mut hosts = Hosts::of(&named, nodes)?;
    let (mut sites, mut settings) = (BTreeMap::new(), Vec::new());
    for (name, field) in named {
        let keys = SiteKeys::of(&field)?;
        let aliases = keys.aliases.read(|field| hosts.add_aliases(&name, field))?;
        let aliases = aliases.unwrap_or_default();
        let site = read(&name, &keys, aliases, nodes, orders_certificates, warnings)?;
        settings.extend(load(&name, &site, &keys, needed(&site), warnings)?);
        sites.insert(name, site);
    }
    Ok((sites, settings))
}

fn read(
    name: &SiteName,
    keys: &SiteKeys,
    aliases: Vec<SiteName>,
    nodes: &BTreeMap<NodeId, Node>,
    orders_certificates: bool,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Site> {
    let origin = keys.origin.read(origin::url)?;
    if origin.is_none() {
        origin::refuse_keys_that_need_it(keys)?;
    }
    let monitor = monitor::read(keys, nodes)?;
    let node = monitor.as_ref().and_then(|monitor| nodes.get(&monitor.rules.node));
    let direct = keys.direct.read(|field| address::list(field, address::public))?;
    let tls = TlsKeys::of(&keys.tls.or_empty())?;
    let acme =
        tls.acme.read(|field| acme::read(field, name, &aliases, nodes, orders_certificates))?;
    let ttl = keys.ttl.read(ttl)?.unwrap_or(DEFAULT_TTL);
    let pem = TlsFiles::read(keys)?.map(TlsFiles::paths);
    check_roles(monitor.is_some(), &keys.monitor.parent, nodes, warnings)?;
    let origin_limit = origin::limit(&keys.origin_limit.or_empty())?;
    let waiting_room = waiting_room::session(&keys.waiting_room.or_empty())?;
    waiting_room::check_pages(&keys.pages.or_empty(), waiting_room.is_some())?;
    let cache = cache::read(&keys.cache.or_empty(), keys.app.read(cache::app)?)?;
    // Only checked here. `load` opens the file where it is needed.
    origin_ca_file(origin.as_ref(), keys)?;
    let networks = |list: &Field| list.items().iter().map(address::network).collect();
    let modes = [("hard", PurgeMode::Hard), ("soft", PurgeMode::Soft)];
    let purge = keys.purge.read(|field| field.keyword("a kind of purge", &modes))?;
    let (default_purge, web_server) = match (cache.preset, &origin) {
        (Some(_), Some(origin)) => (PurgeMode::Soft, origin.own_addresses(node)),
        _ => (PurgeMode::Hard, Vec::new()),
    };
    let names = Vec::from_iter([name].into_iter().chain(&aliases));
    let mirror = keys.mirror.read(|field| mirror::read(field, &names))?.flatten();
    let site = Site {
        aliases,
        mirror,
        origin,
        monitor,
        direct: direct.or_else(|| node.map(|node| node.addresses.clone())).unwrap_or_default(),
        ttl,
        https: keys.tls.get().is_some(),
        pem,
        acme,
        origin_limit,
        waiting_room,
        staff_from: keys.staff_from.read(networks)?.unwrap_or_default(),
        pages: Spelling::of(&keys.pages),
        cache,
        redirect: tls.redirect.read(Field::boolean)?.unwrap_or(false),
        handover: keys.handover.read(handover)?.unwrap_or(HandoverPolicy::Auto),
        purge: purge.unwrap_or(default_purge),
        purge_from: keys.purge_from.read(networks)?.unwrap_or(web_server),
        origin_ca_file: Spelling::of(&keys.origin_ca_file),
        tls: Spelling::of(&keys.tls),
    };
    if let Some(field) = keys.mirror.get().filter(|_| site.mirror.is_some()) {
        mirror::check_keepers(field, site.shield(), nodes, warnings)?;
    }
    Ok(site)
}

fn origin_ca_file<'a>(
    origin: Option<&OriginUrl>,
    keys: &SiteKeys<'a>,
) -> Result<Option<PemFile<'a>>> {
    origin.zip(keys.origin_ca_file.get()).map(|(origin, field)| origin.ca_file(field)).transpose()
}

fn ttl(field: &Field) -> Result<Duration> {
    let ttl = field.duration(SECOND..=DAY)?;
    if ttl.subsec_nanos() != 0 {
        let fix = format!("Write `{}s`.", ttl.as_secs());
        return Err(field.diagnostic("DNS counts in whole seconds", fix));
    }
    Ok(ttl)
}

/// Opens the site's `needed` files, and returns what the HTTP cache is told about the site.
fn load(
    name: &SiteName,
    site: &Site,
    keys: &SiteKeys,
    needed: SiteFiles,
    warnings: &mut Vec<Diagnostic>,
) -> Result<Option<SiteSettings>> {
    if needed == SiteFiles::None {
        return Ok(None);
    }
    let ca_file = origin_ca_file(site.origin.as_ref(), keys)?;
    let authorities = ca_file.as_ref().map(PemFile::authorities).transpose()?;
    let files = TlsFiles::read(keys)?.filter(|_| needed == SiteFiles::All);
    let certificate = files.map(|files| files.load(name, &site.aliases, warnings)).transpose()?;
    let tls = SiteTls { certificate, redirect: site.redirect };
    Ok(Some(SiteSettings {
        name: name.clone(),
        aliases: site.aliases.clone(),
        origin: site.origin.as_ref().map(|it| it.with_authorities(authorities.unwrap_or_default())),
        shield: site.shield().cloned(),
        origin_limit: site.origin_limit,
        cache: site.cache.clone(),
        handover: site.handover.clone(),
        purge: site.purge,
        purge_from: site.purge_from.clone(),
        waiting_room: site.waiting_room,
        staff_from: site.staff_from.clone(),
        pages: keys
            .pages
            .get()
            .filter(|_| needed == SiteFiles::All)
            .map(waiting_room::load_pages)
            .transpose()?
            .unwrap_or_default(),
        tls: (site.https && needed == SiteFiles::All).then_some(tls),
    }))
}

fn handover(field: &Field) -> Result<HandoverPolicy> {
    if field.is_word("auto") {
        return Ok(HandoverPolicy::Auto);
    }
    if field.is_word("off") || field.is_word("false") {
        return Ok(HandoverPolicy::Paths(Vec::new()));
    }
    let globs = field.items().iter().map(cache::path_glob).collect::<Result<_>>();
    globs
        .map(HandoverPolicy::Paths)
        .map_err(|diagnostic| diagnostic.with_alternative("Or write `auto` or `off`."))
}

/// Checks that the pool has the roles that a site depends on.
fn check_roles(
    has_monitor: bool,
    field: &Field,
    nodes: &BTreeMap<NodeId, Node>,
    warnings: &mut Vec<Diagnostic>,
) -> Result<()> {
    let lacks = |role| !nodes.values().any(|node| node.has(role));
    if !has_monitor {
        if lacks(Role::Proxy) {
            let fix = "Give a node the proxy role, or give the site a `monitor`.";
            let diagnostic = field.diagnostic("no node would serve this site", fix);
            // A pool with a store is still useful, so there this is only a warning.
            if lacks(Role::Store) {
                return Err(diagnostic);
            }
            warnings.push(diagnostic);
        }
    } else if lacks(Role::Proxy) {
        let problem = "there is no proxy to divert to, so the site must carry any crowd alone";
        warnings.push(field.diagnostic(problem, "Give some nodes the proxy role."));
    } else if lacks(Role::Dns) {
        let problem = "there is no DNS node, so diverting will move no visitor to the proxies";
        warnings.push(field.diagnostic(problem, "Give two nodes the dns role."));
    }
    Ok(())
}
