//! The settings of a proxy: its node's resources, and the sites that it serves.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::PathBuf;
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_http::policy::glob::Glob;
use floodway_http::policy::settings::CacheSettings;
use floodway_http::tls::Certificate;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::placement::DemandThresholds;
use floodway_overlay::protocol::purge::PurgeMode;
use floodway_overlay::waiting_room::TokenKeys;
use ipnet::IpNet;

use crate::pages::Pages;

/// The path of a staff link. Its query is a token.
pub const STAFF_PATH: &str = "/.floodway/staff";

#[derive(Clone, Debug)]
pub struct Settings {
    pub node: NodeId,
    pub https_port: u16,
    /// Every node of the pool file, since each site also answers as `<node>.<site>`.
    pub nodes: BTreeMap<NodeId, Vec<IpAddr>>,
    /// The most bytes a second that go to visitors.
    pub uplink: Option<u64>,
    /// Whether the node has a number of `slots`. The queue knows how many.
    pub limits_slots: bool,
    /// Bytes of memory for copies.
    pub memory: u64,
    pub disk: Option<Disk>,
    pub access_log: Option<AccessLog>,
    /// The thresholds of `replication: demand`. With `None` a proxy keeps every copy that it fills.
    pub demand: Option<DemandThresholds>,
    pub sites: Vec<SiteSettings>,
    /// What signs the cookie of each of the `sites`.
    pub token_keys: BTreeMap<SiteName, TokenKeys>,
}

/// Where large bodies are kept, and the copies that outlast a restart. Only the cache uses the folder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Disk {
    pub folder: PathBuf,
    /// `None` takes 20 GiB, or half the free space if that is less.
    pub bytes: Option<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AccessLog {
    pub path: PathBuf,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Combined,
    Json,
}

#[derive(Clone, Debug)]
pub struct SiteSettings {
    pub name: SiteName,
    pub aliases: Vec<SiteName>,
    /// `None` for a site that is only published.
    pub origin: Option<Origin>,
    /// The node in front of the origin. Other nodes reach the origin only through it.
    pub shield: Option<NodeId>,
    pub origin_limit: OriginLimit,
    pub cache: CacheSettings,
    pub handover: HandoverPolicy,
    pub tls: Option<SiteTls>,
    /// What `PURGE` does.
    pub purge: PurgeMode,
    /// Who may send `PURGE`.
    pub purge_from: Vec<IpNet>,
    /// How long an unused pass lasts. `None` if the waiting room is off.
    pub waiting_room: Option<Duration>,
    pub staff_from: Vec<IpNet>,
    pub pages: Pages,
}

impl SiteSettings {
    pub fn certificate(&self) -> Option<&Certificate> {
        self.tls.as_ref()?.certificate.as_ref()
    }
}

/// Which large responses may be handed to another proxy.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum HandoverPolicy {
    /// Those that a redirect is known not to break.
    Auto,
    Paths(Vec<Glob>),
}

#[derive(Clone, Debug)]
pub struct SiteTls {
    /// `None` until one has been issued.
    pub certificate: Option<Certificate>,
    /// Whether plain HTTP is redirected to HTTPS.
    pub redirect: bool,
}

/// How much the whole pool may ask of an origin at once.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OriginLimit {
    pub in_flight: usize,
    /// Whether the limit may fall below `in_flight`.
    pub is_adaptive: bool,
    pub queue: usize,
    /// How long a request may queue.
    pub wait: Duration,
    /// How long the origin has to begin its response.
    pub timeout: Duration,
}

impl Default for OriginLimit {
    fn default() -> Self {
        let (wait, timeout) = (Duration::from_secs(10), Duration::from_secs(30));
        Self { in_flight: 32, is_adaptive: true, queue: 1024, wait, timeout }
    }
}
