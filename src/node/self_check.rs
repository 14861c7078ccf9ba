//! A node's side of `doctor`: what only the node can know.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_overlay::names::{NodeId, SiteName};
use jiff::Timestamp;
use rustix::fs::{Access, access};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use crate::config::{Config, Monitor};
use crate::probe;

/// Leaves room in a reply's frame, even if JSON has to escape every character.
const LONGEST_POOL_FILE: usize = 384 << 10;
const ORIGIN_TIME: Duration = Duration::from_secs(8);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct SelfCheck {
    pub(crate) version: String,
    /// Milliseconds since 1970.
    pub(crate) clock: i64,
    /// The text that the node runs from, which may differ from the file on its disk.
    pub(crate) pool_file: Option<String>,
    /// On a DNS node, the zones that must be delegated to the pool.
    pub(crate) zones: Vec<String>,
    /// On a DNS node, the serial of each zone file.
    pub(crate) serials: BTreeMap<String, u32>,
    /// The access logs that the node cannot read, each with the reason.
    pub(crate) unreadable_logs: Vec<String>,
}

impl SelfCheck {
    pub(crate) fn of(config: &Config, me: &NodeId) -> Self {
        let delegations = config.catalog.iter().flat_map(|catalog| catalog.delegations());
        let unreadable = config.monitored_by(me).filter_map(|(_, it, _)| unreadable_log(it));
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            pool_file: (config.text.len() <= LONGEST_POOL_FILE).then(|| config.text.to_string()),
            zones: delegations.map(|delegation| delegation.zone.to_ascii()).collect(),
            serials: config.catalog.iter().flat_map(|catalog| catalog.files()).collect(),
            unreadable_logs: unreadable.collect(),
            clock: Timestamp::now().as_millisecond(),
        }
    }
}

/// The log that a monitor watches and the reason, if this process cannot read it.
pub(crate) fn unreadable_log(monitor: &Monitor) -> Option<String> {
    let log = monitor.access_log.as_ref()?;
    Some(format!("{}: {}", log.display(), access(log, Access::READ_OK).err()?))
}

/// Probes a site's origin, past the cache. Returns what went wrong, if anything did.
pub(crate) async fn probe_origin(config: &Config, name: &SiteName) -> Result<Option<String>> {
    let known = config.sites.get(name).zip(config.origin_of(name));
    let (site, origin) = known.context("its pool file does not send it to that origin")?;
    let target = site.monitor.as_ref().map_or("/", |monitor| &monitor.probe);
    Ok(match timeout(ORIGIN_TIME, probe::ask(origin, name, target, site.https)).await {
        Ok(outcome) => outcome.err(),
        Err(_) => Some(format!("no answer in {} s", ORIGIN_TIME.as_secs())),
    })
}
