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
