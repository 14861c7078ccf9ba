//! Where DNS really sends a site's visitors, which is not always what the site's state says.

use std::collections::BTreeSet;
use std::net::IpAddr;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::roster::Role;
use serde::Serialize;

use super::stats::DnsAnswer;
use super::{PoolStats, Status};
use crate::config::Site;

/// The union of the live name servers' answers.
#[derive(Debug, Default, Serialize)]
pub(crate) struct Dns {
    pub(super) direct: Vec<IpAddr>,
    pub(super) proxies: BTreeSet<NodeId>,
    /// Whether any name server that has tried `direct` could connect.
    #[serde(skip)]
    pub(super) direct_accepts: Option<bool>,
}

impl Dns {
    /// `None` if no name server is up.
    pub(super) fn of(
        name: &SiteName,
        site: &Site,
        status: &Status,
        pool_stats: &PoolStats,
    ) -> Option<Self> {
        let servers = status.with(Role::Dns).filter(|(_, node)| node.up);
        let reported = servers.map(|(node, _)| pool_stats.get(node)?.sites.get(name)?.dns.clone());
        let mut dns = None::<Self>;
        for answer in
            reported.map(|reported| reported.unwrap_or_else(|| presumed(name, site, status)))
        {
            let dns = dns.get_or_insert_default();
            if answer.proxies.is_empty() {
                dns.direct.clone_from(&site.direct);
            }
            dns.proxies.extend(answer.proxies);
            dns.direct_accepts = dns.direct_accepts.max(answer.direct_accepts);
        }
        dns
    }

    /// Addresses and names, for a sentence or a table.
    pub(super) fn destinations(&self) -> String {
        let direct = self.direct.iter().map(IpAddr::to_string);
        let all = Vec::from_iter(direct.chain(self.proxies.iter().map(NodeId::to_string)));
        if all.is_empty() { "no address".into() } else { all.join(", ") }
    }
}

/// The likely answer of a name server that has not reported one. An older node never does.
fn presumed(name: &SiteName, site: &Site, status: &Status) -> DnsAnswer {
    let mut proxies = Vec::new();
    if status.sites.get(name).is_some_and(|site| site.is_diverted()) {
        proxies.extend(status.proxies_for(name).cloned());
        if proxies.is_empty() && site.direct.is_empty() {
            proxies.extend(status.with(Role::Proxy).map(|(node, _)| node.clone()));
        }
    }
    DnsAnswer { proxies, direct_accepts: None }
}
