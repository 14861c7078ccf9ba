//! This node's part in the pool's switches, to a new release or to refreshed copies. Only a node
//! that serves HTTP has one.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::content::ContentHash;
use floodway_overlay::event::PublishAction;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::protocol::publish::{ContentChange, SwitchId};
use floodway_overlay::protocol::{Fact, Record, Version};
use floodway_overlay::time::Time;
use floodway_proxies::refresh::Refreshes;
use tokio::sync::{mpsc, watch};
use tokio::task::AbortHandle;
use tokio::time::sleep_until;
use tracing::{info, warn};

use super::Reconcilers;

/// A node that cannot write its ledger has switched all the same, and confirms that after this long.
const DISK_TIMEOUT: Duration = Duration::from_secs(3);

/// When a switch happens, and which record must be stored before it is confirmed.
type Announcement = (Time, Option<(SiteName, Version)>);

pub(super) async fn follow(
    reconcilers: Arc<Reconcilers>,
    mut actions: mpsc::UnboundedReceiver<PublishAction>,
) {
    let mut tasks = HashMap::<SwitchId, (AbortHandle, watch::Sender<Option<Announcement>>)>::new();
    while let Some(action) = actions.recv().await {
        match action {
            PublishAction::Prepare { id, leader, change } => {
                let (announce, announcement) = watch::channel(None);
                let participant =
                    Participant { reconcilers: reconcilers.clone(), id, announcement };
                let task = tokio::spawn(participant.run(leader, change)).abort_handle();
                tasks.insert(id, (task, announce));
            }
            PublishAction::Switch { id, at, record } => {
                reconcilers.proxy.refreshes.announce(id, reconcilers.pool.instant(at));
                if let Some((_, announce)) = tasks.get(&id) {
                    announce.send_replace(Some((at, record)));
                }
            }
            PublishAction::Forget(id) => {
                if let Some((task, _)) = tasks.remove(&id) {
                    task.abort();
                }
            }
            PublishAction::Schedule { site, activations } => {
                if let Ok(reconciler) = reconcilers.of(&site).await {
                    reconciler.set_schedule(activations);
                }
            }
            PublishAction::CatchUp(site) => match reconcilers.of(&site).await {
                Ok(reconciler) => reconciler.wake.notify_one(),
                Err(error) => warn!("cannot serve the releases of {site}: {error:#}"),
            },
        }
    }
}

/// This node's part in one switch.
struct Participant {
    reconcilers: Arc<Reconcilers>,
    id: SwitchId,
    announcement: watch::Receiver<Option<Announcement>>,
}

impl Participant {
    async fn run(mut self, leader: NodeId, change: Arc<ContentChange>) {
        let outcome = match &*change {
            ContentChange::Release { site, release, .. } => {
                self.release(site, *release, &leader).await
            }
            ContentChange::Refresh(urls) => self.refresh(urls).await,
        };
        let (pool, id) = (&self.reconcilers.pool, self.id);
        match outcome {
            Ok(()) => pool.tell(move |driver, now| driver.member.handle_switched(now, id)),
            Err(error) => {
                warn!("a change is abandoned, because this node {error}");
                pool.tell(move |driver, now| driver.member.handle_prepared(now, id, Err(error)));
            }
        }
    }

    async fn release(
        &mut self,
        site: &SiteName,
        release: ContentHash,
        leader: &NodeId,
    ) -> Result<(), String> {
        let reconciler =
            self.reconcilers.of(site).await.map_err(|error| format!("refuses: {error:#}"))?;
        let receiver = reconciler.start_receiving().await;
        reconciler
            .obtain(&receiver, release, Some(leader))
            .await
            .map_err(|error| error.to_string())?;
        self.confirm_and_wait().await;
        Ok(())
    }

    async fn refresh(&mut self, urls: &BTreeMap<SiteName, Vec<String>>) -> Result<(), String> {
        let Reconcilers { pool, proxy, .. } = &*self.reconcilers;
        let served = urls.iter().filter(|(site, _)| pool.config().serves(pool.me(), site));
        let urls = Vec::from_iter(served.flat_map(|(_, urls)| urls.clone()));
        let _guard = RefreshGuard(proxy.refreshes.clone(), self.id);
        let prepared = proxy.warmer.prepare_refresh(self.id, &urls).await;
        prepared.map_err(|(url, error)| format!("got no new copy of {url}: {error}"))?;
        self.confirm_and_wait().await;
        info!(event = "refreshed", urls = urls.len(), "refreshed {} URLs", urls.len());
        Ok(())
    }

    /// Reports that this node is prepared, and waits until the switch has happened.
    async fn confirm_and_wait(&mut self) {
        let (pool, id) = (&self.reconcilers.pool, self.id);
        pool.tell(move |driver, now| driver.member.handle_prepared(now, id, Ok(())));
        let announcement =
            self.announcement.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        // The switch has been forgotten, and this task is about to be aborted.
        let Some((at, record)) = announcement else { return std::future::pending().await };
        sleep_until(pool.instant(at)).await;
        if let Some((site, version)) = record {
            let is_this_or_later = |record: &Record| {
                matches!(&record.fact, Fact::Releases { site: its, .. } if *its == site)
                    && record.version >= version
            };
            pool.feeds().until_stored(DISK_TIMEOUT, is_this_or_later).await;
        }
    }
}

/// Ends a refresh in the cache, however its task ends.
struct RefreshGuard(Arc<Refreshes>, SwitchId);

impl Drop for RefreshGuard {
    fn drop(&mut self) {
        self.0.end(self.1);
    }
}
