//! A barrier at which the origin holds a reply until the test says so.

use std::sync::Arc;

use parking_lot::{Condvar, Mutex};

use crate::common::wait::DEADLINE;

#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<(Mutex<bool>, Condvar)>);

impl Gate {
    pub(crate) fn closed() -> Self {
        Self::default()
    }

    /// Lets through those who wait, and all who come later.
    pub(crate) fn open(&self) {
        let (open, opened) = &*self.0;
        *open.lock() = true;
        opened.notify_all();
    }

    /// Waits, and returns whether the gate opened. The time-out frees a failed test's threads, and
    /// is longer than any visitor's.
    pub(crate) fn pass(&self) -> bool {
        let (open, opened) = &*self.0;
        !opened.wait_while_for(&mut open.lock(), |open| !*open, 2 * DEADLINE).timed_out()
    }
}
