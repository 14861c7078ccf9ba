//! `replication: demand`: keeps the copies that demand has earned, fetches those that it calls for,
//! and drops the rest. The overlay's [`Demand`] decides.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::url::Url;
use floodway_overlay::{Decision, Demand, NodeId, ObjectId, Thresholds, Time, Wanted};
use futures_util::{StreamExt, stream};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep};
use tracing::debug;

use crate::ask::Ask;
use crate::cache::Copy;
use crate::proxy::Proxy;
use crate::warm::NotWarmed;

/// How late a decision may be.
const TICK: Duration = Duration::from_millis(250);
/// Copies that are fetched at once, and that may wait their turn.
const TAKES_AT_ONCE: usize = 8;
const TAKE_BACKLOG: usize = 4096;
/// Neighbours are not told of longer ones, since they keep each URL that they count.
const MAX_CREDITED_URL: usize = 2048;
/// The latest objects that were pushed or warmed.
const MAX_WARMED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();
/// The home and the next in rank keep their copies, so that one death leaves a cover for the origin.
const KEEPERS: usize = 2;

pub(crate) struct Placing {
    demand: Mutex<Demand<Wanted>>,
    warmed: Mutex<LruCache<ObjectId, ()>>,
    began: Instant,
}

impl Placing {
    /// The counts go on from `before`, unless the thresholds have changed.
    pub(crate) fn new(thresholds: Thresholds, before: Option<Arc<Self>>) -> Arc<Self> {
        let new = || {
            let mut warmed = LruCache::unbounded();
            warmed.resize(MAX_WARMED);
            let demand = Demand::new(Time::START, thresholds).into();
            Self { demand, warmed: warmed.into(), began: Instant::now() }
        };
        let same = before.filter(|before| before.demand.lock().thresholds() == thresholds);
        same.unwrap_or_else(|| Arc::new(new()))
    }
}

impl Proxy {
    pub(crate) fn places_by_demand(&self) -> bool {
        self.placing.load().is_some()
    }

    /// Counts requests that a neighbour has forwarded.
    pub fn credit(&self, wanted: Wanted, weight: u32) {
        let object = ObjectId::of(&wanted.url);
        self.with_demand(|demand| demand.count(object, weight, || wanted));
    }

    /// A hit never waits for the counts. They are busy only when demand is far over any threshold.
    pub(crate) fn count_hit(&self, object: ObjectId) {
        if let Some(placing) = &*self.placing.load()
            && let Some(mut demand) = placing.demand.try_lock()
        {
            demand.count_hit(object);
        }
    }

    /// Requests of this `weight` have gone on to a peer, and its answer has left a copy here.
    pub(crate) fn count_forwarded(&self, wanted: &Wanted, weight: u32) {
        let object = ObjectId::of(&wanted.url);
        self.with_demand(|demand| {
            demand.note_passing(object);
            demand.count(object, weight, || wanted.clone());
        });
    }

    pub(crate) fn credit_neighbours(&self, wanted: &Wanted, weight: u32, next: &NodeId) {
        if wanted.url.len() <= MAX_CREDITED_URL {
            self.pool.credit(wanted, weight, next);
        }
    }

    /// Leaves an object to the cache's own eviction, whatever the demand.
    pub(crate) fn note_warmed(&self, object: ObjectId) {
        if let Some(placing) = &*self.placing.load() {
            placing.warmed.lock().put(object, ());
        }
    }

    /// Carries out the decisions, for ever.
    pub async fn place_copies(self: Arc<Self>) {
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

    fn decide(&self, takes: &mpsc::Sender<Wanted>) {
        let Some(placing) = self.placing.load_full() else { return };
        let decisions = placing.demand.lock().decide(Time::START + placing.began.elapsed());
        for decision in decisions {
            match decision {
                Decision::Take(object, _) if self.holds(object) => {}
                // What does not fit is fetched when a miss passes.
                Decision::Take(_, wanted) => drop(takes.try_send(wanted)),
                Decision::Drop(object) if placing.warmed.lock().contains(&object) => {}
                Decision::Drop(object) => self.drop_spare(object),
            }
        }
    }

    fn drop_spare(&self, object: ObjectId) {
        let copies = self.cache.copies(object);
        if copies.first().is_none_or(|copy| self.is_relied_on(object, copy)) {
            return;
        }
        let dropped = self.cache.remove(object, |copy| copy.body.is_complete());
        self.metrics.copies_dropped.inc_by(dropped as u64);
        if dropped < copies.len() {
            self.with_demand(|demand| demand.note_passing(object));
        }
    }

    fn is_relied_on(&self, object: ObjectId, copy: &Copy) -> bool {
        self.setup.load().hosts.find(copy.url.host()).is_some_and(|host| {
            let site = &host.site.settings;
            site.shield.as_ref() == Some(&self.node) || self.homes(site, object).len() < KEEPERS
        })
    }

    async fn take(self: Arc<Self>, wanted: Wanted) {
        match self.fetch_wanted(&wanted).await {
            Ok(()) => self.metrics.copies_taken.inc(),
            Err(why) => debug!("demand for {:?} brought no copy ({why})", wanted.url),
        }
    }

    async fn fetch_wanted(self: &Arc<Self>, wanted: &Wanted) -> Result<(), NotWarmed> {
        let url = Url::parse(&wanted.url).ok_or(NotWarmed::BadUrl)?;
        let ask = Ask::own(self, &url, AcceptEncoding::numbered(wanted.coding).fields())?;
        self.fill_whole(&ask).await.map(drop)
    }

    fn with_demand(&self, act: impl FnOnce(&mut Demand<Wanted>)) {
        if let Some(placing) = &*self.placing.load() {
            act(&mut placing.demand.lock());
        }
    }
}
