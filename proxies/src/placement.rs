//! `replication: demand`: fetches the copies that demand calls for, and drops those that it no
//! longer justifies. `fill::demand` counts the requests, and the overlay decides.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::names::{ObjectId, ObjectRef};
use floodway_overlay::placement::CopyDecision;
use futures_util::{StreamExt, stream};
use prometheus::IntCounter;
use tokio::sync::mpsc;
use tokio::time::sleep;
use tracing::debug;

use crate::cache::{Cache, CachedResponse};
use crate::fill::DemandCounter;
use crate::site::Sites;
use crate::upstream::Upstream;
use crate::warm::Warmer;

/// How late a decision may be.
const TICK: Duration = Duration::from_millis(250);
/// Copies that are fetched at once, and copies that may wait to be fetched.
const TAKES_AT_ONCE: usize = 8;
const TAKE_BACKLOG: usize = 4096;
/// The home and the next in rank always keep their copies. So if one of them dies while the origin
/// is failing, a stale copy is left.
const KEEPERS: usize = 2;

/// Takes and drops this node's copies by demand.
pub struct Placement {
    pub(crate) demand: Arc<DemandCounter>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) sites: Arc<Sites>,
    pub(crate) upstream: Arc<Upstream>,
    pub(crate) warmer: Arc<Warmer>,
    pub(crate) copies_taken: IntCounter,
    pub(crate) copies_dropped: IntCounter,
}

impl Placement {
    /// Counts requests that a neighbour has forwarded.
    pub fn credit(&self, wanted: ObjectRef, weight: u32) {
        self.demand.count_credit(wanted, weight);
    }

    /// Carries out the decisions. It never returns.
    pub async fn run(self: Arc<Self>) {
        let (takes, mut due) = mpsc::channel(TAKE_BACKLOG);
        let deciding = async {
            loop {
                sleep(TICK).await;
                self.decide(&takes);
            }
        };
        let taking = stream::poll_fn(|cx| due.poll_recv(cx))
            .for_each_concurrent(TAKES_AT_ONCE, |wanted| self.clone().take(wanted));
        tokio::join!(deciding, taking);
    }

    fn decide(&self, takes: &mpsc::Sender<ObjectRef>) {
        for decision in self.demand.decide() {
            match decision {
                CopyDecision::Take(object, _) if self.cache.has_fresh(object) => {}
                // If the backlog is full, the next miss fetches the object.
                CopyDecision::Take(_, wanted) => drop(takes.try_send(wanted)),
                CopyDecision::Drop(object) if self.demand.is_warmed(object) => {}
                CopyDecision::Drop(object) => self.drop_spare(object),
            }
        }
    }

    async fn take(self: Arc<Self>, wanted: ObjectRef) {
        match self.warmer.fetch(&wanted.url, wanted.coding).await {
            Ok(()) => self.copies_taken.inc(),
            Err(why) => debug!("demand for {:?} brought no copy ({why})", wanted.url),
        }
    }

    fn drop_spare(&self, object: ObjectId) {
        let copies = self.cache.copies(object);
        if copies.first().is_none_or(|copy| self.is_relied_on(object, copy)) {
            return;
        }
        let dropped = self.cache.remove(object, |copy| !copy.body.is_in_use());
        self.copies_dropped.inc_by(dropped as u64);
        if dropped < copies.len() {
            self.demand.note_passing(object);
        }
    }

    /// Whether the object is mirrored, or this node is the site's shield or one of its [`KEEPERS`].
    fn is_relied_on(&self, object: ObjectId, copy: &CachedResponse) -> bool {
        self.cache.mirrored.contains(object)
            || self.sites.hosts().find(copy.url.host()).is_some_and(|host| {
                let proxies = self.upstream.liveness.proxies();
                let view = self.upstream.view(&host.site.settings, &proxies);
                view.shield == Some(view.me) || view.homes(object).len() < KEEPERS
            })
    }
}
