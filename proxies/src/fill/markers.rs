//! Short notes on objects that have no copy to carry them.

use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_overlay::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Of each kind. Losing one early costs a fill, or an old copy from a peer that missed the news.
const MAX_MARKERS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// How soon one visitor's request tries again to fill what could not be shared.
const RETRY: Duration = Duration::from_secs(2);
/// The same for a body that did not fit, where trying costs evictions.
const RETRY_TOO_LARGE: Duration = Duration::from_secs(60);
/// How long a marker is remembered after it has done its work.
const MEMORY: Duration = Duration::from_secs(60);

pub(crate) struct Markers {
    /// With the time of the next try.
    unshareable: Mutex<LruCache<ObjectId, (BypassReason, Instant)>>,
    outdated: Mutex<LruCache<ObjectId, Instant>>,
}

impl Markers {
    pub(crate) fn new() -> Self {
        Self {
            unshareable: Mutex::new(LruCache::sparse(MAX_MARKERS)),
            outdated: Mutex::new(LruCache::sparse(MAX_MARKERS)),
        }
    }

    pub(super) fn mark_unshareable(&self, object: ObjectId, why: BypassReason) {
        self.unshareable.lock().put(object, (why, Instant::now() + retry(why)));
    }

    pub(crate) fn mark_shareable(&self, object: ObjectId) {
        self.unshareable.lock().pop(&object);
    }

    pub(crate) fn is_unshareable(&self, object: ObjectId) -> bool {
        self.unshareable
            .lock()
            .peek(&object)
            .is_some_and(|(_, next_try)| next_try.elapsed() < MEMORY)
    }

    /// Why a request should not wait for a fill. When a new try is due, one caller is told nothing
    /// and makes it, while the others go on not waiting.
    pub(crate) fn why_unshareable(&self, object: ObjectId) -> Option<BypassReason> {
        let (mut markers, now) = (self.unshareable.lock(), Instant::now());
        let (why, next_try) = markers.get_mut(&object)?;
        if now < *next_try {
            return Some(*why);
        }
        if now < *next_try + MEMORY {
            *next_try = now + retry(*why);
        } else {
            markers.pop(&object);
        }
        None
    }

    pub(crate) fn mark_outdated(&self, object: ObjectId, moment: Instant) {
        let mut markers = self.outdated.lock();
        let latest = markers.get_or_insert_mut(object, || moment);
        *latest = moment.max(*latest);
    }

    /// When the object last changed, if that was so lately that peers may not know.
    pub(super) fn outdated(&self, object: ObjectId) -> Option<Instant> {
        self.outdated.lock().peek(&object).copied().filter(|moment| moment.elapsed() < MEMORY)
    }
}

fn retry(why: BypassReason) -> Duration {
    if why == BypassReason::TooLarge { RETRY_TOO_LARGE } else { RETRY }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_request_tries_again_while_the_others_pass() {
        let (markers, object) = (Markers::new(), ObjectId::of("http://example.org/"));
        let three_requests = || [(); 3].map(|()| markers.why_unshareable(object).is_some());
        markers.mark_unshareable(object, BypassReason::Private);
        assert_eq!(three_requests(), [true, true, true]);
        tokio::time::advance(RETRY).await;
        assert_eq!(three_requests(), [false, true, true]);
        tokio::time::advance(RETRY + MEMORY).await;
        assert_eq!(three_requests(), [false, false, false]);
    }
}
