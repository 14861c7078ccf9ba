//! Something that holds now and then, and may have overlapped a visit.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use parking_lot::Mutex;

#[derive(Default)]
pub(crate) struct Condition {
    holds: AtomicBool,
    ended: Mutex<Option<Instant>>,
}

impl Condition {
    pub(crate) fn during(&self, work: impl FnOnce()) {
        self.holds.store(true, SeqCst);
        work();
        *self.ended.lock() = Some(Instant::now());
        self.holds.store(false, SeqCst);
    }

    pub(crate) fn has_held_since(&self, time: Instant) -> bool {
        self.holds.load(SeqCst) || *self.ended.lock() > Some(time)
    }
}
