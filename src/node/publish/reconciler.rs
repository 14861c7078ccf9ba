//! Keeps one site's blob store in line with the ledger: gets missing releases from other nodes,
//! removes those that are no longer needed, and tells the cache what to serve.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use floodway_overlay::content::ContentHash;
use floodway_overlay::event::Activation;
use floodway_overlay::names::{NodeId, SiteName};
use floodway_overlay::time::Time;
use floodway_proxies::publish::{Release, Releases};
use jiff::Timestamp;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::{Notify, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::Reconcilers;
use super::blob_store::BlobStore;
use super::receiver::{ReceiveError, Receiver};
use super::served_release::{ServedRelease, SiteFiles};
use crate::link::rpc::Channel;
use crate::link::{Dialer, Purpose};
use crate::node::pool::Pool;
use crate::publish::protocol::{PROTOCOL, Request};

/// The shortest and the longest pause between attempts to catch up. The pause doubles each time.
const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(20)];
/// Failures are logged only once the pause is this long. A node that has just started has met no
/// other node yet, which is not worth a warning.
const WARN_FROM: Duration = Duration::from_secs(1);

/// How long the blobs of a broken transfer are kept for the next attempt.
const KEEP_PARTIAL_FOR: Duration = Duration::from_mins(10);

pub(super) struct Reconciler {
    site: SiteName,
    pub(super) blobs: Arc<BlobStore>,
    pool: Pool,
    dialer: Dialer,
    /// What the cache serves.
    cache: Arc<Releases>,
    files: SiteFiles,
    activations: Mutex<Vec<Activation>>,
    /// Each receiver holds this for reading, and the cleanup holds it for writing.
    cleanup_lock: Arc<RwLock<()>>,
    /// Notified when the ledger has changed, or a file is damaged.
    pub(super) wake: Arc<Notify>,
    cleanup_due: Arc<Notify>,
    /// Until then, the blobs of a broken transfer are kept.
    keep_partial_until: Mutex<Option<Instant>>,
}

impl Reconciler {
    /// Until the node has caught up, it serves the latest release that it has.
    pub(super) fn start(site: SiteName, blobs: BlobStore, all: &Reconcilers) -> Arc<Self> {
        let (pool, dialer, cache) =
            (all.pool.clone(), all.dialer.clone(), all.proxy.releases.clone());
        let (activations, cleanup_lock, cleanup_due, keep_partial_until) = Default::default();
        let (found, blobs, wake) = (blobs.releases(), Arc::new(blobs), Arc::<Notify>::default());
        let files = SiteFiles {
            site: site.clone(),
            blobs: blobs.clone(),
            wake: wake.clone(),
            pool: pool.clone(),
            transport: all.transport.clone(),
        };
        let reconciler = Self {
            site,
            blobs,
            pool,
            dialer,
            cache,
            files,
            activations,
            cleanup_lock,
            wake,
            cleanup_due,
            keep_partial_until,
        };
        let latest =
            reconciler.needed().into_iter().find(|&it| reconciler.blobs.manifest(it).is_some());
        if let Some(release) = latest {
            reconciler.activations.lock().push(Activation {
                from: Time::START,
                release,
                fallback: None,
            });
            reconciler.give_to_cache();
            reconciler.report_if_obtained();
        }
        let reconciler = Arc::new(reconciler);
        tokio::spawn(reconciler.clone().reconcile());
        tokio::spawn(reconciler.clone().clean_up(found));
        reconciler
    }

    pub(super) async fn start_receiving(&self) -> Receiver {
        Receiver::new(
            self.blobs.clone(),
            self.cleanup_lock.clone().read_owned().await,
            self.cleanup_due.clone(),
        )
    }

    /// Decides whether the blobs of a failed transfer are kept. They are not after a disk error,
    /// since a full disk needs the room at once. Call this before the receiver is dropped.
    pub(super) fn record_outcome(&self, error: Option<&ReceiveError>) {
        let is_worth_keeping = matches!(error, Some(ReceiveError::Source(_)));
        *self.keep_partial_until.lock() =
            is_worth_keeping.then(|| Instant::now() + KEEP_PARTIAL_FOR);
    }

    pub(super) fn note_damage(&self, hash: ContentHash) {
        self.files.note_damage(hash);
    }

    /// Makes the release complete on this node. Asks `first`, and then the site's other live
    /// servers.
    pub(super) async fn obtain(
        &self,
        receiver: &Receiver,
        release: ContentHash,
        first: Option<&NodeId>,
    ) -> Result<(), ReceiveError> {
        if !self.blobs.is_complete(release)
            && self.blobs.manifest(release).is_some()
            && let Ok(committing) = receiver.receive(release, None).await
        {
            return committing.await;
        }
        let mut servers = self.other_live_servers();
        servers.shuffle(&mut rand::rng());
        servers.sort_by_key(|node| Some(node) != first);
        let mut first_error = None;
        for node in servers {
            if self.blobs.is_complete(release) {
                break;
            }
            match self.obtain_from(&node, receiver, release).await {
                Err(ReceiveError::Source(error)) => {
                    _ = first_error.get_or_insert(error.context(format!("node {node}")))
                }
                outcome => return outcome,
            }
        }
        let error =
            first_error.unwrap_or_else(|| anyhow!("no other node that serves the site is up"));
        if self.blobs.is_complete(release) { Ok(()) } else { Err(error.into()) }
    }

    async fn obtain_from(
        &self,
        node: &NodeId,
        receiver: &Receiver,
        release: ContentHash,
    ) -> Result<(), ReceiveError> {
        let receiving = async {
            let stream = self.dialer.dial(node, Purpose::Files).await.context("cannot connect")?;
            let mut source = Channel::new(stream, &PROTOCOL);
            source.send(&Request::Fetch { site: self.site.clone() }).await?;
            receiver.receive(release, Some(&mut source)).await
        };
        tokio::select! {
            committing = receiving => committing?.await,
            () = self.pool.until(|pool| !pool.is_up(node)) => Err(anyhow!("it has gone down").into()),
        }
    }

    /// Sets which release is served from when.
    pub(super) fn set_schedule(&self, activations: Vec<Activation>) {
        let mut schedule = self.activations.lock();
        // A node that is behind has been serving an older release, which the pool's schedule does
        // not list. Keep that release until the first new one is due.
        let is_due = |it: &&Activation| self.pool.instant(it.from) <= Instant::now();
        let is_early = !activations.iter().any(|activation| is_due(&activation));
        let meanwhile = schedule.iter().rfind(is_due).copied().filter(|_| is_early);
        let before = std::mem::replace(
            &mut *schedule,
            meanwhile.into_iter().chain(activations.clone()).collect(),
        );
        drop(schedule);
        self.give_to_cache();
        for Activation { from, release, .. } in
            activations.into_iter().filter(|it| !before.contains(it))
        {
            let at = Timestamp::now()
                + self.pool.instant(from).saturating_duration_since(Instant::now());
            let (site, release, at) = (&self.site, format!("{release:.12}"), format!("{at:.6}"));
            info!(event = "published", %site, release, at, "{site} has release {release} from {at}");
        }
    }

    fn give_to_cache(&self) {
        let on_disk = |release| {
            let (manifest, files) = (self.blobs.manifest(release)?, self.files.clone());
            Some(Arc::new(ServedRelease { manifest, files }) as Arc<dyn Release>)
        };
        let for_cache = |activation: &Activation| {
            let fallback = |(before, until)| Some((on_disk(before)?, self.pool.instant(until)));
            Some(floodway_proxies::publish::Activation {
                from: self.pool.instant(activation.from),
                release: on_disk(activation.release)?,
                fallback: activation.fallback.and_then(fallback),
            })
        };
        let activations = self.activations.lock();
        self.cache.set_schedule(&self.site, activations.iter().filter_map(for_cache).collect());
    }

    fn needed(&self) -> Vec<ContentHash> {
        let pool = self.pool.snapshot();
        pool.releases(&self.site).map_or(Vec::new(), |releases| releases.needed().collect())
    }

    fn other_live_servers(&self) -> Vec<NodeId> {
        let pool = self.pool.snapshot();
        let others = pool.config.nodes.keys().filter(|&node| node != self.pool.me());
        others
            .filter(|node| pool.is_up(node) && pool.config.serves(node, &self.site))
            .cloned()
            .collect()
    }

    fn report_if_obtained(&self) {
        let missing = self.pool.snapshot().sites.get(&self.site).and_then(|it| it.missing_release);
        if let Some(release) = missing.filter(|&it| self.blobs.is_complete(it)) {
            let site = self.site.clone();
            self.pool
                .tell(move |driver, now| driver.member.handle_release_fetched(now, &site, release));
        }
    }

    async fn reconcile(self: Arc<Self>) {
        let (mut pause, mut has_warned) = (RETRY_PAUSES[0], false);
        loop {
            let receiver = self.start_receiving().await;
            let Err((release, error)) = self.catch_up(&receiver).await else {
                drop(receiver);
                (pause, has_warned) = (RETRY_PAUSES[0], false);
                self.wake.notified().await;
                continue;
            };
            self.record_outcome(Some(&error));
            drop(receiver);
            if pause >= WARN_FROM && !std::mem::replace(&mut has_warned, true) {
                warn!("{}: this node lacks release {release:.12}, and {error}", self.site);
            }
            let was_woken = timeout(pause, self.wake.notified()).await.is_ok();
            pause = if was_woken { RETRY_PAUSES[0] } else { RETRY_PAUSES[1].min(pause * 2) };
        }
    }

    async fn catch_up(&self, receiver: &Receiver) -> Result<(), (ContentHash, ReceiveError)> {
        for release in self.needed() {
            self.obtain(receiver, release, None).await.map_err(|error| (release, error))?;
            self.report_if_obtained();
            self.give_to_cache();
        }
        Ok(())
    }

    /// Removes the releases and blobs that are no longer needed. While the ledger has no record for
    /// the site, the releases that were `found` at the start are kept.
    async fn clean_up(self: Arc<Self>, found: Vec<ContentHash>) {
        loop {
            let _ = timeout(KEEP_PARTIAL_FOR, self.cleanup_due.notified()).await;
            let Ok(exclusive) = self.cleanup_lock.clone().try_write_owned() else { continue };
            let needed = Some(self.needed()).filter(|needed| !needed.is_empty());
            let mut wanted = HashSet::from_iter(needed.unwrap_or_else(|| found.clone()));
            wanted.extend(self.activations.lock().iter().map(|activation| activation.release));
            let keep_uncommitted =
                self.keep_partial_until.lock().is_some_and(|until| Instant::now() < until);
            let blobs = self.blobs.clone();
            let cleaned =
                spawn_blocking(move || (blobs.keep_only(&wanted, keep_uncommitted), exclusive).0)
                    .await;
            if let Ok(Err(error)) = cleaned {
                warn!("cannot remove old releases from {}: {error}", self.blobs.folder().display());
            }
        }
    }
}
