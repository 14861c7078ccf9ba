//! What the driver publishes about the pool, for any thread to read without a lock.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use floodway_overlay::content::ContentHash;
use floodway_overlay::member::Member;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::placement::Coordinates;
use floodway_overlay::protocol::Fact;
use floodway_overlay::protocol::acme::IssuedCertificate;
use floodway_overlay::protocol::divert::{Pin, SiteState};
use floodway_overlay::protocol::publish::Releases;

use crate::config::Config;

/// The driver replaces it before it passes on the events that changed it. Coordinates change with
/// no event, and are up to 100 ms old.
pub(crate) struct Snapshot {
    pub(crate) config: Arc<Config>,
    /// The live proxies, sorted by name. This node is among them if it is a proxy.
    pub(crate) proxies: Arc<[NodeId]>,
    pub(crate) coordinates: Arc<Coordinates>,
    pub(crate) is_leaving: bool,
    up: BTreeSet<NodeId>,
    /// Nodes that count as up, but have stopped answering while a request waited for them.
    pub(super) stalled: BTreeSet<NodeId>,
    /// Every site of `config`.
    pub(crate) sites: BTreeMap<SiteName, SiteSnapshot>,
    /// Also of sites that have left `config`. Their releases stay on disk, in case they return.
    releases: BTreeMap<SiteName, Releases>,
}

pub(crate) struct SiteSnapshot {
    pub(crate) state: SiteState,
    pub(crate) pin: Pin,
    /// The current release, if this node should serve it and does not have it yet.
    pub(crate) missing_release: Option<ContentHash>,
    pub(crate) certificate: Option<Arc<IssuedCertificate>>,
}

impl Snapshot {
    pub(super) fn of(member: &Member, config: Arc<Config>) -> Self {
        let up = config.nodes.keys().filter(|node| member.is_up(node));
        let site = |name| SiteSnapshot {
            state: member.site_state(name),
            pin: member.ledger().pin(name),
            missing_release: member.missing_release(name),
            certificate: member.ledger().certificate(name).cloned(),
        };
        let releases = member.ledger().records().filter_map(|record| match &record.fact {
            Fact::Releases { site, releases } => Some((site.clone(), releases.clone())),
            _ => None,
        });
        Self {
            releases: releases.collect(),
            proxies: member.proxies().clone(),
            coordinates: member.coordinates().clone(),
            is_leaving: member.is_leaving(),
            stalled: up.clone().filter(|node| member.is_unresponsive(node)).cloned().collect(),
            up: up.cloned().collect(),
            sites: config.sites.keys().map(|name| (name.clone(), site(name))).collect(),
            config: config.clone(),
        }
    }

    pub(crate) fn is_up(&self, node: &NodeId) -> bool {
        self.up.contains(node)
    }

    pub(crate) fn is_unresponsive(&self, node: &NodeId) -> bool {
        !self.is_up(node) || self.stalled.contains(node)
    }

    pub(crate) fn releases(&self, site: &SiteName) -> Option<&Releases> {
        self.releases.get(site)
    }

    pub(crate) fn is_diverted(&self, site: &SiteName) -> bool {
        self.sites.get(site).is_some_and(|site| site.state.is_diverted())
    }
}
