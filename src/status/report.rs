//! What one node tells whoever is putting a status together.
//!
//! It travels as JSON, and what an older node leaves out takes its default.

use std::collections::{BTreeMap, BTreeSet};

use floodway_overlay::{LeftOut, NodeId, SiteName};
use serde::{Deserialize, Serialize};

use super::validity::Validity;
use crate::node::history::{Counts, Diversion};

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Account {
    pub(crate) machine: Machine,
    pub(crate) has_refused_reload: bool,
    pub(crate) sites: BTreeMap<SiteName, SiteAccount>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Machine {
    pub(crate) version: String,
    /// Seconds.
    pub(crate) uptime: f64,
    /// Visitors' requests and bytes a second, over all sites.
    pub(crate) rate: f64,
    pub(crate) sending: f64,
    /// Bytes used and allowed, for each tier that the node has.
    pub(crate) memory: Option<[u64; 2]>,
    pub(crate) disk: Option<[u64; 2]>,
}

/// Rows have an entry for each [`STEP`], the newest first.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SiteAccount {
    /// The whole pool's requests a second, and its diversions, as this node has heard of them.
    pub(crate) rates: Vec<f64>,
    pub(crate) diversions: Vec<Diversion>,
    /// The rest is this node's own part.
    pub(crate) origin_requests: Vec<u64>,
    pub(crate) minute: Counts,
    /// Over [`RECENT`]. An older node does not say.
    pub(crate) recent: Option<Counts>,
    pub(crate) hottest: Vec<Asked>,
    pub(crate) probe_fault: Option<String>,
    /// The access log that it should follow and cannot, with the reason.
    pub(crate) unreadable_log: Option<String>,
    /// Of the certificate that it shows, if it serves the site over HTTPS.
    pub(crate) validity: Option<Validity>,
    /// The names that the authority has refused for the pool's certificate, as this node has heard.
    pub(crate) refused_names: LeftOut,
    /// Why the pool's last order for a certificate failed, if it still needs one.
    pub(crate) order_failure: Option<String>,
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
    /// With none, it gives the site's own address.
    pub(crate) proxies: Vec<NodeId>,
    /// Whether that address accepts connections, if the name server has had cause to try.
    pub(crate) direct_accepts: Option<bool>,
}

/// A URL's requests in the last minute.
#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Asked {
    pub(crate) target: String,
    pub(crate) is_bypassed: bool,
    pub(crate) requests: u64,
}
