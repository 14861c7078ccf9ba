//! Keeps a stream of changes to one page from costing a fetch for each.

use std::num::NonZeroUsize;
use std::time::Duration;

use floodway_overlay::names::ObjectId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::rate_limit::RateLimit;

/// In a stream, a change takes effect after this time, together with all that came meanwhile.
const INTERVAL: Duration = Duration::from_secs(1);
/// This many take effect at once. A node may hear of one edit in up to three ways.
const BURST: u32 = 8;
/// To forget an object early costs only a few fetches.
const MAX_OBJECTS: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

pub(crate) struct Pace(Mutex<LruCache<ObjectId, RateLimit>>);

impl Default for Pace {
    fn default() -> Self {
        Self(Mutex::new(LruCache::sparse(MAX_OBJECTS)))
    }
}

impl Pace {
    /// Returns when a change takes effect. Ask only if it outdates something that was not yet.
    pub(super) fn next(&self, object: ObjectId) -> Instant {
        let mut objects = self.0.lock();
        let limit = objects.get_or_insert(object, || RateLimit::new(BURST * INTERVAL));
        if limit.try_spend(INTERVAL) {
            return Instant::now();
        }
        // A change that waits costs a fetch too. The test keeps many variants from running up a debt.
        if !limit.is_overdrawn() {
            limit.spend(INTERVAL);
        }
        Instant::now() + INTERVAL
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::{sleep, sleep_until};

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn the_first_changes_take_effect_at_once_and_a_stream_once_a_second() {
        let (pace, page, began) = (Pace::default(), ObjectId::of("page"), Instant::now());
        for _ in 0..BURST {
            assert_eq!(pace.next(page), began);
        }
        for _ in 0..60 {
            sleep_until(pace.next(page)).await;
        }
        assert_eq!(began.elapsed(), 60 * INTERVAL);
        assert_eq!(pace.next(ObjectId::of("another")), Instant::now());
        sleep(INTERVAL).await;
        assert_eq!(pace.next(page), Instant::now());
    }
}
