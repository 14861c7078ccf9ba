//! Purges: those that this node begins, and those that its cache must carry out.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::protocol::purge::Purge;
use floodway_proxies::purge::Purger;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{info, warn};

use super::pool::Pool;
use crate::control::Confirmation;

/// Purges that one node has under way. The ledger keeps only a node's latest purges, and a node
/// that misses one has to drop that site's copies.
const MAX_PURGES: usize = 32;

const LOG_PAUSE: Duration = Duration::from_mins(1);

/// Begins purges of the whole pool. Cheap to clone.
#[derive(Clone)]
pub(super) struct Purges {
    pool: Pool,
    permits: Arc<Semaphore>,
}

impl Purges {
    pub(super) fn new(pool: Pool) -> Self {
        Self { pool, permits: Semaphore::new(MAX_PURGES).into() }
    }

    /// Returns when every live node has purged, or after ten seconds.
    pub(super) async fn purge(&self, purge: Purge) -> Confirmation {
        let _permit = self.permits.acquire().await;
        let (confirm, confirmed) = oneshot::channel();
        self.pool.tell(|driver, now| {
            driver.purges.insert(driver.member.purge(now, purge), confirm);
        });
        let unconfirmed = vec![self.pool.me().clone()];
        confirmed.await.unwrap_or(Confirmation { down: Vec::new(), unconfirmed })
    }
}

/// Drops what is purged from the cache, if there is one. Runs for ever.
pub(super) async fn carry_out(pool: Pool, cache: Option<Arc<Purger>>) {
    let dropped = watch::Sender::new(0);
    tokio::select! {
        () = purge_when_due(&pool, cache, &dropped) => {}
        () = log_sums(&dropped) => {}
    }
}

async fn purge_when_due(pool: &Pool, cache: Option<Arc<Purger>>, dropped: &watch::Sender<usize>) {
    if let Some(mark) = cache.as_ref().and_then(|cache| cache.stored_mark()) {
        pool.tell(move |driver, now| driver.member.resume_purges(now, &mark));
    }
    loop {
        let work = pool.ask(|driver, _| driver.member.take_purge_work()).await;
        let purger = cache.clone();
        // Going through a large cache would hold up a worker for too long.
        let purging = spawn_blocking(move || (purger.map_or(0, |it| it.apply(&work)), work));
        let Ok((copies, work)) = purging.await else { return };
        if let Some(cache) = &cache {
            cache.commit(&work).await;
        }
        for site in work.missed.iter().filter(|_| copies > 0) {
            warn!(
                "{site}: purged the whole site, having missed purges that are no longer on record"
            );
        }
        if work.everything && copies > 0 {
            warn!("emptied the cache, having missed purges that are no longer on record");
        } else {
            dropped.send_modify(|sum| *sum += copies);
        }
        pool.tell(|driver, now| driver.member.handle_purged(now, work));
        pool.feeds().purge_due.notified().await;
    }
}

/// A site may send a `PURGE` for every page that it changes, so one line sums up many.
async fn log_sums(dropped: &watch::Sender<usize>) {
    while dropped.subscribe().wait_for(|sum| *sum > 0).await.is_ok() {
        info!("purged {} copies", dropped.send_replace(0));
        sleep(LOG_PAUSE).await;
    }
}
