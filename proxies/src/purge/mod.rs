//! Drops what is purged, and outdates what has changed or is purged softly. It keeps either from
//! coming back through a fill in progress, a refresh or another node.
//!
//! - `batch` works out which objects some purges name.
//! - `pace` says when a copy that is outdated becomes stale.
//! - `request` answers an HTTP `PURGE`.

mod batch;
mod pace;
mod request;

use std::cell::LazyCell;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::{Purge, PurgeMark, PurgeMode};
use floodway_overlay::purge::PurgeWork;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use self::batch::Batch;
use self::pace::Pace;
use crate::cache::Cache;
use crate::fill::{Fills, Invalidations};
use crate::message::{Reply, RequestContext};
use crate::refresh::Refreshes;
use crate::site::Sites;

/// How long this node waits for purges that an asking node has and this node lacks.
const CATCH_UP: Duration = Duration::from_millis(500);

/// Spreads purges and changes through the pool.
pub trait PoolPurge: Send + Sync + 'static {
    /// Purges every live node, this one included. Resolves to whether all have confirmed it.
    fn purge(&self, purge: Purge) -> BoxFuture<'_, bool>;

    /// Tells the other nodes that an object has changed, without waiting for them. Each that hears
    /// calls [`Purger::invalidate`].
    fn invalidate(&self, object: ObjectId);
}

/// Removes objects from every part of this node that may hold them.
pub struct Purger {
    pub(crate) sites: Arc<Sites>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Arc<Fills>,
    pub(crate) refreshes: Arc<Refreshes>,
    pub(crate) invalidations: Arc<Invalidations>,
    pub(crate) pace: Pace,
    pub(crate) pool: Arc<dyn PoolPurge>,
    /// The purges that this node has finished applying.
    pub(crate) applied: watch::Sender<PurgeMark>,
}

impl Purger {
    /// The purges that the copies from the last run have seen. `None` if there are no such copies.
    pub fn stored_mark(&self) -> Option<PurgeMark> {
        self.cache.stored_purges()
    }

    /// Makes `work`, which has been applied, outlast a power cut.
    pub async fn commit(&self, work: &PurgeWork) {
        self.cache.commit_purges(work.mark.clone(), work.is_caught_up).await;
    }

    /// Applies purges to this node, and returns how many copies it dropped or outdated. It may go
    /// through the whole cache.
    pub fn apply(&self, work: &PurgeWork) -> usize {
        let hosts = self.sites.hosts_owned();
        let [hard, soft] =
            [PurgeMode::Hard, PurgeMode::Soft].map(|mode| Batch::of(&hosts, work, mode));
        self.invalidations.note_purges(work.mark.clone());
        let copies = self.drop_all(hard) + self.outdate_all(soft);
        self.applied.send_replace(work.mark.clone());
        copies
    }

    fn drop_all(&self, mut batch: Batch) -> usize {
        self.discard_staged(&mut batch);
        // Fills go before the cache, so a fill that ends in between is found in the cache.
        self.fills.purge(|object, url| batch.names(object, url), |url| batch.tags(url));
        let mut dropped = batch.objects.iter().map(|&it| self.cache.remove(it, |_| true)).sum();
        for &(object, by) in &batch.refreshed {
            dropped += self.refreshes.drop_unrefreshed(object, by);
        }
        if !batch.bans.is_empty() {
            dropped += self.cache.ban(&batch.bans);
        }
        dropped
    }

    fn outdate_all(&self, mut batch: Batch) -> usize {
        self.discard_staged(&mut batch);
        let now = Instant::now();
        let mut outdated = batch.objects.iter().map(|&object| self.outdate(object, now)).sum();
        if !batch.bans.is_empty() {
            // A sweep has no one object, so all sweeps share one pace.
            let from = LazyCell::new(|| self.pace.next(ObjectId::of("sweep")));
            self.fills.outdate_all(|url| batch.covers(url), |url| batch.tags(url), || *from);
            outdated += self.cache.outdate_all(&batch.bans, || *from);
        }
        outdated
    }

    /// Discards the copies that refreshes hold back. Other nodes fetch those as objects of their own.
    fn discard_staged(&self, batch: &mut Batch) {
        batch.objects.extend(self.refreshes.staged_for(&batch.objects));
        self.refreshes.invalidate(Instant::now(), |object, url| batch.names(object, url));
        self.refreshes.invalidate_tagged(|url| batch.tags(url));
    }

    /// Outdates what was fetched of an object before `moment`, and returns how many copies that was.
    fn outdate(&self, object: ObjectId, moment: Instant) -> usize {
        let from = LazyCell::new(|| self.pace.next(object));
        self.fills.outdate(object, moment, || *from);
        self.cache.outdate(object, moment, || *from)
    }

    /// Outdates an object that has just changed at the origin.
    pub fn invalidate(&self, object: ObjectId) {
        self.invalidate_before(object, Instant::now());
    }

    /// Outdates an object that changed at `moment`, here and at every node that this one asks for it.
    pub(crate) fn invalidate_before(&self, object: ObjectId, moment: Instant) {
        self.invalidations.note_outdated(object, moment);
        self.refreshes.invalidate(moment, |named, _| named == object);
        self.outdate(object, moment);
    }

    /// Outdates an object that has just changed, here and at the other nodes.
    pub(crate) fn invalidate_everywhere(&self, object: ObjectId) {
        self.invalidate(object);
        self.pool.invalidate(object);
    }

    /// Waits until this node has applied the purges that an asking node has. If they do not arrive,
    /// they may name `object`, so it is dropped.
    pub(crate) async fn catch_up(&self, theirs: &PurgeMark, object: ObjectId) {
        let mut ours = self.applied.subscribe();
        if timeout(CATCH_UP, ours.wait_for(|ours| ours.has_reached(theirs))).await.is_err() {
            self.invalidations.note_missed(object, theirs);
            self.drop_all(Batch::of_object(object));
        }
    }

    /// Answers an HTTP `PURGE`.
    pub(crate) async fn answer(&self, request: &RequestContext) -> Reply {
        request::answer(&*self.pool, request).await
    }
}
