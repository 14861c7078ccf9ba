//! The clock by which stored copies age: the wall clock, except that it never goes back.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tokio::time::Instant;

/// Milliseconds since 1970.
pub(super) type Stamp = u64;

pub(super) struct Clock {
    started: Instant,
    /// The time at `started`. It rises when the wall clock is set forward.
    at_start: AtomicU64,
}

pub(super) fn wall() -> Stamp {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
}

impl Clock {
    /// `last` is the latest time that an earlier run has recorded.
    pub(super) fn new(last: Stamp) -> Self {
        Self { started: Instant::now(), at_start: last.into() }
    }

    pub(super) fn now(&self) -> Stamp {
        let running = self.started.elapsed().as_millis() as u64;
        let by_wall = wall().saturating_sub(running);
        self.at_start.fetch_max(by_wall, Relaxed).max(by_wall).saturating_add(running)
    }

    /// A moment in the future counts as now.
    pub(super) fn stamp(&self, moment: Instant) -> Stamp {
        self.now().saturating_sub(moment.elapsed().as_millis() as u64)
    }

    pub(super) fn instant(&self, stamp: Stamp) -> Option<Instant> {
        Instant::now().checked_sub(Duration::from_millis(self.now().saturating_sub(stamp)))
    }
}
