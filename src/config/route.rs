//! Whether the way to a site's origin can work, from the nodes that take it.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodway_overlay::{NodeId, Role, SiteName};

use super::diagnostic::Result;
use super::field::Field;
use super::origin::OriginUrl;
use super::{Config, Node, Site, keys};

pub(super) const LOOP_FIX: &str = "Write the address and port of the web server itself. \
                                   Beside a shield it needs a port of its own, \
                                   as in `http://127.0.0.1:8080`.";

/// Refuses what the file alone shows to be wrong. No name is looked up, so every machine agrees.
pub(super) fn check(config: &Config, site_list: &Field) -> Result<()> {
    for (site, origin, field) in origins(config, site_list)? {
        refuse_own_name(config, origin, &field)?;
        let addresses = known_addresses(config, origin);
        if let Some(node) =
            addresses.iter().find_map(|&ip| config.listener(site, (ip, origin.port())))
        {
            let problem =
                format!("this is where `{}` listens, so requests would go round", node.name);
            return Err(field.mistake(problem, LOOP_FIX));
        }
        if origin.is_loopback() {
            refuse_remote_askers(config, site, &field)?;
        }
    }
    Ok(())
}

/// Each site that has an origin, with that and its key.
pub(super) fn origins<'c, 'f>(
    config: &'c Config,
    site_list: &Field<'f>,
) -> Result<Vec<(&'c Site, &'c OriginUrl, Field<'f>)>> {
    let mut origins = Vec::new();
    for (name, field) in site_list.named::<SiteName>("site")? {
        if let site @ Site { origin: Some(origin), .. } = &config.sites[&name] {
            origins.push((site, origin, field.table(&keys::SITE)?.require("origin", "URL")?));
        }
    }
    Ok(origins)
}

/// Empty if only a lookup can tell.
pub(super) fn known_addresses(config: &Config, origin: &OriginUrl) -> Vec<IpAddr> {
    match origin.address() {
        Some(address) => vec![address],
        None if origin.is_loopback() => {
            vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()]
        }
        None => (origin.host().split_once('.'))
            .filter(|(_, rest)| config.site_named(rest).is_some())
            .and_then(|(node, _)| config.nodes.get(node))
            .map(|node| node.addresses.clone())
            .unwrap_or_default(),
    }
}

/// Such a name may work today, and leads to the proxies on the day that they are needed.
fn refuse_own_name(config: &Config, origin: &OriginUrl, field: &Field) -> Result<()> {
    let (host, has_dns) = (origin.host(), config.with_role(Role::Dns).next().is_some());
    if has_dns && !origin.is_loopback() && config.site_named(host).is_some() {
        let problem = format!("{host} resolves to the pool's own proxies while it is diverted");
        let fix = "Write the web server's IP address, or a name that the pool does not answer \
                   for. It is still asked under the site's name.";
        return Err(field.mistake(problem, fix));
    }
    Ok(())
}

/// Nodes with loopback addresses share one machine, which may well be the origin's.
fn refuse_remote_askers(config: &Config, site: &Site, field: &Field) -> Result<()> {
    let mut machines: Vec<_> =
        config.askers(site).map(|node| (!node.is_loopback()).then_some(&node.name)).collect();
    machines.sort();
    machines.dedup();
    if machines.len() < 2 {
        return Ok(());
    }
    let problem = "with no shield every proxy asks this address, and each would reach only itself";
    let shield = match &site.monitor {
        Some(_) => "remove `monitor.access_log`, so that the monitor is a shield",
        None => "add `monitor: {node: NAME}` for a node on the web server's machine",
    };
    Err(field.mistake(problem, format!("Write an address that the proxies reach, or {shield}.")))
}

impl Config {
    pub(crate) fn with_role(&self, role: Role) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(move |node| node.has(role))
    }

    /// The site that has this name or alias.
    pub(crate) fn site_named(&self, host: &str) -> Option<&SiteName> {
        let host: SiteName = host.parse().ok()?;
        let found = self.sites.iter().find(|it| *it.0 == host || it.1.aliases.contains(&host));
        found.map(|(name, _)| name)
    }

    /// The nodes that connect to a site's origin: its monitor, and without a shield the proxies.
    pub(crate) fn askers(&self, site: &Site) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| {
            let is_unshielded = site.shield().is_none() && node.has(Role::Proxy);
            site.origin.is_some() && (site.is_monitored_by(&node.name) || is_unshielded)
        })
    }

    /// The node whose public port would be reached, if the site's origin were there.
    pub(super) fn listener(&self, site: &Site, (address, port): (IpAddr, u16)) -> Option<&Node> {
        let asks = |name: &NodeId| self.askers(site).any(|asker| asker.name == *name);
        let opens_port = |node: &Node| {
            let mut served = self.sites.values().filter(|site| node.serves(site.shield()));
            served.any(|site| port == self.ports.http || (site.https && port == self.ports.https))
        };
        // A private or loopback address means another machine to each node.
        let binds = |bound: &IpAddr| {
            let is_wildcard = bound.is_unspecified() && bound.is_ipv4() == address.is_ipv4();
            *bound == address || (is_wildcard && address.is_loopback())
        };
        self.nodes.values().filter(|node| opens_port(node)).find(|node| {
            node.addresses.contains(&address) || (asks(&node.name) && node.listen.iter().any(binds))
        })
    }
}
