//! The part of the pool file that the state machines need.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::names::{NodeId, Region, SiteName};
use crate::protocol::acme::CertificateSpec;

/// The pool's nodes and sites, the same on every node.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Roster {
    pub nodes: BTreeMap<NodeId, BTreeSet<Role>>,
    /// A site that nobody monitors is always diverted.
    pub sites: BTreeMap<SiteName, Option<Monitoring>>,
    /// The sites whose monitor is also their shield.
    pub shielded: BTreeSet<SiteName>,
    /// The sites that are also served over HTTPS.
    pub secure: BTreeSet<SiteName>,
    /// The sites whose certificates the pool orders.
    pub acme: BTreeMap<SiteName, CertificateSpec>,
    /// The sites that have no `direct` address.
    pub addressless: BTreeSet<SiteName>,
    /// The `origin_limit.in_flight` of each site that has an origin.
    pub origin_limits: BTreeMap<SiteName, usize>,
    /// The sites that have `origin_limit.adaptive: false`.
    pub fixed_limits: BTreeSet<SiteName>,
    /// Each node's region.
    pub regions: BTreeMap<NodeId, Region>,
    /// The regions whose visitors DNS can recognise.
    pub visitor_regions: BTreeSet<Region>,
    pub search: SearchScope,
    pub handover: HandoverSettings,
    /// Each node's `slots`. A node that is not listed has no limit.
    pub slots: BTreeMap<NodeId, usize>,
    /// The nodes that have an IPv4 address, and the nodes that have an IPv6 address.
    pub families: [BTreeSet<NodeId>; 2],
}

impl Roster {
    pub fn has(&self, node: &NodeId, role: Role) -> bool {
        self.nodes.get(node).is_some_and(|roles| roles.contains(&role))
    }

    /// The nodes that have `role`, sorted by name.
    pub fn with(&self, role: Role) -> impl Iterator<Item = &NodeId> {
        self.nodes.iter().filter(move |(_, roles)| roles.contains(&role)).map(|(node, _)| node)
    }

    pub fn monitor(&self, site: &SiteName) -> Option<&NodeId> {
        Some(&self.sites.get(site)?.as_ref()?.node)
    }

    pub(crate) fn shield(&self, site: &SiteName) -> Option<&NodeId> {
        self.monitor(site).filter(|_| self.shielded.contains(site))
    }

    /// Whether `node` answers HTTP for `site`.
    pub fn serves(&self, node: &NodeId, site: &SiteName) -> bool {
        self.sites.contains_key(site)
            && (self.has(node, Role::Proxy) || self.shield(site) == Some(node))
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
    Store,
}

/// Which node monitors a site, and by which rules.
#[derive(Clone, Debug, PartialEq)]
pub struct Monitoring {
    pub node: NodeId,
    pub trigger: Trigger,
    pub release: ReturnToDirect,
    pub push: PushSettings,
}

impl Monitoring {
    /// Monitoring by `node`, with the pool file's default for every setting.
    pub fn by(node: NodeId) -> Self {
        let trigger = Trigger::default();
        Self {
            node,
            trigger,
            release: ReturnToDirect::default_for(trigger),
            push: PushSettings::default(),
        }
    }
}

/// The site is diverted when any of these limits is exceeded over `window`. `None` turns a limit
/// off.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Trigger {
    /// Visitors' requests a second.
    pub rate: f64,
    /// The bytes a second that visitors get.
    pub bandwidth: Option<u64>,
    /// The origin's median time to answer.
    pub latency: Option<Duration>,
    pub error_ratio: Option<f64>,
    /// The average number of requests that wait for the origin.
    pub in_flight: Option<usize>,
    pub window: Duration,
}

impl Default for Trigger {
    fn default() -> Self {
        Self {
            rate: 100.0,
            bandwidth: None,
            latency: Some(Duration::from_secs(2)),
            error_ratio: Some(0.5),
            in_flight: Some(32),
            window: Duration::from_secs(5),
        }
    }
}

/// The pool file's `release`. The site returns to direct once the whole pool's traffic, averaged
/// over `after`, is under `rate`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReturnToDirect {
    pub rate: f64,
    pub after: Duration,
}

impl ReturnToDirect {
    pub fn default_for(trigger: Trigger) -> Self {
        Self { rate: trigger.rate / 4.0, after: Duration::from_mins(5) }
    }
}

/// When a site is diverted, its hottest `objects` above `rate` requests a second are pushed to
/// every proxy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PushSettings {
    pub rate: f64,
    pub objects: usize,
}

impl Default for PushSettings {
    fn default() -> Self {
        Self { rate: 1.0, objects: 100 }
    }
}

/// How far a search for a copy spreads.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SearchScope {
    /// How many nodes are asked at each hop. `usize::MAX` asks all of them.
    pub fanout: usize,
    pub hops: u8,
}

impl Default for SearchScope {
    fn default() -> Self {
        Self { fanout: 2, hops: 2 }
    }
}

/// How proxies share their large responses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HandoverSettings {
    pub policy: HandoverPolicy,
    /// A queue shorter than this is Light.
    pub light: usize,
    /// A queue of this length or more is Heavy. It is at least `light`.
    pub heavy: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandoverPolicy {
    Off,
    /// A Heavy proxy offers each new task to a random partner.
    Random,
    /// A Heavy proxy offers each new task to its lightest partner.
    Sender,
    /// A Light proxy keeps asking its heaviest partner for a task.
    Receiver,
    /// Givers or takers ask, whichever are fewer, and only when gossip shows a suitable partner.
    Adaptive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadClass {
    Light,
    Normal,
    Heavy,
}

impl Default for HandoverSettings {
    fn default() -> Self {
        Self { policy: HandoverPolicy::Adaptive, light: 3, heavy: 4 }
    }
}

impl HandoverSettings {
    pub fn load(self, queue: usize) -> LoadClass {
        match queue {
            _ if queue >= self.heavy => LoadClass::Heavy,
            _ if queue >= self.light => LoadClass::Normal,
            _ => LoadClass::Light,
        }
    }

    /// How many tasks a queue of this length can take without becoming Heavy.
    pub(crate) fn room(self, queue: usize) -> usize {
        self.heavy.saturating_sub(queue + 1)
    }
}
