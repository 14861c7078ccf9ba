//! What only `check` warns of: it needs a name lookup, or would be noise at every node's start.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use floodway_overlay::Role;

use super::diagnostic::{Mistake, Report, Result};
use super::field::Field;
use super::origin::OriginUrl;
use super::{Config, Site, keys, route, tree};

/// The addresses of the names that could be looked up.
pub(crate) type Resolved = BTreeMap<String, Vec<IpAddr>>;

impl Config {
    /// The origins' names that would make a loop if they resolved to a node.
    pub(crate) fn names_in_doubt(&self) -> Vec<String> {
        let is_in_doubt = |origin: &&OriginUrl| {
            [self.ports.http, self.ports.https].contains(&origin.port())
                && route::known_addresses(self, origin).is_empty()
        };
        let origins = self.sites.values().filter_map(|site| site.origin.as_ref());
        origins.filter(is_in_doubt).map(|origin| origin.host().into()).collect()
    }

    /// A lookup leads to no more than a warning, since the nodes may get another answer.
    pub(crate) fn review(&self, path: &Path, resolved: &Resolved) -> Vec<Report> {
        let doubts = self.doubts(resolved).expect("this text has been read before");
        doubts.into_iter().map(|doubt| doubt.report(path, &self.text)).collect()
    }

    fn doubts(&self, resolved: &Resolved) -> Result<Vec<Mistake>> {
        let tree = tree::parse(&self.text)?;
        let pool = Field::root(&tree, Path::new("")).table(&keys::POOL)?;
        let mut doubts = Vec::from_iter(self.lone_name_server(&pool.require("nodes", "…")?));
        for (site, _, field) in route::origins(self, &pool.or_empty("sites"))? {
            doubts.extend(self.resolved_loop(site, &field, resolved));
            doubts.extend(self.lone_asker(site, &field));
        }
        Ok(doubts)
    }

    fn lone_name_server(&self, node_list: &Field) -> Option<Mistake> {
        let [only] = self.with_role(Role::Dns).collect::<Vec<_>>()[..] else { return None };
        let problem =
            format!("`{}` is the only DNS node, so the sites vanish while it is down", only.name);
        Some(node_list.mistake(problem, "Give another node the dns role."))
    }

    fn resolved_loop(&self, site: &Site, origin: &Field, resolved: &Resolved) -> Option<Mistake> {
        let (host, port) = site.origin.as_ref().map(|origin| (origin.host(), origin.port()))?;
        let (address, node) = (resolved.get(host)?.iter())
            .find_map(|&address| Some((address, &self.listener(site, (address, port))?.name)))?;
        let problem = format!(
            "{host} resolves here to {address}, where `{node}` listens, so requests would go round"
        );
        Some(origin.mistake(problem, route::LOOP_FIX))
    }

    /// One proxy may well run beside the origin, but in a larger pool it more likely does not.
    fn lone_asker(&self, site: &Site, origin: &Field) -> Option<Mistake> {
        let is_in_doubt =
            site.origin.as_ref()?.is_loopback() && site.monitor.is_none() && self.nodes.len() > 1;
        let proxy = self.askers(site).find(|node| is_in_doubt && !node.is_loopback())?;
        let problem = format!("`{}` will look for the origin on its own machine", proxy.name);
        let fix = "If it is on another, write that one's address, or put a shield beside it.";
        Some(origin.mistake(problem, fix))
    }
}
