//! This node's part in the pool: the overlay's `Member`, run on real time and real sockets.
//!
//! The [`Driver`] owns the member, on a thread of its own. So busy workers cannot delay a heartbeat,
//! and no visitor waits for a lock that the driver holds. Everything else uses a [`Pool`] handle:
//!
//! - to read the latest [`Snapshot`], or follow one of the [`Feeds`],
//! - to have the driver call the member, with [`Pool::tell`] or [`Pool::ask`],
//! - to take one of the [`slots`] for large responses.

mod cpu;
mod driver;
mod feeds;
mod log;
mod metrics;
mod slots;
mod snapshot;
#[cfg(test)]
mod tests;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use arc_swap::{ArcSwap, Guard};
use floodway_overlay::names::NodeId;
use floodway_overlay::routing::{Advice, Miss};
use floodway_overlay::time::Time;
use floodway_proxies::fill::SearchResult;
use tokio::sync::{Mutex, mpsc, oneshot};
use tokio::time::Instant;

pub(super) use self::driver::{Driver, DriverThread, LocalCache};
pub(super) use self::feeds::{DnsAnswers, Events, Feeds, Records};
use self::slots::SpareSlots;
pub(super) use self::snapshot::Snapshot;
use crate::config::Config;
use crate::status::Status;

/// When this many calls wait for the driver, it takes no more that visitors have caused.
const MAX_BACKLOG: usize = 65_536;

type Call = Box<dyn FnOnce(&mut Driver, Time) + Send>;

/// A handle on the driver. Cheap to clone.
#[derive(Clone)]
pub(super) struct Pool(Arc<Shared>);

struct Shared {
    me: NodeId,
    started: Instant,
    snapshot: ArcSwap<Snapshot>,
    feeds: Feeds,
    spare_slots: SpareSlots,
    calls: mpsc::UnboundedSender<Call>,
    backlog: AtomicUsize,
    /// Held by the one call for a status that is queued, so that readers cannot fill the queue.
    status_lock: Arc<Mutex<()>>,
}

/// Reading. None of this waits for the driver.
impl Pool {
    pub(super) fn me(&self) -> &NodeId {
        &self.0.me
    }

    pub(super) fn snapshot(&self) -> Guard<Arc<Snapshot>> {
        self.0.snapshot.load()
    }

    /// The pool file that the node now runs from.
    pub(super) fn config(&self) -> Arc<Config> {
        self.snapshot().config.clone()
    }

    pub(super) fn feeds(&self) -> &Feeds {
        &self.0.feeds
    }

    /// The events from now on that a role may have to act on.
    pub(super) fn events(&self) -> Events {
        Events::of(&self.0.feeds.events)
    }

    /// Returns when a snapshot meets `condition`, which must be about nodes and their liveness.
    pub(super) async fn until(&self, condition: impl Fn(&Snapshot) -> bool) {
        let mut changes = self.0.feeds.liveness.subscribe();
        // It cannot fail, since `self` holds the sender.
        let _ = changes.wait_for(|()| condition(&self.snapshot())).await;
    }

    /// Unless the driver is [stopped](DriverThread::stop), it ends only by a panic.
    pub(super) async fn until_driver_ends(&self) {
        self.0.calls.closed().await;
    }

    /// Converts the member's time.
    pub(super) fn instant(&self, time: Time) -> Instant {
        self.0.started + (time - Time::START)
    }
}

/// Calling the driver. Calls run in the order in which they were made, and must not block.
impl Pool {
    /// Use [`Self::try_tell`] instead, if visitors can cause any number of these calls.
    pub(super) fn tell(&self, call: impl FnOnce(&mut Driver, Time) + Send + 'static) {
        self.0.backlog.fetch_add(1, Relaxed);
        // The driver is gone only while the node is stopping.
        let _ = self.0.calls.send(Box::new(call));
    }

    /// Drops the call and returns false if the driver is too far behind.
    pub(super) fn try_tell(&self, call: impl FnOnce(&mut Driver, Time) + Send + 'static) -> bool {
        let has_room = self.0.backlog.load(Relaxed) < MAX_BACKLOG;
        if has_room {
            self.tell(call);
        }
        has_room
    }

    /// Returns the call's result, once the snapshot shows its effects.
    pub(super) async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Driver, Time) -> T + Send + 'static,
    ) -> T {
        let (answer, answered) = oneshot::channel();
        self.tell(|driver, now| {
            let result = call(driver, now);
            driver.flush();
            let _ = answer.send(result);
        });
        match answered.await {
            Ok(result) => result,
            // The node is stopping, and will drop this task.
            Err(_) => std::future::pending().await,
        }
    }

    pub(super) async fn status(&self) -> Status {
        let guard = self.0.status_lock.clone().lock_owned().await;
        self.ask(move |driver, _| {
            let _guard = guard;
            Status::of(driver.pool.me(), &driver.member)
        })
        .await
    }

    /// Begins a search. Its result is a nearby proxy that has a fresh copy, if one says so in time.
    pub(super) async fn search(&self, miss: Miss) -> (Advice, SearchResult) {
        let ((advise, advice), (answer, answered)) = (oneshot::channel(), oneshot::channel());
        self.try_tell(move |driver, now| {
            let search = driver.member.search(now, miss.object);
            driver.searches.insert(search, answer);
            let _ = advise.send(driver.member.advise(now, search, &miss));
        });
        (advice.await.unwrap_or(Advice::GoOn), Box::pin(async { answered.await.ok().flatten() }))
    }

    /// Returns once `node` is down or has stopped answering. It is pinged while this is awaited.
    pub(super) async fn until_unresponsive(&self, node: &NodeId) {
        let watched = node.clone();
        let is_watched = self.try_tell(move |driver, now| driver.member.watch(now, &watched));
        let _unwatch = is_watched.then(|| UnwatchOnDrop { pool: self, node });
        self.until(|snapshot| snapshot.is_unresponsive(node)).await;
    }
}

struct UnwatchOnDrop<'a> {
    pool: &'a Pool,
    node: &'a NodeId,
}

impl Drop for UnwatchOnDrop<'_> {
    fn drop(&mut self) {
        let node = self.node.clone();
        self.pool.tell(move |driver, _| driver.member.unwatch(&node));
    }
}
