//! Does what the pool's switches ask of a node that serves HTTP.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use floodway_overlay::{Change, ContentHash, Cue, NodeId, SiteName, SwitchId, Time, Version};
use floodway_proxies::Proxy;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::sleep_until;
use tracing::{info, warn};

use super::Stewards;
use super::receiver::Intake;

/// When a switch happens, and which record must be stored before it is confirmed.
type Notice = (Time, Option<(SiteName, Version)>);

pub(super) async fn follow(stewards: Arc<Stewards>) {
    let mut cues = stewards.pool.take_cues();
    let mut parts = HashMap::<SwitchId, (AbortHandle, watch::Sender<Option<Notice>>)>::new();
    while let Some(cue) = cues.recv().await {
        match cue {
            Cue::Prepare { id, leader, change } => {
                let (tell, notice) = watch::channel(None);
                let part = Part { stewards: stewards.clone(), id, notice };
                parts.insert(id, (tokio::spawn(part.take(leader, change)).abort_handle(), tell));
            }
            Cue::Switch { id, at, record } => {
                stewards.proxy.announce_refresh(id, stewards.pool.instant(at));
                parts.get(&id).inspect(|(_, tell)| drop(tell.send_replace(Some((at, record)))));
            }
            Cue::Forget(id) => parts.remove(&id).into_iter().for_each(|(task, _)| task.abort()),
            Cue::Show { site, showings } => {
                stewards.of(&site).await.into_iter().for_each(|it| it.show(showings.clone()));
            }
            Cue::CatchUp(site) => match stewards.of(&site).await {
                Ok(steward) => steward.news.notify_one(),
                Err(error) => warn!("cannot serve the releases of {site}: {error:#}"),
            },
        }
    }
}

/// This node's part in one switch.
struct Part {
    stewards: Arc<Stewards>,
    id: SwitchId,
    notice: watch::Receiver<Option<Notice>>,
}

impl Part {
    async fn take(mut self, leader: NodeId, change: Arc<Change>) {
        let outcome = match &*change {
            Change::Release { site, release, .. } => self.release(site, *release, &leader).await,
            Change::Refresh(urls) => self.refresh(urls).await,
        };
        match outcome {
            Ok(()) => self.stewards.pool.switched(self.id),
            Err(why) => {
                warn!("a change is abandoned, because this node {why}");
                self.stewards.pool.prepared(self.id, Err(why));
            }
        }
    }

    async fn release(
        &mut self,
        site: &SiteName,
        release: ContentHash,
        leader: &NodeId,
    ) -> Result<(), String> {
        let steward = self.stewards.of(site).await.map_err(|why| format!("refuses: {why:#}"))?;
        let intake: Intake = steward.intake().await;
        steward.obtain(&intake, release, Some(leader)).await.map_err(|why| why.to_string())?;
        self.be_ready().await;
        Ok(())
    }

    async fn refresh(&mut self, urls: &BTreeMap<SiteName, Vec<String>>) -> Result<(), String> {
        let Stewards { pool, proxy, .. } = &*self.stewards;
        let served = urls.iter().filter(|(site, _)| pool.config().serves(pool.me(), site));
        let urls = Vec::from_iter(served.flat_map(|(_, urls)| urls.clone()));
        let _staged = Staged(proxy.clone(), self.id);
        let prepared = proxy.prepare_refresh(self.id, &urls).await;
        prepared.map_err(|(url, why)| format!("got no new copy of {url}: {why}"))?;
        self.be_ready().await;
        info!(event = "refreshed", urls = urls.len(), "refreshed {} URLs", urls.len());
        Ok(())
    }

    /// Ends when the switch has happened.
    async fn be_ready(&mut self) {
        let pool = &self.stewards.pool;
        pool.prepared(self.id, Ok(()));
        let notice = self.notice.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        // It has been forgotten, and this task is about to be ended.
        let Some((at, record)) = notice else { return std::future::pending().await };
        sleep_until(pool.instant(at)).await;
        if let Some((site, version)) = record {
            pool.until_stored(&site, &version).await;
        }
    }
}

/// Ends a refresh in the cache, however its task ends.
struct Staged(Arc<Proxy>, SwitchId);

impl Drop for Staged {
    fn drop(&mut self) {
        self.0.end_refresh(self.1);
    }
}
