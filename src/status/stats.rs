//! The figures that one node gives to whoever is showing the pool's status.
//!
//! They are sent as JSON. A field that an older node leaves out gets its default.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::AddAssign;
use std::time::Duration;

use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::acme::RejectedNames;
use serde::{Deserialize, Serialize};

use super::mirror::MirrorStats;
use super::validity::Validity;

/// The length of one step in a timeline.
pub(crate) const STEP: Duration = Duration::from_secs(2);
/// The two spans over which requests are counted.
pub(crate) const RECENT: Duration = Duration::from_secs(10);
pub(crate) const MINUTE: Duration = Duration::from_mins(1);

/// The figures of each node that has given them.
pub(crate) type PoolStats = BTreeMap<NodeId, NodeStats>;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeStats {
    pub(crate) machine: MachineStats,
    pub(crate) has_refused_reload: bool,
    pub(crate) sites: BTreeMap<SiteName, SiteStats>,
    /// From a store node.
    pub(crate) store: Option<StoreStats>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct StoreStats {
    /// The bytes of shards that its disk would still take, if the file system says.
    pub(crate) room: Option<u64>,
    pub(crate) is_full: bool,
    /// Why the disk cannot be used, if not for lack of room.
    pub(crate) disk_fault: Option<String>,
    /// Why its scrub last failed to rebuild a shard.
    pub(crate) repair_fault: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct MachineStats {
    pub(crate) version: String,
    /// Seconds.
    pub(crate) uptime: f64,
    /// Visitors' requests and bytes a second, over all sites.
    pub(crate) rate: f64,
    pub(crate) sending: f64,
    /// Bytes used and allowed, for each tier that the node has.
    pub(crate) memory: Option<[u64; 2]>,
    pub(crate) disk: Option<[u64; 2]>,
    /// Why the cache's last write to disk failed.
    pub(crate) disk_fault: Option<String>,
}

/// `rates` and `origin_requests` have an entry for each [`STEP`], the newest first.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SiteStats {
    /// The whole pool's requests a second, and its diversions, as this node has heard of them.
    pub(crate) rates: Vec<f64>,
    pub(crate) diversions: Vec<Diversion>,
    /// This and the following fields are about this node alone.
    pub(crate) origin_requests: Vec<u64>,
    pub(crate) minute: Counts,
    /// Over [`RECENT`]. An older node does not send it.
    pub(crate) recent: Option<Counts>,
    pub(crate) hottest: Vec<UrlCount>,
    /// The seconds that the origin has taken for this node in the last minute, and the dearest causes.
    pub(crate) origin_seconds: f64,
    pub(crate) costs: Vec<Cost>,
    pub(crate) probe_fault: Option<String>,
    /// The path of an access log that the node cannot follow, and the reason.
    pub(crate) unreadable_log: Option<String>,
    /// The state of its certificate, if the node serves the site over HTTPS.
    pub(crate) validity: Option<Validity>,
    /// The names that the authority has refused for the pool's certificate, as this node has heard.
    pub(crate) refused_names: RejectedNames,
    /// Why the pool's last order for a certificate failed, if it still needs one.
    pub(crate) order_failure: Option<String>,
    /// From a node that keeps the site's mirror.
    pub(crate) mirror: Option<MirrorStats>,
    /// From a name server.
    pub(crate) dns: Option<DnsAnswer>,
    /// From the monitor of a diverted site.
    pub(crate) release_waits_for: Vec<String>,
    /// From the node that is publishing a release.
    pub(crate) publish_waits_for: BTreeSet<NodeId>,
}

/// Where a name server sends a site's visitors.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct DnsAnswer {
    /// If this is empty, DNS gives the site's own address.
    pub(crate) proxies: Vec<NodeId>,
    /// Whether that address accepts connections, if the name server has tried it.
    pub(crate) direct_accepts: Option<bool>,
}

/// A URL's requests in the last minute.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct UrlCount {
    pub(crate) target: String,
    pub(crate) is_bypassed: bool,
    pub(crate) requests: u64,
}

/// The origin's time for one cause.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Cost {
    pub(crate) detail: String,
    pub(crate) name: String,
    pub(crate) seconds: f64,
    pub(crate) requests: u64,
    /// The origin has been seen to set a cookie of this name.
    #[serde(default)]
    pub(crate) is_issued: bool,
}

/// What one node did for a site.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Counts {
    /// Visitors' requests that came, and those that were answered or given up.
    pub(crate) arrived: u64,
    pub(crate) requests: u64,
    /// The answers that were a 5xx or cut short, and the node's other refusals.
    pub(crate) failed: u64,
    pub(crate) refused: u64,
    /// The requests that got 429, or whose visitor gave up.
    pub(crate) unserved: u64,
    /// Requests to the origin, and those of them that got a 5xx or no answer.
    pub(crate) origin: u64,
    pub(crate) origin_failed: u64,
    pub(crate) bytes: u64,
}

impl Counts {
    /// The share of visitors' requests that were served, and not by the origin.
    pub(crate) fn kept(self) -> Option<f64> {
        let served = [self.failed, self.refused, self.unserved]
            .into_iter()
            .fold(self.requests, u64::saturating_sub);
        let kept = served.saturating_sub(self.origin.saturating_sub(self.origin_failed));
        (self.requests > 0).then(|| kept as f64 / self.requests as f64)
    }

    /// Replaces these totals by newer ones, and returns the difference.
    pub(crate) fn advance_to(&mut self, totals: Self) -> Self {
        totals.combine(std::mem::replace(self, totals), u64::saturating_sub)
    }

    fn combine(self, other: Self, with: fn(u64, u64) -> u64) -> Self {
        Self {
            arrived: with(self.arrived, other.arrived),
            requests: with(self.requests, other.requests),
            failed: with(self.failed, other.failed),
            refused: with(self.refused, other.refused),
            unserved: with(self.unserved, other.unserved),
            origin: with(self.origin, other.origin),
            origin_failed: with(self.origin_failed, other.origin_failed),
            bytes: with(self.bytes, other.bytes),
        }
    }
}

impl AddAssign for Counts {
    fn add_assign(&mut self, more: Self) {
        *self = self.combine(more, u64::saturating_add);
    }
}

/// Times are in seconds before now, so that the nodes' clocks need not agree.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Diversion {
    pub(crate) reason: String,
    pub(crate) detail: Option<String>,
    pub(crate) began: f64,
    /// It was under way when the node started, so it really began before `began`.
    pub(crate) is_older: bool,
    pub(crate) ended: Option<f64>,
    /// The most requests a second that the pool got meanwhile.
    pub(crate) peak: f64,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_request_that_was_served_counts_as_kept_from_the_origin() {
        let kept = |failed, refused, origin, origin_failed| {
            Counts { requests: 100, failed, refused, origin, origin_failed, ..Counts::default() }
                .kept()
        };
        assert_eq!(kept(0, 0, 10, 0), Some(0.9));
        assert_eq!(kept(90, 0, 10, 0), Some(0.0), "the queue for the origin is full");
        assert_eq!(kept(100, 0, 1, 1), Some(0.0), "all shared one failed fill");
        assert_eq!(kept(20, 5, 20, 20), Some(0.75), "stale copies serve most");
        assert_eq!(Counts { requests: 4, unserved: 3, ..Counts::default() }.kept(), Some(0.25));
        assert_eq!(Counts::default().kept(), None);
    }
}
