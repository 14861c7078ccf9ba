//! What one node tells whoever is putting a status together.
//!
//! It travels as JSON, and what an older node leaves out takes its default.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::{Answer, LeftOut, NodeId, SiteName};
use floodway_proxies::{Favourite, Proxy};
use jiff::Timestamp;
use rustix::fs::{Access, access};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;

use super::{Counts, Diversion, MINUTE, RECENT, STEP, Validity, seconds};
use crate::config::Monitor;
use crate::node::Pool;

/// More than are shown, since the nodes' lists differ at their ends.
const URLS: usize = 16;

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

impl Account {
    /// It tells how every site fares now, and the past and the hottest URLs of those `in_detail`.
    pub(crate) fn of(pool: &Pool, proxy: Option<&Proxy>, in_detail: &[SiteName]) -> Self {
        let config = pool.config();
        let sites = config.sites.keys().filter_map(|site| {
            Some((site.clone(), SiteAccount::of(pool, proxy, site, in_detail.contains(site))?))
        });
        Self {
            machine: Machine::of(pool, proxy),
            has_refused_reload: pool.chronicle().has_refused_reload.load(Relaxed),
            sites: sites.collect(),
        }
    }
}

impl Machine {
    fn of(pool: &Pool, proxy: Option<&Proxy>) -> Self {
        let (chronicle, mut step) = (pool.chronicle(), Counts::default());
        chronicle.stories.lock().values().for_each(|story| step += story.counts_within(STEP));
        let [memory, disk] = proxy.map(Proxy::fullness).unwrap_or_default();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: seconds(chronicle.started.elapsed()),
            rate: step.requests as f64 / STEP.as_secs_f64(),
            sending: step.bytes as f64 / STEP.as_secs_f64(),
            memory,
            disk,
        }
    }
}

impl SiteAccount {
    fn of(pool: &Pool, proxy: Option<&Proxy>, site: &SiteName, in_detail: bool) -> Option<Self> {
        let mut account = Self { recent: Some(Counts::default()), ..Self::default() };
        if let Some(story) = pool.chronicle().stories.lock().get(site) {
            account.minute = story.counts_within(MINUTE);
            account.recent = Some(story.counts_within(RECENT));
            if in_detail {
                account.rates = story.rates();
                account.diversions = story.diversions(Instant::now());
                account.origin_requests = story.origin_requests();
            }
        }
        let findings = pool.chronicle().findings(site);
        if in_detail {
            let served = proxy.map(|proxy| proxy.favourites(site, URLS)).unwrap_or_default();
            account.hottest =
                served.into_iter().chain(findings.popular.top(URLS)).map(Asked::from).collect();
        }
        account.probe_fault = findings.probe_fault().filter(|_| pool.monitors(site));

        let config = pool.config();
        let settings = config.sites.get(site)?;
        let monitor = settings.monitor.as_ref().filter(|_| pool.monitors(site));
        let useless_log = || {
            let (log, fault) = (monitor?.access_log.as_ref()?, (*findings.log_fault.lock())?);
            Some(format!("{}: {fault}", log.display()))
        };
        account.unreadable_log = monitor.and_then(unreadable_log).or_else(useless_log);
        let is_secured = settings.https && config.serves(pool.me(), site);
        account.validity = proxy.filter(|_| is_secured).map(|proxy| {
            proxy
                .certificate(site)
                .map_or(Validity::Missing, |shown| Validity::of(shown.life(), Timestamp::now()))
        });
        let issued = settings.acme.as_ref().and_then(|_| pool.certificate(site));
        account.refused_names = issued.map(|issued| issued.left_out.clone()).unwrap_or_default();
        account.order_failure = pool.order_failure(site);
        account.dns = pool.dns_answer(site).map(|answer| match answer {
            Answer::Direct => {
                DnsAnswer { proxies: Vec::new(), direct_accepts: findings.direct_accepts() }
            }
            Answer::Proxies(proxies) => DnsAnswer { proxies, direct_accepts: None },
        });
        account.release_waits_for = pool.release_waits_for(site);
        account.publish_waits_for = pool.publish_waits_for(site);
        Some(account)
    }
}

/// The log that a monitor watches and the reason, if this process cannot read it.
pub(crate) fn unreadable_log(monitor: &Monitor) -> Option<String> {
    let log = monitor.access_log.as_ref()?;
    Some(format!("{}: {}", log.display(), access(log, Access::READ_OK).err()?))
}

impl From<Favourite> for Asked {
    fn from(Favourite { target, is_bypassed, requests }: Favourite) -> Self {
        Self { target, is_bypassed, requests }
    }
}
