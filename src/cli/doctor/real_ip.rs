//! The settings with which a web server behind the pool sees its visitors' addresses again.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use floodway_http::policy::privacy::FILL_ADDRESS;

use crate::config::{Config, Site};
use crate::text::list;

/// Sites that need the same settings share one block.
pub(super) fn advice(config: &Config) -> String {
    let mut alike = BTreeMap::<_, Vec<_>>::new();
    for (name, site) in config.sites.iter().filter(|(_, site)| site.origin.is_some()) {
        alike.entry(settings(config, site)).or_default().push(name);
    }
    let block = |(settings, sites)| {
        format!(
            "Visitors' addresses at {}\n  \
             Without these, the web server takes every visitor for a node, in its log, its rate\n  \
             limits and its address rules. With them, what is fetched for all visitors comes from\n  \
             {FILL_ADDRESS}. Exempt that from rate limits, but open no private page to it.\n\n\
             {settings}\n",
            list(sites)
        )
    };
    alike.into_iter().map(block).collect()
}

/// The pool replaces whatever `X-Forwarded-For` a visitor sends, so the origin can trust that
/// field.
fn settings(config: &Config, site: &Site) -> String {
    let sources = sources(config, site);
    let is_watched = site.monitor.is_some() && site.shield().is_none();
    let log = |field| {
        let line =
            format!("# Add peer={field} to the watched log, or passed requests count twice.");
        is_watched.then_some(line)
    };
    let mut lines = vec!["# nginx, in the site's server block".into()];
    lines.extend(sources.iter().map(|source| format!("set_real_ip_from {source};")));
    lines.push("real_ip_header X-Forwarded-For;".into());
    lines.extend(log("$realip_remote_addr"));
    lines.push("# Apache, in the site's VirtualHost, after a2enmod remoteip".into());
    lines.extend(sources.iter().map(|source| format!("RemoteIPInternalProxy {source}")));
    lines.push("RemoteIPHeader X-Forwarded-For".into());
    lines.extend(log("%{c}a"));
    let gap = |line: &String| if line.starts_with("# Apache") { "\n" } else { "" };
    lines.iter().map(|line| format!("{}    {line}\n", gap(line))).collect()
}

/// The addresses from which the origin gets visitors' requests. Trusting any others would let
/// strangers forge a visitor's address.
fn sources(config: &Config, site: &Site) -> BTreeSet<IpAddr> {
    let Some(url) = &site.origin else { return BTreeSet::new() };
    let origin = url.address();
    if url.is_loopback() {
        let loopbacks: [IpAddr; 2] = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
        let can_reach = |from: &IpAddr| origin.is_none_or(|to| to.is_ipv4() == from.is_ipv4());
        return loopbacks.into_iter().filter(can_reach).collect();
    }
    // Behind NAT, only an origin on the node's own network sees the address that the node binds.
    let is_near = site.shield().is_some() || origin.is_some_and(is_private);
    let relays = config.origin_clients(site).filter(|node| node.serves(site.shield()));
    let sources = relays.flat_map(|node| {
        let bound = node.listen.iter().filter(move |bound| is_near && !bound.is_unspecified());
        node.addresses.iter().chain(bound).copied()
    });
    sources.collect()
}

fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: &str = "\
nodes:
  home: {address: 192.0.2.10, listen: 10.0.0.5, roles: [monitor]}
  ns: {address: 192.0.2.53, roles: [dns]}
  kyoto: {address: [198.51.100.7, '2001:db8::7'], listen: [10.1.0.7, '::'], roles: [proxy]}
sites:
  beside.test: {origin: 'http://127.0.0.1:8080', monitor: {node: home}}
  named.test: {origin: 'http://localhost:8080', monitor: {node: home}}
  behind.test: {origin: 'http://web', monitor: {node: home}}
  watched.test: {origin: 'http://192.0.2.10:81', monitor: {node: home, access_log: log}}
  private.test: {origin: 'http://10.1.0.80'}
";

    #[test]
    fn only_the_addresses_that_carry_visitors_to_an_origin_are_trusted() {
        let config = Config::example(POOL);
        for (name, trusted) in [
            ("beside.test", "127.0.0.1"),
            ("named.test", "127.0.0.1, ::1"),
            ("behind.test", "10.0.0.5, 192.0.2.10"),
            ("watched.test", "198.51.100.7, 2001:db8::7"),
            ("private.test", "10.1.0.7, 198.51.100.7, 2001:db8::7"),
        ] {
            let site = &config.sites[name];
            assert_eq!(list(sources(&config, site)), trusted, "{name}");
            assert_eq!(settings(&config, site).contains("peer="), name == "watched.test");
        }
    }
}
