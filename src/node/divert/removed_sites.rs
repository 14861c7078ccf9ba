//! Drops the pin and the diversion of a site that has left the pool, so that it would return as new.
//!
//! A site has left only when no live node has it any more. So one node with a wrong pool file
//! changes nothing, and neither do nodes that reload at different moments.

use std::time::Duration;

use floodway_overlay::divert::OrphanedRecords;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tracing::info;

use crate::control::{Command, Operator};
use crate::node::pool::Pool;
use crate::status::Status;

/// How often this node's own ledger is checked, and how often the other nodes are asked.
const CHECK_PERIOD: Duration = Duration::from_millis(250);
const ASK_PERIOD: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 8;

/// Runs until the next reload.
pub(crate) async fn run(pool: Pool) {
    loop {
        let orphans = pool.ask(|driver, _| driver.member.orphaned_records()).await;
        let Some(mut orphans) = orphans else {
            sleep(CHECK_PERIOD).await;
            continue;
        };
        ask_other_nodes(&pool, &mut orphans).await;
        let dropped = pool.ask(|driver, now| driver.member.drop_orphaned_records(now, orphans));
        for site in dropped.await {
            info!("no live node has {site} any more, so it is no longer pinned or diverted");
        }
        sleep(ASK_PERIOD).await;
    }
}

/// A node of any version lists its sites in its status.
async fn ask_other_nodes(pool: &Pool, orphans: &mut OrphanedRecords) {
    let Ok(operator) = &Operator::of(&pool.config()) else { return };
    let ask = |node| async move { operator.ask::<Status>(&node, &Command::Status).await };
    let asks: Vec<_> = orphans.to_ask().cloned().map(ask).collect();
    let mut answers = stream::iter(asks).buffer_unordered(AT_ONCE);
    while !orphans.is_empty()
        && let Some(Ok(status)) = answers.next().await
    {
        orphans.handle_sites(&status.node, |site| status.sites.contains_key(site));
    }
}
