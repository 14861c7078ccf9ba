//! Purges: those that this node begins, and all that its cache must obey.

use std::sync::Arc;

use floodway_overlay::Purge;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::{Pool, Serving};
use crate::command::Confirmation;

/// Purges that one node has under way. Many more could lap the ledger's ring, and empty caches.
pub(super) const MAX_PURGES: usize = 32;

impl Pool {
    /// Ends when every live node has purged, or has had ten seconds to.
    pub(crate) async fn purge(&self, purge: Purge) -> Confirmation {
        let _turn = self.0.purge_turns.acquire().await;
        let (tell, told) = oneshot::channel();
        self.act(|core, now| core.purges.insert(core.member.purge(now, purge), tell));
        let unconfirmed = told.await.unwrap_or_else(|_| vec![self.0.me.clone()]);
        Confirmation { down: self.status().down(), unconfirmed }
    }

    /// Has the cache, if there is one, drop what is purged, for ever.
    pub(crate) async fn obey_purges(self, http: Option<Arc<dyn Serving>>) {
        loop {
            let work = self.act(|core, _| core.member.take_purge_work());
            let http = http.clone();
            // Going through a large cache takes too long to do among the heartbeats.
            let purging = tokio::task::spawn_blocking(move || {
                match http.map(|http| http.purge(&work)) {
                    Some(dropped) if work.everything && dropped > 0 => {
                        warn!(
                            "emptied the cache, having missed purges that are no longer on record"
                        );
                    }
                    Some(dropped @ 1..) => info!("purged {dropped} copies"),
                    _ => {}
                }
                work
            });
            let Ok(work) = purging.await else { return };
            self.act(|core, now| core.member.handle_purged(now, work));
            self.0.feeds.purge_due.notified().await;
        }
    }
}
