//! Warnings that only `floodway check` gives. Each needs a DNS lookup, or would be noise if every
//! node logged it at start.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::Path;

use floodway_overlay::roster::Role;

use super::{cache_warnings, origin_route};
use crate::config::Config;
use crate::config::sections::pool::PoolKeys;
use crate::config::sections::site::origin::OriginUrl;
use crate::config::sections::site::{Site, SiteKeys};
use crate::config::yaml::diagnostic::{Diagnostic, RenderedDiagnostic, Result};
use crate::config::yaml::field::Field;
use crate::config::yaml::tree;
use floodway_overlay::names::SiteName;

/// The addresses of the names that could be looked up.
pub(crate) type ResolvedNames = BTreeMap<String, Vec<IpAddr>>;

impl Config {
    /// The origins' names that would make a loop if they resolved to a node.
    pub(crate) fn origin_names_to_resolve(&self) -> Vec<String> {
        let is_suspect = |origin: &&OriginUrl| {
            [self.ports.http, self.ports.https].contains(&origin.port())
                && origin_route::known_addresses(self, origin).is_empty()
        };
        let origins = self.sites.values().filter_map(|site| site.origin.as_ref());
        origins.filter(is_suspect).map(|origin| origin.host().into()).collect()
    }

    /// What a lookup finds is never an error, since the nodes may get a different answer.
    pub(crate) fn extra_warnings(
        &self,
        path: &Path,
        resolved: &ResolvedNames,
    ) -> Vec<RenderedDiagnostic> {
        let warnings = self.find_extra_warnings(resolved).expect("this text has been read before");
        warnings.into_iter().map(|warning| warning.render(path, &self.text)).collect()
    }

    fn find_extra_warnings(&self, resolved: &ResolvedNames) -> Result<Vec<Diagnostic>> {
        let tree = tree::parse(&self.text)?;
        let pool = PoolKeys::of(&Field::root(&tree, Path::new("")))?;
        let mut warnings = Vec::from_iter(self.single_name_server(&pool.nodes.require("…")?));
        for (site, _, field) in origin_route::origins(self, &pool.sites.or_empty())? {
            warnings.extend(self.resolved_loop(site, &field, resolved));
            warnings.extend(self.loopback_origin_without_shield(site, &field));
        }
        for (name, field) in pool.sites.or_empty().named::<SiteName>("site")? {
            let cache = SiteKeys::of(&field)?.cache.or_empty();
            warnings.extend(cache_warnings::of(&self.sites[&name].cache, &cache)?);
        }
        Ok(warnings)
    }

    fn single_name_server(&self, node_list: &Field) -> Option<Diagnostic> {
        let [only] = self.with_role(Role::Dns).collect::<Vec<_>>()[..] else { return None };
        let problem =
            format!("`{}` is the only DNS node, so the sites vanish while it is down", only.name);
        Some(node_list.diagnostic(problem, "Give another node the dns role."))
    }

    fn resolved_loop(
        &self,
        site: &Site,
        origin: &Field,
        resolved: &ResolvedNames,
    ) -> Option<Diagnostic> {
        let (host, port) = site.origin.as_ref().map(|origin| (origin.host(), origin.port()))?;
        let (address, node) = (resolved.get(host)?.iter()).find_map(|&address| {
            Some((address, &self.node_listening_at(site, (address, port))?.name))
        })?;
        let problem = format!(
            "{host} resolves here to {address}, where `{node}` listens, so requests would go round"
        );
        Some(origin.diagnostic(problem, origin_route::LOOP_FIX))
    }

    /// A pool of one proxy may well run on the origin's machine. In a larger pool that is less
    /// likely.
    fn loopback_origin_without_shield(&self, site: &Site, origin: &Field) -> Option<Diagnostic> {
        let is_suspect =
            site.origin.as_ref()?.is_loopback() && site.monitor.is_none() && self.nodes.len() > 1;
        let proxy = self.origin_clients(site).find(|node| is_suspect && !node.is_loopback())?;
        let problem = format!("`{}` will look for the origin on its own machine", proxy.name);
        let fix = "If it is on another, write that one's address, or put a shield beside it.";
        Some(origin.diagnostic(problem, fix))
    }
}
