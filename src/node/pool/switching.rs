//! Switches of content: those that this node leads, and its part in those of others.

use std::time::Duration;

use anyhow::{Context, Result};
use floodway_overlay::{
    Change, ContentHash, Cue, Fact, Manner, NodeId, Record, Releases, SiteName, SwitchId, Switched,
    Time, Version,
};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::Pool;

/// A node whose ledger cannot be written has switched all the same, and says so after this.
const DISK_PATIENCE: Duration = Duration::from_secs(3);

impl Pool {
    /// Dropping this calls the switch off, unless its time has been announced.
    pub(crate) async fn switch(&self, change: Change) -> Result<Switched> {
        let (tell, told) = oneshot::channel();
        let id = self.act(|core, now| {
            let id = core.member.switch(now, change);
            core.switches.insert(id, tell);
            id
        });
        let _leading = Leading(self, id);
        Ok(told.await??)
    }

    /// Also gives the release that it has gone back to.
    pub(crate) async fn roll_back(&self, site: SiteName) -> Result<(ContentHash, Switched)> {
        let releases = self.releases(&site).context("nothing has been published")?;
        let only = "there is no earlier release; `floodway unpublish` withdraws this one";
        let release = *releases.earlier.first().context(only)?;
        Ok((
            release,
            self.switch(Change::Release { site, release, manner: Manner::Rollback }).await?,
        ))
    }

    /// There is one reader, and any before it hears no more.
    pub(crate) fn take_cues(&self) -> mpsc::UnboundedReceiver<Cue> {
        std::mem::replace(&mut self.0.core.lock().unread_cues, mpsc::unbounded_channel().1)
    }

    pub(crate) fn prepared(&self, id: SwitchId, outcome: Result<(), String>) {
        self.act(|core, now| core.member.handle_prepared(now, id, outcome));
    }

    pub(crate) fn switched(&self, id: SwitchId) {
        self.act(|core, now| core.member.handle_switched(now, id));
    }

    /// Ends when a restart would find this record of the site's releases, or a later one.
    pub(crate) async fn until_stored(&self, site: &SiteName, version: &Version) {
        let will_do = |record: &Record| {
            matches!(&record.fact, Fact::Releases { site: its, .. } if its == site)
                && record.version >= *version
        };
        let mut stored = self.0.feeds.stored.subscribe();
        let _ = timeout(DISK_PATIENCE, stored.wait_for(|all| all.iter().any(will_do))).await;
    }

    pub(crate) fn releases(&self, site: &SiteName) -> Option<Releases> {
        self.0.core.lock().member.releases(site).cloned()
    }

    pub(crate) fn lacking(&self, site: &SiteName) -> Option<ContentHash> {
        self.0.core.lock().member.lacking(site)
    }

    pub(crate) fn obtained(&self, site: &SiteName, release: ContentHash) {
        self.act(|core, now| core.member.handle_obtained(now, site, release));
    }

    /// Those that are up.
    pub(crate) fn other_servers(&self, site: &SiteName) -> Vec<NodeId> {
        let member = &self.0.core.lock().member;
        let others = member.roster().nodes.keys().filter(|&node| node != self.me());
        others
            .filter(|node| member.is_up(node) && member.roster().serves(node, site))
            .cloned()
            .collect()
    }

    pub(crate) fn is_up(&self, node: &NodeId) -> bool {
        self.0.core.lock().member.is_up(node)
    }

    /// Ends once `node` is down.
    pub(crate) async fn down(&self, node: &NodeId) {
        let mut changes = self.0.feeds.proxies.subscribe();
        while self.is_up(node) {
            // It cannot fail, since `self` holds the sender.
            let _ = changes.changed().await;
        }
    }

    pub(crate) fn instant(&self, time: Time) -> Instant {
        self.0.started + (time - Time::START)
    }
}

struct Leading<'a>(&'a Pool, SwitchId);

impl Drop for Leading<'_> {
    fn drop(&mut self) {
        self.0.act(|core, now| core.member.call_off(now, self.1));
    }
}
