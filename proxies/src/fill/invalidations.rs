//! The recent changes that other nodes may not have heard of. A fill names them in its request, so
//! that it is not answered with a copy from before the change.

use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::purge::PurgeMark;
use http::HeaderMap;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use tokio::time::Instant;

use crate::message::node_fields;

/// To forget an object early may bring an old copy from a node that missed the change.
const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// Each mark names up to every node, so fewer of these are kept.
const MAX_MISSED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();
/// For how long after an object's change other nodes may not know of it.
const RETENTION: Duration = Duration::from_secs(60);

pub(crate) struct Invalidations {
    /// When each object last changed.
    outdated: Mutex<LruCache<ObjectId, Instant>>,
    /// The purges that this node has begun to apply.
    purges: RwLock<PurgeMark>,
    /// The purges of a node that asked for the object, and when this node was found to lack them.
    missed: Mutex<LruCache<ObjectId, (PurgeMark, Instant)>>,
}

impl Invalidations {
    pub(crate) fn new() -> Self {
        Self {
            outdated: Mutex::new(LruCache::sparse(MAX_OBJECTS)),
            purges: RwLock::default(),
            missed: Mutex::new(LruCache::sparse(MAX_MISSED)),
        }
    }

    pub(crate) fn note_outdated(&self, object: ObjectId, moment: Instant) {
        let mut outdated = self.outdated.lock();
        let latest = outdated.get_or_insert_mut(object, || moment);
        *latest = moment.max(*latest);
    }

    pub(crate) fn note_purges(&self, mark: PurgeMark) {
        *self.purges.write() = mark;
    }

    /// The object's fills then ask in the name of `mark` too. So a node that has those purges keeps
    /// its copy and sends it, and one that lacks them does not.
    pub(crate) fn note_missed(&self, object: ObjectId, mark: &PurgeMark) {
        self.missed.lock().put(object, (mark.clone(), Instant::now()));
    }

    /// Adds the fields to a fill's `request` for `object`.
    pub(super) fn write(&self, object: ObjectId, request: &mut HeaderMap) {
        let changed = self.outdated.lock().peek(&object).copied();
        if let Some(moment) = changed.filter(|moment| moment.elapsed() < RETENTION) {
            node_fields::write_outdated(request, moment);
        }
        let mut mark = self.purges.read().clone();
        if let Some((missed, noted)) = self.missed.lock().peek(&object)
            && noted.elapsed() < RETENTION
        {
            mark.merge(missed);
        }
        node_fields::write_purge_mark(request, &mark);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_that_lags_asks_for_the_purges_that_it_lacks_and_outdates_no_other_nodes_copy() {
        let (invalidations, object) = (Invalidations::new(), ObjectId::of("page"));
        invalidations.note_purges("a=5,b=1".parse().unwrap());
        invalidations.note_missed(object, &"a=4,b=2".parse().unwrap());
        for (object, mark) in [(object, "a=5,b=2"), (ObjectId::of("another"), "a=5,b=1")] {
            let mut request = HeaderMap::new();
            invalidations.write(object, &mut request);
            assert_eq!(node_fields::read_purge_mark(&request), mark.parse().ok());
            assert_eq!(node_fields::read_outdated(&request), None);
        }
    }
}
