//! Gives out the node's link to its visitors, a piece at a time.
//!
//! While the link is free, a response books it by itself. Once one has to wait, a task takes over
//! and gives turns in the order of the [`FairQueue`].

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::class::Class;
use super::fair_queue::{FairQueue, Flow, Tag};

/// A response takes the link for this long at a time. Up to this much idle time is made up
/// for, since timers wake late.
const TIME_SLICE: Duration = Duration::from_millis(10);
/// Among more connections than this the slices shrink, so that each gets a turn every second.
const FULL_SLICES: usize = 100;
const PIECES: RangeInclusive<u64> = 1 << 10..=256 << 10;
/// Small responses never wait, so on their own they could book the link far ahead. What they take
/// beyond this is not counted, or it would delay large responses long afterwards.
const MAX_DEBT: Duration = Duration::from_secs(1);
/// Small responses get at most this many bytes counted for each byte of a waiting one.
const SMALL_SHARE: u64 = 4;

pub(super) struct Uplink {
    bytes_per_second: AtomicU64,
    epoch: Instant,
    /// Nanoseconds from `epoch` until the link is free.
    booked: AtomicU64,
    /// Nanoseconds that small responses have used while others waited, and that are not booked yet.
    debt: AtomicU64,
    queue: Mutex<FairQueue<oneshot::Sender<()>>>,
    /// Whether the task that gives turns is running. It changes only under the queue's lock.
    is_full: AtomicBool,
    /// Responses that wait for the link.
    waiting: AtomicUsize,
}

/// Counts one response as waiting for the link.
pub(super) struct Waiting {
    uplink: Arc<Uplink>,
    entry: Option<(Class, Tag)>,
}

impl Uplink {
    pub(super) fn new(bytes_per_second: u64) -> Arc<Self> {
        let (booked, debt, is_full, waiting) = Default::default();
        let (bytes_per_second, queue) = (bytes_per_second.into(), FairQueue::new().into());
        let epoch = Instant::now() - TIME_SLICE;
        Arc::new(Self { bytes_per_second, epoch, booked, debt, queue, is_full, waiting })
    }

    pub(super) fn set_speed(&self, bytes_per_second: u64) {
        self.bytes_per_second.store(bytes_per_second, Relaxed);
    }

    pub(super) fn waiting(&self) -> usize {
        self.waiting.load(Relaxed)
    }

    pub(super) fn wait(self: &Arc<Self>) -> Waiting {
        self.waiting.fetch_add(1, Relaxed);
        Waiting { uplink: self.clone(), entry: None }
    }

    /// Waits for a turn, and returns how many of `bytes` may go in it.
    pub(super) async fn turn(self: &Arc<Self>, flow: Flow, bytes: usize) -> usize {
        if !self.is_full.load(Relaxed) && self.free_at() <= Instant::now() {
            let bytes = bytes.min(self.piece(0));
            self.book(self.nanos_for(bytes));
            return bytes;
        }
        let (mut waiting, (give, turn)) = (self.wait(), oneshot::channel());
        let bytes = {
            let mut queue = self.queue.lock();
            let bytes = bytes.min(self.piece(queue.connections(flow.class)));
            waiting.entry = Some((flow.class, queue.push(flow, bytes, give)));
            if !self.is_full.swap(true, Relaxed) {
                tokio::spawn(self.clone().give_turns());
            }
            bytes
        };
        let _ = turn.await;
        waiting.entry = None;
        bytes
    }

    /// Counts bytes that go at once.
    pub(super) fn charge(&self, bytes: usize) {
        let time = self.nanos_for(bytes);
        if self.is_full.load(Relaxed) {
            self.debt.update(Relaxed, Relaxed, |debt| (debt + time).min(nanos(MAX_DEBT)));
        } else if self.free_at() < Instant::now() + MAX_DEBT {
            self.book(time);
        }
    }

    /// Nothing here waits for a response to use its turn, so a stalled visitor blocks nobody.
    async fn give_turns(self: Arc<Self>) {
        loop {
            if self.free_at() > Instant::now() {
                sleep_until(self.free_at()).await;
            }
            let mut queue = self.queue.lock();
            let Some((bytes, turn)) = queue.pop() else {
                self.is_full.store(false, Relaxed);
                return self.book(self.debt.swap(0, Relaxed));
            };
            let time = self.nanos_for(bytes);
            let most = time * SMALL_SHARE;
            let debt = self.debt.update(Relaxed, Relaxed, |debt| debt.saturating_sub(most));
            self.book(time + debt.min(most));
            let _ = turn.send(());
        }
    }

    /// The bytes of one turn, while this many `connections` wait.
    fn piece(&self, connections: usize) -> usize {
        let slice = self.bytes_per_second.load(Relaxed) * TIME_SLICE.as_millis() as u64 / 1000;
        let bytes = slice * FULL_SLICES as u64 / connections.max(FULL_SLICES) as u64;
        bytes.clamp(*PIECES.start(), *PIECES.end()) as usize
    }

    fn free_at(&self) -> Instant {
        self.epoch + Duration::from_nanos(self.booked.load(Relaxed))
    }

    fn book(&self, time: u64) {
        let earliest = nanos(self.epoch.elapsed().saturating_sub(TIME_SLICE));
        self.booked.update(Relaxed, Relaxed, |booked| booked.max(earliest) + time);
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
        if let Some((class, tag)) = self.entry {
            self.uplink.queue.lock().cancel(class, tag);
        }
        self.uplink.waiting.fetch_sub(1, Relaxed);
    }
}
