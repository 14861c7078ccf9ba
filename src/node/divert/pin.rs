//! A node's side of `floodway pin`.

use std::time::Duration;

use anyhow::{Result, ensure};
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::Record;
use floodway_overlay::protocol::divert::Pin;

use crate::node::pool::Pool;

/// How long the command waits for a record to reach the disk.
const DISK_TIMEOUT: Duration = Duration::from_secs(10);

/// Writes the pin to the ledger, which sends it to the other nodes.
pub(crate) async fn set(pool: &Pool, site: SiteName, pin: Pin) -> Result<Record> {
    ensure!(pool.config().sites.contains_key(&site), "its pool file has no such site");
    Ok(pool.ask(move |driver, now| driver.member.set_pin(now, site, pin)).await)
}

/// Returns once this node obeys `record`, and would still do so after a power cut.
pub(crate) async fn store(pool: &Pool, record: Record) -> Result<()> {
    let copy = record.clone();
    let is_current = pool.ask(move |driver, now| {
        driver.member.handle_record(now, copy.clone());
        driver.member.ledger().records().any(|held| *held == copy)
    });
    ensure!(is_current.await, "it has heard of a later one; run the command again to replace that");
    let is_stored = pool.feeds().until_stored(DISK_TIMEOUT, |stored| *stored == record).await;
    ensure!(is_stored, "it obeys, but cannot write to its `state_dir`; see its log");
    Ok(())
}
