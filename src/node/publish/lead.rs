//! The switches that this node leads: to a new release, to an earlier one, or to refreshed copies.

use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result};
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::publish::{ContentChange, ReleaseMode, SwitchId, SwitchReport};
use tokio::sync::oneshot;

use crate::node::pool::Pool;

/// Dropping this future cancels the switch, unless its time has been announced.
pub(crate) async fn switch(pool: &Pool, change: ContentChange) -> Result<SwitchReport> {
    let (report, reported) = oneshot::channel();
    let guard = CancelOnDrop { pool, id: Arc::default() };
    let id = guard.id.clone();
    pool.tell(move |driver, now| {
        let id = *id.get_or_init(|| driver.member.begin_switch(now, change));
        driver.switches.insert(id, report);
    });
    Ok(reported.await??)
}

/// Also returns the release that the site has gone back to.
pub(crate) async fn roll_back(pool: &Pool, site: SiteName) -> Result<(ContentHash, SwitchReport)> {
    let releases =
        pool.snapshot().releases(&site).cloned().context("nothing has been published")?;
    let only = "there is no earlier release; `floodway unpublish` withdraws this one";
    let release = *releases.earlier.first().context(only)?;
    let change = ContentChange::Release { site, release, mode: ReleaseMode::Rollback };
    Ok((release, switch(pool, change).await?))
}

struct CancelOnDrop<'a> {
    pool: &'a Pool,
    /// Set by the driver when it begins the switch.
    id: Arc<OnceLock<SwitchId>>,
}

impl Drop for CancelOnDrop<'_> {
    fn drop(&mut self) {
        let id = self.id.clone();
        self.pool.tell(move |driver, now| {
            if let Some(&id) = id.get() {
                driver.member.cancel_switch(now, id);
            }
        });
    }
}
