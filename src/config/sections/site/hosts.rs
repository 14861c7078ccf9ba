//! Makes sure that no host name is used twice, by sites, aliases or nodes.

use std::collections::{BTreeMap, HashMap};

use floodway_overlay::names::{NodeId, SiteName};

use crate::config::sections::node::Node;
use crate::config::yaml::diagnostic::Result;
use crate::config::yaml::field::Field;

/// The names that are taken: sites, their aliases, and `<node>.<site>`.
pub(crate) struct Hosts<'a> {
    nodes: &'a BTreeMap<NodeId, Node>,
    /// Each site's name and each alias, with the site that it stands for.
    owners: HashMap<SiteName, SiteName>,
}

impl<'a> Hosts<'a> {
    pub(crate) fn of(
        sites: &[(SiteName, Field)],
        nodes: &'a BTreeMap<NodeId, Node>,
    ) -> Result<Self> {
        let owners = sites.iter().map(|(site, _)| (site.clone(), site.clone())).collect();
        let hosts = Self { nodes, owners };
        let longest = nodes.keys().max_by_key(|node| node.as_str().len());
        for (site, field) in sites {
            hosts.refuse_node_name(site, field)?;
            if let Some(node) = longest
                && format!("{node}.{site}").parse::<SiteName>().is_err()
            {
                let problem = format!("with `{node}.` before it, this is longer than DNS allows");
                return Err(field.diagnostic(problem, "Shorten the name of the node or the site."));
            }
        }
        Ok(hosts)
    }

    pub(crate) fn add_aliases(&mut self, site: &SiteName, list: &Field) -> Result<Vec<SiteName>> {
        list.items().iter().map(|field| self.add_alias(site, field)).collect()
    }

    fn add_alias(&mut self, site: &SiteName, field: &Field) -> Result<SiteName> {
        let alias: SiteName = field.name("site")?;
        self.refuse_node_name(&alias, field)?;
        let problem = match self.owners.insert(alias.clone(), site.clone()) {
            None => return Ok(alias),
            Some(owner) if owner == alias => format!("`{alias}` is already the name of a site"),
            Some(owner) => format!("`{alias}` is already an alias of {owner}"),
        };
        Err(field.diagnostic(problem, "Remove one of the two."))
    }

    fn refuse_node_name(&self, host: &SiteName, field: &Field) -> Result<()> {
        let is_site = |name| self.owners.get(name).is_some_and(|owner| owner.as_str() == name);
        match host.as_str().split_once('.') {
            Some((node, site)) if self.nodes.contains_key(node) && is_site(site) => {
                let problem = format!("`{host}` is the name of the node `{node}` under {site}");
                Err(field.diagnostic(problem, format!("Rename the node `{node}`.")))
            }
            _ => Ok(()),
        }
    }
}
