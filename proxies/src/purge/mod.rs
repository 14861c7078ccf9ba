//! Drops what is purged or has changed, and keeps it from coming back through a fill in progress, a
//! refresh or another node.
//!
//! `batch` works out which objects some purges name, and `request` answers an HTTP `PURGE`.

mod batch;
mod request;

use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::{Purge, PurgeMark};
use floodway_overlay::purge::PurgeWork;
use futures_util::future::BoxFuture;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

use self::batch::Batch;
use crate::cache::{Cache, has_tag};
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
    pub(crate) pool: Arc<dyn PoolPurge>,
    /// The purges that this node has finished applying.
    pub(crate) applied: watch::Sender<PurgeMark>,
}

impl Purger {
    /// Applies purges to this node, and returns how many copies it dropped. It may go through the
    /// whole cache.
    pub fn apply(&self, work: &PurgeWork) -> usize {
        let hosts = self.sites.hosts_owned();
        let Batch { mut objects, refreshed, sweeps } = Batch::of(&hosts, &work.purges);
        objects.extend(self.refreshes.staged_for(&objects));
        let sweep_of = |url: &Url| sweeps.get(&hosts.find(url.host())?.site.settings.name);
        let covers =
            |url: &Url| work.everything || sweep_of(url).is_some_and(|sweep| sweep.covers(url));

        self.invalidations.note_purges(work.mark.clone());
        let is_named = |object, url: &Url| objects.contains(&object) || covers(url);
        let tags =
            |url: &Url| sweep_of(url).map(|sweep| sweep.tags.clone()).filter(|it| !it.is_empty());
        self.refreshes.invalidate(Instant::now(), is_named);
        self.refreshes.invalidate_tagged(tags);
        // Fills go before the cache, so a fill that ends in between is found in the cache.
        self.fills.purge(is_named, tags);
        let mut dropped = objects.iter().map(|&object| self.cache.remove(object, |_| true)).sum();
        for (object, by) in refreshed {
            dropped += self.refreshes.drop_unrefreshed(object, by);
        }
        if work.everything || !sweeps.is_empty() {
            dropped += self.cache.sweep(|copy| {
                covers(&copy.url)
                    || sweep_of(&copy.url).is_some_and(|sweep| has_tag(&copy.headers, &sweep.tags))
            });
        }
        self.applied.send_replace(work.mark.clone());
        dropped
    }

    /// Drops an object that has just changed at the origin.
    pub fn invalidate(&self, object: ObjectId) {
        self.invalidate_before(object, Instant::now());
    }

    /// Drops what was fetched of an object before `moment`.
    pub(crate) fn invalidate_before(&self, object: ObjectId, moment: Instant) {
        self.invalidations.note_outdated(object, moment);
        self.refreshes.invalidate(moment, |named, _| named == object);
        self.fills.invalidate(object, moment);
        self.cache.remove(object, |copy| copy.fetched < moment);
    }

    /// Drops an object that has just changed, here and at the other nodes.
    pub(crate) fn invalidate_everywhere(&self, object: ObjectId) {
        self.invalidate(object);
        self.pool.invalidate(object);
    }

    /// Waits until this node has applied the purges that an asking node has. If they do not arrive,
    /// they may name `object`, so it is dropped.
    pub(crate) async fn catch_up(&self, theirs: &PurgeMark, object: ObjectId) {
        let mut ours = self.applied.subscribe();
        if timeout(CATCH_UP, ours.wait_for(|ours| ours.has_reached(theirs))).await.is_err() {
            self.invalidate(object);
        }
    }

    /// Answers an HTTP `PURGE`.
    pub(crate) async fn answer(&self, request: &RequestContext) -> Reply {
        request::answer(&*self.pool, request).await
    }
}
