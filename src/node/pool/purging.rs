//! Purges: those that this node begins, and all that its cache must obey.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::Purge;
use tokio::sync::{oneshot, watch};
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tracing::{info, warn};

use super::{Pool, Serving};
use crate::control::Confirmation;

/// Purges that one node has under way. Many more could lap the ledger's ring, and empty caches.
pub(super) const MAX_PURGES: usize = 32;

const LOG_PAUSE: Duration = Duration::from_mins(1);

impl Pool {
    /// Ends when every live node has purged, or has had ten seconds to.
    pub(crate) async fn purge(&self, purge: Purge) -> Confirmation {
        let _turn = self.0.purge_turns.acquire().await;
        let (tell, told) = oneshot::channel();
        self.act(|core, now| core.purges.insert(core.member.purge(now, purge), tell));
        let unconfirmed = vec![self.0.me.clone()];
        told.await.unwrap_or(Confirmation { down: Vec::new(), unconfirmed })
    }

    /// Has the cache, if there is one, drop what is purged, for ever.
    pub(crate) async fn obey_purges(self, http: Option<Arc<dyn Serving>>) {
        let dropped = watch::Sender::new(0);
        tokio::select! {
            () = self.purge_as_due(http, &dropped) => {}
            () = log_sums(&dropped) => {}
        }
    }

    async fn purge_as_due(&self, http: Option<Arc<dyn Serving>>, dropped: &watch::Sender<usize>) {
        loop {
            let work = self.act(|core, _| core.member.take_purge_work());
            let http = http.clone();
            // Going through a large cache takes too long to do among the heartbeats.
            let purging = spawn_blocking(move || (http.map_or(0, |http| http.purge(&work)), work));
            let Ok((copies, work)) = purging.await else { return };
            if work.everything && copies > 0 {
                warn!("emptied the cache, having missed purges that are no longer on record");
            } else {
                dropped.send_modify(|sum| *sum += copies);
            }
            self.act(|core, now| core.member.handle_purged(now, work));
            self.0.feeds.purge_due.notified().await;
        }
    }
}

/// A site may send a `PURGE` for every page that it changes, and so a line covers many.
async fn log_sums(dropped: &watch::Sender<usize>) {
    while dropped.subscribe().wait_for(|sum| *sum > 0).await.is_ok() {
        info!("purged {} copies", dropped.send_replace(0));
        sleep(LOG_PAUSE).await;
    }
}
