//! Checks that a site's origin can be reached by the nodes that connect to it, without a loop.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;

use crate::config::Config;
use crate::config::sections::node::Node;
use crate::config::sections::site::origin::OriginUrl;
use crate::config::sections::site::{Site, SiteKeys};
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

pub(crate) const LOOP_FIX: &str = "Write the address and port of the web server itself. \
                                   Beside a shield it needs a port of its own, \
                                   as in `http://127.0.0.1:8080`.";

/// Refuses what the file alone shows to be wrong. No name is looked up, so every machine agrees.
pub(crate) fn check(config: &Config, site_list: &Field) -> Result<()> {
    for (site, origin, field) in origins(config, site_list)? {
        refuse_own_name(config, origin, &field)?;
        let addresses = known_addresses(config, origin);
        if let Some(node) =
            addresses.iter().find_map(|&ip| config.node_listening_at(site, (ip, origin.port())))
        {
            let problem =
                format!("this is where `{}` listens, so requests would go round", node.name);
            return Err(field.diagnostic(problem, LOOP_FIX));
        }
        if origin.is_loopback() {
            refuse_loopback_from_several_machines(config, site, &field)?;
        }
    }
    Ok(())
}

/// Returns each site that has an origin, with the origin's URL and its field in the file.
pub(crate) fn origins<'c, 'f>(
    config: &'c Config,
    site_list: &Field<'f>,
) -> Result<Vec<(&'c Site, &'c OriginUrl, Field<'f>)>> {
    let mut origins = Vec::new();
    for (name, field) in site_list.named::<SiteName>("site")? {
        if let site @ Site { origin: Some(origin), .. } = &config.sites[&name] {
            origins.push((site, origin, SiteKeys::of(&field)?.origin.require("URL")?));
        }
    }
    Ok(origins)
}

/// The origin's addresses, if they are known without a DNS lookup. Otherwise the list is empty.
pub(crate) fn known_addresses(config: &Config, origin: &OriginUrl) -> Vec<IpAddr> {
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

/// Refuses an origin whose name is one of the pool's sites. Such a name works while the site is
/// direct, but leads to the proxies once it is diverted.
fn refuse_own_name(config: &Config, origin: &OriginUrl, field: &Field) -> Result<()> {
    let (host, has_dns) = (origin.host(), config.with_role(Role::Dns).next().is_some());
    if has_dns && !origin.is_loopback() && config.site_named(host).is_some() {
        let problem = format!("{host} resolves to the pool's own proxies while it is diverted");
        let fix = "Write the web server's IP address, or a name that the pool does not answer \
                   for. It is still asked under the site's name.";
        return Err(field.diagnostic(problem, fix));
    }
    Ok(())
}

/// For an origin on loopback. Nodes that have loopback addresses count as one machine, which may
/// well be the origin's.
fn refuse_loopback_from_several_machines(
    config: &Config,
    site: &Site,
    field: &Field,
) -> Result<()> {
    let mut machines: Vec<_> = config
        .origin_clients(site)
        .map(|node| (!node.is_loopback()).then_some(&node.name))
        .collect();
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
    Err(field.diagnostic(problem, format!("Write an address that the proxies reach, or {shield}.")))
}

impl Config {
    /// The node that would receive a connection to this address and port, if the site's origin were
    /// there.
    pub(crate) fn node_listening_at(
        &self,
        site: &Site,
        (address, port): (IpAddr, u16),
    ) -> Option<&Node> {
        let is_client =
            |name: &NodeId| self.origin_clients(site).any(|client| client.name == *name);
        let opens_port = |node: &Node| {
            let mut served = self.sites.values().filter(|site| node.serves(site.shield()));
            served.any(|site| port == self.ports.http || (site.https && port == self.ports.https))
        };
        // A private or loopback address means a different machine to each node.
        let binds = |bound: &IpAddr| {
            let is_wildcard = bound.is_unspecified() && bound.is_ipv4() == address.is_ipv4();
            *bound == address || (is_wildcard && address.is_loopback())
        };
        self.nodes.values().filter(|node| opens_port(node)).find(|node| {
            node.addresses.contains(&address)
                || (is_client(&node.name) && node.listen.iter().any(binds))
        })
    }
}
