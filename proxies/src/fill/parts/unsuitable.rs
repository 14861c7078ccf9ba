//! Remembers the files that cannot be put together from parts, so that their next fills read them
//! whole. Their origin ignores ranges, or has no strong validator, or one that keeps changing, as it
//! does when several servers each make their own.

use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// To forget a file early costs only one more attempt.
const MAX_FILES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
const RETENTION: Duration = Duration::from_secs(600);

/// For each file, whether it is unsuitable or has only changed once, and since when.
pub(in crate::fill) struct Unsuitable(Mutex<LruCache<ObjectId, (bool, Instant)>>);

impl Unsuitable {
    pub(in crate::fill) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_FILES)))
    }

    pub(in crate::fill) fn contains(&self, object: ObjectId) -> bool {
        self.get(object) == Some(true)
    }

    pub(in crate::fill) fn insert(&self, object: ObjectId) {
        self.0.lock().put(object, (true, Instant::now()));
    }

    /// One change is a new release. A second one soon after is a habit.
    pub(super) fn note_change(&self, object: ObjectId) {
        let is_repeated = self.get(object).is_some();
        self.0.lock().put(object, (is_repeated, Instant::now()));
    }

    fn get(&self, object: ObjectId) -> Option<bool> {
        let (is_unsuitable, since) = *self.0.lock().peek(&object)?;
        (since.elapsed() < RETENTION).then_some(is_unsuitable)
    }
}
