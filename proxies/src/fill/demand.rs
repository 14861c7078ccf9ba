//! Counts the demand for each object under `replication: demand`, and otherwise does nothing.

use std::num::NonZeroUsize;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use floodway_overlay::names::{ObjectId, ObjectRef};
use floodway_overlay::placement::{CopyDecision, Demand, DemandThresholds};
use floodway_overlay::time::Time;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// How many of the latest pushed or warmed objects are remembered.
const MAX_WARMED: NonZeroUsize = NonZeroUsize::new(65_536).unwrap();

pub(crate) struct DemandCounter(ArcSwapOption<Counts>);

struct Counts {
    demand: Mutex<Demand<ObjectRef>>,
    warmed: Mutex<LruCache<ObjectId, ()>>,
    began: Instant,
}

impl Counts {
    fn new(thresholds: DemandThresholds) -> Arc<Self> {
        let mut warmed = LruCache::unbounded();
        warmed.resize(MAX_WARMED);
        let demand = Demand::new(Time::START, thresholds).into();
        Arc::new(Self { demand, warmed: warmed.into(), began: Instant::now() })
    }
}

impl DemandCounter {
    pub(crate) fn new(thresholds: Option<DemandThresholds>) -> Self {
        Self(thresholds.map(Counts::new).into())
    }

    /// Counting starts again only if the thresholds have changed.
    pub(crate) fn reconfigure(&self, thresholds: Option<DemandThresholds>) {
        if self.with_demand(|demand| demand.thresholds()) != thresholds {
            self.0.store(thresholds.map(Counts::new));
        }
    }

    pub(super) fn is_enabled(&self) -> bool {
        self.0.load().is_some()
    }

    /// A hit never waits for the lock. It is busy only when demand is far over any threshold.
    pub(crate) fn count_hit(&self, object: ObjectId) {
        if let Some(counts) = &*self.0.load()
            && let Some(mut demand) = counts.demand.try_lock()
        {
            demand.count_hit(object);
        }
    }

    /// Counts requests that this node forwarded to another node, whose answer has left a copy here.
    pub(super) fn count_forwarded(&self, wanted: &ObjectRef, weight: u32) {
        let object = ObjectId::of(&wanted.url);
        self.with_demand(|demand| {
            demand.note_passing(object);
            demand.count(object, weight, || wanted.clone());
        });
    }

    /// Counts requests that a neighbour has forwarded.
    pub(crate) fn count_credit(&self, wanted: ObjectRef, weight: u32) {
        let object = ObjectId::of(&wanted.url);
        self.with_demand(|demand| demand.count(object, weight, || wanted));
    }

    /// Notes a copy that is here although demand has not earned it, so that it is judged again.
    pub(crate) fn note_passing(&self, object: ObjectId) {
        self.with_demand(|demand| demand.note_passing(object));
    }

    /// Leaves an object to the cache's own eviction, whatever the demand.
    pub(crate) fn note_warmed(&self, object: ObjectId) {
        if let Some(counts) = &*self.0.load() {
            counts.warmed.lock().put(object, ());
        }
    }

    pub(crate) fn is_warmed(&self, object: ObjectId) -> bool {
        self.0.load().as_ref().is_some_and(|counts| counts.warmed.lock().contains(&object))
    }

    /// Returns the copies to take and to drop now.
    pub(crate) fn decide(&self) -> Vec<CopyDecision<ObjectRef>> {
        let Some(counts) = self.0.load_full() else { return Vec::new() };
        counts.demand.lock().decide(Time::START + counts.began.elapsed())
    }

    fn with_demand<T>(&self, act: impl FnOnce(&mut Demand<ObjectRef>) -> T) -> Option<T> {
        self.0.load().as_ref().map(|counts| act(&mut counts.demand.lock()))
    }
}
