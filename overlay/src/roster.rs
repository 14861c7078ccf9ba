//! What the pool file says that the state machines need.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{NodeId, SiteName};

/// The pool's nodes and sites, the same on every node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
    pub nodes: BTreeMap<NodeId, BTreeSet<Role>>,
    /// A site that nobody monitors is always diverted.
    pub sites: BTreeMap<SiteName, Option<Monitoring>>,
    pub search: Scope,
}

impl Roster {
    pub fn has(&self, node: &NodeId, role: Role) -> bool {
        self.nodes.get(node).is_some_and(|roles| roles.contains(&role))
    }

    /// The nodes that have `role`, in the order of their names.
    pub fn with(&self, role: Role) -> impl Iterator<Item = &NodeId> {
        self.nodes.iter().filter(move |(_, roles)| roles.contains(&role)).map(|(node, _)| node)
    }

    pub fn monitor(&self, site: &SiteName) -> Option<&NodeId> {
        Some(&self.sites.get(site)?.as_ref()?.node)
    }

    pub fn monitored_by(&self, node: &NodeId) -> impl Iterator<Item = (&SiteName, &Monitoring)> {
        let sites = self.sites.iter().filter_map(|(site, by)| Some((site, by.as_ref()?)));
        sites.filter(move |(_, monitoring)| monitoring.node == *node)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Monitor,
    Dns,
    Proxy,
}

/// Who watches a site, and when they divert and release it.
#[derive(Clone, Debug, PartialEq)]
pub struct Monitoring {
    pub node: NodeId,
    pub trigger: Trigger,
    pub release: Release,
    pub push: Push,
}

/// The site diverts above `rate` requests a second, averaged over `window`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trigger {
    pub rate: f64,
    pub window: Duration,
}

/// The site goes direct once the whole pool's traffic, averaged over `after`, is under `rate`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Release {
    pub rate: f64,
    pub after: Duration,
}

/// On diverting, the hottest `objects` above `rate` requests a second go to every proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Push {
    pub rate: f64,
    pub objects: usize,
}

/// How far a search for a copy spreads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Scope {
    /// Neighbours asked at each hop. `usize::MAX` floods.
    pub fanout: usize,
    pub hops: u8,
}

impl Default for Scope {
    fn default() -> Self {
        Self { fanout: 2, hops: 2 }
    }
}
