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
/// For how long after an object's change other nodes may not know of it.
const RETENTION: Duration = Duration::from_secs(60);

pub(crate) struct Invalidations {
    /// When each object last changed.
    outdated: Mutex<LruCache<ObjectId, Instant>>,
    /// The purges that this node has begun to apply.
    purges: RwLock<PurgeMark>,
}

impl Invalidations {
    pub(crate) fn new() -> Self {
        Self { outdated: Mutex::new(LruCache::sparse(MAX_OBJECTS)), purges: RwLock::default() }
    }

    pub(crate) fn note_outdated(&self, object: ObjectId, moment: Instant) {
        let mut outdated = self.outdated.lock();
        let latest = outdated.get_or_insert_mut(object, || moment);
        *latest = moment.max(*latest);
    }

    pub(crate) fn note_purges(&self, mark: PurgeMark) {
        *self.purges.write() = mark;
    }

    /// Adds the fields to a fill's `request` for `object`.
    pub(super) fn write(&self, object: ObjectId, request: &mut HeaderMap) {
        let changed = self.outdated.lock().peek(&object).copied();
        if let Some(moment) = changed.filter(|moment| moment.elapsed() < RETENTION) {
            node_fields::write_outdated(request, moment);
        }
        node_fields::write_purge_mark(request, &self.purges.read());
    }
}
