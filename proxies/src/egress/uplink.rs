//! Shares out the node's link to its visitors, first come first served.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use tokio::time::Instant;

/// A response takes the link for this long at a time. Up to this much idle time is made up
/// for, since timers wake late.
const TIME_SLICE: Duration = Duration::from_millis(10);
const PIECES: std::ops::RangeInclusive<u64> = 1 << 10..=256 << 10;
/// Small responses never wait, so on their own they could book the link far ahead. What they take
/// beyond this is not counted, or it would delay large responses long afterwards.
const MAX_DEBT: Duration = Duration::from_secs(1);

pub(super) struct Uplink {
    bytes_per_second: AtomicU64,
    epoch: Instant,
    /// Nanoseconds from `epoch` until the link is free.
    booked: AtomicU64,
    /// Responses that wait for the link.
    waiting: AtomicUsize,
}

/// Counts one response as waiting for the link.
pub(super) struct Waiting(Arc<Uplink>);

impl Uplink {
    pub(super) fn new(bytes_per_second: u64) -> Arc<Self> {
        let (booked, waiting) = Default::default();
        let bytes_per_second = bytes_per_second.into();
        Arc::new(Self { bytes_per_second, epoch: Instant::now() - TIME_SLICE, booked, waiting })
    }

    pub(super) fn set_speed(&self, bytes_per_second: u64) {
        self.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub(super) fn wait(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Relaxed);
        Waiting(self.clone())
    }

    /// The bytes that pass in one time slice.
    pub(super) fn piece(&self) -> usize {
        let bytes = self.bytes_per_second.load(Relaxed) * TIME_SLICE.as_millis() as u64 / 1000;
        bytes.clamp(*PIECES.start(), *PIECES.end()) as usize
    }

    /// Books the link for `bytes`, and returns when they will have passed.
    pub(super) fn book(&self, bytes: usize) -> Instant {
        let earliest = nanos(self.epoch.elapsed().saturating_sub(TIME_SLICE));
        let after = |booked: u64| booked.max(earliest) + self.nanos_for(bytes);
        self.epoch + Duration::from_nanos(after(self.booked.update(Relaxed, Relaxed, after)))
    }

    /// Books the link for bytes that go at once.
    pub(super) fn charge(&self, bytes: usize) {
        let slices = self.nanos_for(self.piece()) * self.waiting() as u64;
        if self.booked.load(Relaxed) < nanos(self.epoch.elapsed() + MAX_DEBT) + slices {
            self.book(bytes);
        }
    }

    fn nanos_for(&self, bytes: usize) -> u64 {
        bytes as u64 * 1_000_000_000 / self.bytes_per_second.load(Relaxed)
    }
}

fn nanos(span: Duration) -> u64 {
    span.as_nanos() as u64
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Relaxed);
    }
}
