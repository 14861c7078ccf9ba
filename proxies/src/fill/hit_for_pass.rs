//! Remembers the objects that could not be shared, so that their requests go upstream at once and
//! do not wait for each other's fills.

use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_overlay::names::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

/// To forget an object early costs only one more fill.
const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// How soon one request tries again to fill what could not be shared.
const RETRY: Duration = Duration::from_secs(2);
/// The same for a body that did not fit, where each try costs evictions.
const RETRY_TOO_LARGE: Duration = Duration::from_secs(60);
/// How long an object is remembered after its next try was due.
const RETENTION: Duration = Duration::from_secs(60);

/// For each object, why it could not be shared and when a fill is tried again.
pub(crate) struct HitForPass(Mutex<LruCache<ObjectId, (BypassReason, Instant)>>);

impl HitForPass {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_OBJECTS)))
    }

    pub(super) fn insert(&self, object: ObjectId, reason: BypassReason) {
        self.0.lock().put(object, (reason, Instant::now() + retry(reason)));
    }

    pub(crate) fn remove(&self, object: ObjectId) {
        self.0.lock().pop(&object);
    }

    /// Why the object could not be shared at its last fill.
    pub(crate) fn reason(&self, object: ObjectId) -> Option<BypassReason> {
        self.0.lock().peek(&object).map(|&(reason, _)| reason)
    }

    pub(super) fn contains(&self, object: ObjectId) -> bool {
        self.0.lock().peek(&object).is_some_and(|(_, next_try)| next_try.elapsed() < RETENTION)
    }

    /// Returns why a request should pass without waiting for a fill. When a new try is due, one
    /// caller gets `None` and makes that try, while the others go on passing.
    pub(crate) fn pass_reason(&self, object: ObjectId) -> Option<BypassReason> {
        let (mut objects, now) = (self.0.lock(), Instant::now());
        let (reason, next_try) = objects.get_mut(&object)?;
        if now < *next_try {
            return Some(*reason);
        }
        if now < *next_try + RETENTION {
            *next_try = now + retry(*reason);
        } else {
            objects.pop(&object);
        }
        None
    }
}

fn retry(reason: BypassReason) -> Duration {
    if reason == BypassReason::TooLarge { RETRY_TOO_LARGE } else { RETRY }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn one_request_tries_again_while_the_others_pass() {
        let (objects, object) = (HitForPass::new(), ObjectId::of("http://example.org/"));
        let three_requests = || [(); 3].map(|()| objects.pass_reason(object).is_some());
        objects.insert(object, BypassReason::Private);
        assert_eq!(three_requests(), [true, true, true]);
        tokio::time::advance(RETRY).await;
        assert_eq!(three_requests(), [false, true, true]);
        tokio::time::advance(RETRY + RETENTION).await;
        assert_eq!(three_requests(), [false, false, false]);
    }
}
