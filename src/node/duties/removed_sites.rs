//! Drops the pin and the diversion of a site that has left the pool, so that it would return as new.
//!
//! A site has left only when no live node has it any more. So one node with a wrong pool file
//! changes nothing, and neither do nodes that reload at different moments.

use std::time::Duration;

use floodway_overlay::Leftovers;
use futures_util::{StreamExt, stream};
use tokio::time::sleep;
use tracing::info;

use crate::control::{Command, Operator};
use crate::node::Pool;
use crate::status::Status;

/// Between looks at this node's own ledger, and between rounds of questions to the others.
const LOOK_PERIOD: Duration = Duration::from_millis(250);
const ASK_PERIOD: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 8;

/// Runs until the next reload.
pub(super) async fn run(pool: Pool) {
    loop {
        let Some(mut leftovers) = pool.leftovers() else {
            sleep(LOOK_PERIOD).await;
            continue;
        };
        ask_around(&pool, &mut leftovers).await;
        for site in pool.drop_leftovers(leftovers) {
            info!("no live node has {site} any more, so it is no longer pinned or diverted");
        }
        sleep(ASK_PERIOD).await;
    }
}

/// A node of any version lists its sites in its status.
async fn ask_around(pool: &Pool, leftovers: &mut Leftovers) {
    let Ok(operator) = &Operator::of(&pool.config()) else { return };
    let ask = |node| async move { operator.ask::<Status>(&node, &Command::Status).await };
    let asks: Vec<_> = leftovers.to_ask().cloned().map(ask).collect();
    let mut answers = stream::iter(asks).buffer_unordered(AT_ONCE);
    while !leftovers.is_empty()
        && let Some(Ok(status)) = answers.next().await
    {
        leftovers.handle_sites(&status.node, |site| status.sites.contains_key(site));
    }
}
