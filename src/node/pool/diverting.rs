//! What monitors, DNS nodes and operators tell the pool about where visitors should go.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Result, ensure};
use floodway_overlay::{
    Answer, Door, NodeId, Pin, Record, Role, SiteName, SiteState, Traffic, Vitals,
};
use tokio::time::timeout;

use super::Pool;
use crate::node::history::{Chronicle, Glance};

/// How long a command waits for a record to reach the disk.
const DISK_PATIENCE: Duration = Duration::from_secs(10);

impl Pool {
    pub(crate) fn state(&self, site: &SiteName) -> SiteState {
        self.0.core.lock().member.state(site)
    }

    pub(crate) fn rate(&self, site: &SiteName) -> f64 {
        self.0.core.lock().member.rate(site)
    }

    pub(crate) fn pin_of(&self, site: &SiteName) -> Pin {
        self.0.core.lock().member.pin_of(site)
    }

    pub(crate) fn sees_as_up(&self, node: &NodeId) -> bool {
        self.0.core.lock().member.is_up(node)
    }

    /// Where this node sends the site's visitors, if it is a name server.
    pub(crate) fn dns_answer(&self, site: &SiteName) -> Option<Answer> {
        self.config().nodes[&self.0.me].has(Role::Dns).then(|| {
            let answers = self.0.feeds.answers.borrow();
            answers.get(site).map_or(Answer::Direct, |(answer, _)| answer.clone())
        })
    }

    pub(crate) fn release_waits_for(&self, site: &SiteName) -> Vec<String> {
        self.0.core.lock().member.release_waits_for(self.now(), site)
    }

    pub(crate) fn publish_waits_for(&self, site: &SiteName) -> BTreeSet<NodeId> {
        self.0.core.lock().member.publish_waits_for(site)
    }

    pub(crate) fn monitors(&self, site: &SiteName) -> bool {
        self.config().sites.get(site).is_some_and(|site| site.is_monitored_by(&self.0.me))
    }

    pub(crate) fn chronicle(&self) -> &Chronicle {
        &self.0.chronicle
    }

    pub(crate) fn glance(&self) -> Vec<Glance> {
        let (config, core) = (self.config(), self.0.core.lock());
        let glance = |site: &SiteName| Glance {
            site: site.clone(),
            state: core.member.state(site),
            rate: core.member.rate(site),
        };
        config.sites.keys().map(glance).collect()
    }

    /// Counts visitors that a watched log has shown.
    pub(crate) fn add_logged(&self, site: &SiteName, more: Traffic) {
        *self.0.logged.lock().entry(site.clone()).or_default() += more;
    }

    pub(crate) fn add_vitals(&self, site: &SiteName, vitals: Vitals) {
        self.act(|core, now| core.member.handle_vitals(now, site, vitals));
    }

    pub(crate) fn origin_probed(&self, site: &SiteName, fault: Option<String>) {
        self.act(|core, now| core.member.handle_origin_probe(now, site, fault));
    }

    pub(crate) fn direct_is_silent(&self, site: &SiteName) {
        self.act(|core, now| core.member.handle_failed_probe(now, site));
    }

    /// The live proxies whose public ports this node should try.
    pub(crate) fn to_knock_at(&self) -> Vec<NodeId> {
        self.0.core.lock().member.to_knock_at()
    }

    pub(crate) fn knocked(&self, proxy: &NodeId, door: Door, accepted: bool) {
        self.act(|core, _| core.member.knocked(proxy, door, accepted));
    }

    pub(crate) fn pin(&self, site: SiteName, pin: Pin) -> Result<Record> {
        ensure!(self.config().sites.contains_key(&site), "its pool file has no such site");
        Ok(self.act(|core, now| core.member.pin(now, site, pin)))
    }

    /// Ends once this node obeys `record`, and would still do so after a power cut.
    pub(crate) async fn keep(&self, record: Record) -> Result<()> {
        let holds = self.act(|core, now| {
            core.member.handle_record(now, record.clone());
            core.member.records().contains(&record)
        });
        ensure!(holds, "it has heard of a later one; run the command again to replace that");
        let mut stored = self.0.feeds.stored.subscribe();
        let is_stored = timeout(DISK_PATIENCE, stored.wait_for(|all| all.contains(&record))).await;
        ensure!(is_stored.is_ok(), "it obeys, but cannot write to its `state_dir`; see its log");
        Ok(())
    }
}
