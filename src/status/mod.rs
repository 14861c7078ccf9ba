//! The pool as one node sees it: `/status.json` and `floodway status`.
//!
//! A [`Status`] is what one node knows without asking the others. A [`Summary`] adds every node's
//! [`stats`], judges each site's `health`, and lists the `concerns` and what is
//! [`uncached`]. It judges each [`mirror`], and with a census of the shards the `store`. A `concern`
//! that has a fix of its own is shown by `doctor` too.

mod admission;
mod concern;
mod concerns;
mod dns;
mod failures;
mod health;
pub(crate) mod mirror;
pub(crate) mod stats;
mod store;
mod summary;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod uncached;
pub(crate) mod validity;

use std::collections::BTreeMap;

use floodway_overlay::content::ContentHash;
use floodway_overlay::member::Member;
use floodway_overlay::names::{NodeId, Region, SiteName};
use floodway_overlay::protocol::divert::{Pin, SiteState};
use floodway_overlay::protocol::placement::Coordinate;
use floodway_overlay::roster::{LoadClass, Role};
use serde::{Deserialize, Serialize};

use self::admission::Admission;
pub(crate) use self::concern::Concern;
pub(crate) use self::concerns::failing_disks;
use self::stats::PoolStats;
pub(crate) use self::store::StoreSummary;
pub(crate) use self::summary::{SiteSummary, Summary};
use crate::config::role_name;

/// Only so many sites get a timeline, which bounds the size of a node's stats.
const DETAILED_SITES: usize = 32;

/// Roles and states are text, so that this version can show those of a newer node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Status {
    /// The node whose view this is.
    pub(crate) node: NodeId,
    pub(crate) nodes: BTreeMap<NodeId, NodeStatus>,
    pub(crate) sites: BTreeMap<SiteName, SiteStatus>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct NodeStatus {
    pub(crate) up: bool,
    roles: Vec<String>,
    /// Its large responses that wait for a slot or for uplink, and the slots promised to other nodes.
    queue: usize,
    load: String,
    /// The sites for which DNS leaves it out, and why.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) cannot_serve: BTreeMap<SiteName, String>,
    #[serde(default)]
    region: Region,
    /// Null until a round trip has been measured.
    place_ms: Option<Position>,
}

/// A round trip takes about the distance between two positions, plus both their heights.
#[derive(Debug, Serialize, Deserialize)]
struct Position {
    x: f64,
    y: f64,
    height: f64,
}

impl From<Coordinate> for Position {
    fn from(Coordinate { x, y, height }: Coordinate) -> Self {
        let [x, y, height] = [x.into(), y.into(), f64::from(height)].map(|micros| micros / 1000.0);
        Self { x, y, height }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SiteStatus {
    pub(crate) state: String,
    pub(crate) pinned: bool,
    /// Null while the site is direct.
    reason: Option<String>,
    /// What was seen when it was diverted, with the figure.
    detail: Option<String>,
    /// Requests a second, over the whole pool.
    pub(crate) rate: f64,
    /// The release that the pool serves, once something has been published.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) release: Option<ContentHash>,
    /// The releases that a rollback can go back to, the latest first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) earlier_releases: Vec<ContentHash>,
    /// Missing if the site has no origin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) admission: Option<Admission>,
}

impl Status {
    pub(crate) fn of(me: &NodeId, member: &Member) -> Self {
        let roster = member.roster();
        let nodes = roster.nodes.iter().map(|(name, roles)| {
            let roles = roles.iter().map(|&role| role_name(role).to_owned()).collect();
            let up = member.is_up(name);
            let queue = if up { member.queue_length(name) } else { 0 };
            let load = match roster.handover.load(queue) {
                LoadClass::Light => "light",
                LoadClass::Normal => "normal",
                LoadClass::Heavy => "heavy",
            };
            let unfit = member.unfit_sites(name).filter(|_| up);
            let cannot_serve = unfit.map(|(site, why)| (site.clone(), why.to_string())).collect();
            let region = roster.regions.get(name).cloned().unwrap_or_default();
            let (load, place_ms) = (load.into(), member.coordinates().of(name).map(Position::from));
            (name.clone(), NodeStatus { up, roles, queue, load, cannot_serve, region, place_ms })
        });
        let sites = roster.sites.keys().map(|name| {
            let (state, reason, detail) = match member.site_state(name) {
                SiteState::Direct => ("direct", None, None),
                SiteState::Diverted(why) => ("diverted", Some(why.name.into()), why.detail),
            };
            let pinned = member.ledger().pin(name) != Pin::Auto;
            let rate = (member.request_rate(name) * 10.0).round() / 10.0;
            let (state, releases) = (state.into(), member.ledger().releases(name));
            let release = releases.map(|releases| releases.current);
            let earlier_releases = releases.map_or(Vec::new(), |it| it.earlier.clone());
            let ceiling = roster.origin_limits.get(name);
            let admission =
                ceiling.map(|&it| Admission::new(member.admission_status(name), it as u32));
            (
                name.clone(),
                SiteStatus {
                    state,
                    pinned,
                    reason,
                    detail,
                    rate,
                    release,
                    earlier_releases,
                    admission,
                },
            )
        });
        Self { node: me.clone(), nodes: nodes.collect(), sites: sites.collect() }
    }

    pub(crate) fn down(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|(_, node)| !node.up).map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn up(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|(_, node)| node.up).map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn is_up(&self, node: &NodeId) -> bool {
        self.nodes.get(node).is_some_and(|node| node.up)
    }

    /// The sites to ask the nodes about in detail. An older node says nothing about the others.
    pub(crate) fn busiest_sites(&self) -> Vec<SiteName> {
        let mut sites: Vec<_> = self.sites.iter().collect();
        sites.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate));
        sites.into_iter().take(DETAILED_SITES).map(|(name, _)| name.clone()).collect()
    }

    /// The nodes that have `role`, up or down.
    pub(crate) fn with(&self, role: Role) -> impl Iterator<Item = (&NodeId, &NodeStatus)> {
        self.nodes.iter().filter(move |(_, node)| node.roles.iter().any(|it| it == role_name(role)))
    }

    /// The proxies that could take the site's visitors now.
    pub(crate) fn proxies_for(&self, site: &SiteName) -> impl Iterator<Item = &NodeId> {
        let can_serve = |node: &NodeStatus| node.up && !node.cannot_serve.contains_key(site);
        self.with(Role::Proxy).filter(move |(_, node)| can_serve(node)).map(|(name, _)| name)
    }

    /// False for a pool that has no DNS node at all, since its names are served elsewhere.
    fn has_lost_its_name_servers(&self) -> bool {
        self.with(Role::Dns).map(|(_, node)| node.up).max() == Some(false)
    }
}

impl SiteStatus {
    fn is_diverted(&self) -> bool {
        self.state != "direct"
    }
}
