//! Keeps a site's requests to its origin within this node's part of `origin_limit`, and queues the
//! rest. Every request to an origin takes an [`OriginPermit`] here first.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::refusal::Refusal;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

use self::RequestClass::{Anonymous, Fill, Personal};

/// How long a cancelled request keeps its permit. Its connection closes in the background, and the
/// origin must see that before the next request arrives.
const CLOSING_TIME: Duration = Duration::from_millis(100);

/// What kind of request waits for the origin. This decides its priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestClass {
    /// Its answer serves everyone, so it goes first.
    Fill,
    /// An anonymous visitor's request for something that cannot be shared.
    Anonymous,
    /// Gets every fourth permit and a quarter of the queue, so that an editor can still post.
    Personal,
}

#[derive(Default)]
pub(crate) struct OriginLimiter(Mutex<State>);

#[derive(Default)]
struct State {
    /// This node's part of the pool's limit. It expires at `until`, unless the pool renews it.
    limit: usize,
    until: Option<Instant>,
    in_flight: usize,
    /// By class, in the order of arrival.
    queues: [BTreeMap<u64, oneshot::Sender<OriginPermit>>; 3],
    arrivals: u64,
    grants: u64,
}

/// The right to have one request at the origin.
pub struct OriginPermit(Arc<OriginLimiter>);

impl OriginLimiter {
    /// Waits up to `wait` for a permit. Fails at once if `queue` requests are waiting already.
    pub(crate) async fn acquire(
        self: &Arc<Self>,
        class: RequestClass,
        queue: usize,
        wait: Duration,
    ) -> Result<OriginPermit, Refusal> {
        let (grant, granted) = oneshot::channel();
        let number = {
            let mut state = self.0.lock();
            if state.take_free_permit() {
                return Ok(OriginPermit(self.clone()));
            }
            state.enqueue(class, queue, grant).ok_or(Refusal::Busy)?
        };
        let _entry = QueueEntry { limiter: self, class, number };
        self.grant_queued();
        let granted = tokio::time::timeout(wait, granted).await;
        granted.ok().and_then(Result::ok).ok_or(Refusal::Busy)
    }

    /// Sets the limit, and returns how many permits are in use. No permit is taken back, so a
    /// lower limit takes effect as requests finish.
    pub(crate) fn allow(self: &Arc<Self>, limit: usize, until: Instant) -> usize {
        let mut state = self.0.lock();
        (state.limit, state.until) = (limit, Some(until));
        drop(state);
        self.grant_queued();
        self.0.lock().in_flight
    }

    pub(crate) fn try_acquire(self: &Arc<Self>) -> Option<OriginPermit> {
        self.0.lock().take_free_permit().then(|| OriginPermit(self.clone()))
    }

    /// How many requests have a permit or wait for one.
    pub(crate) fn waiting(&self) -> usize {
        let state = self.0.lock();
        state.in_flight + state.queued()
    }

    fn grant_queued(self: &Arc<Self>) {
        // Sent outside the lock, since dropping a permit that nobody receives takes the lock again.
        while let Some(grant) = { self.0.lock().next() } {
            let _ = grant.send(OriginPermit(self.clone()));
        }
    }
}

impl State {
    fn queued(&self) -> usize {
        self.queues.iter().map(BTreeMap::len).sum()
    }

    fn has_room(&self) -> bool {
        self.in_flight < self.limit && Some(Instant::now()) < self.until
    }

    fn take_free_permit(&mut self) -> bool {
        let is_free = self.has_room() && self.queued() == 0;
        self.in_flight += usize::from(is_free);
        is_free
    }

    fn enqueue(
        &mut self,
        class: RequestClass,
        queue: usize,
        grant: oneshot::Sender<OriginPermit>,
    ) -> Option<u64> {
        if self.queued() >= queue {
            let personal = self.queues[Personal as usize].len();
            let quarter = queue.div_ceil(4);
            let evictable: &[RequestClass] = match class {
                Personal if personal < quarter => &[Anonymous, Fill],
                Fill if personal > quarter => &[Anonymous, Personal],
                Fill => &[Anonymous],
                _ => &[],
            };
            evictable.iter().find_map(|&class| self.queues[class as usize].pop_last())?;
        }
        self.arrivals += 1;
        self.queues[class as usize].insert(self.arrivals, grant);
        Some(self.arrivals)
    }

    fn next(&mut self) -> Option<oneshot::Sender<OriginPermit>> {
        if self.queued() == 0 || !self.has_room() {
            return None;
        }
        let order = match self.grants % 4 {
            3 => [Personal, Fill, Anonymous],
            _ => [Fill, Anonymous, Personal],
        };
        let (_, grant) = order.iter().find_map(|&class| self.queues[class as usize].pop_first())?;
        self.grants += 1;
        self.in_flight += 1;
        Some(grant)
    }
}

impl OriginPermit {
    /// Keeps the permit while `request` is at the origin. If this future is dropped first, as by a
    /// time-out or a reload, the permit is kept a little longer, while the connection closes.
    pub async fn hold<T>(self, request: impl Future<Output = T>) -> T {
        let mut unanswered = Unanswered(Some(self));
        let answer = request.await;
        unanswered.0 = None;
        answer
    }
}

struct Unanswered(Option<OriginPermit>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(permit) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(sleep(CLOSING_TIME).map(|()| drop(permit)));
        }
    }
}

impl Drop for OriginPermit {
    fn drop(&mut self) {
        self.0.0.lock().in_flight -= 1;
        self.0.grant_queued();
    }
}

/// Takes a request out of the queue when it stops waiting.
struct QueueEntry<'a> {
    limiter: &'a OriginLimiter,
    class: RequestClass,
    number: u64,
}

impl Drop for QueueEntry<'_> {
    fn drop(&mut self) {
        self.limiter.0.lock().queues[self.class as usize].remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::*;

    const WAIT: Duration = Duration::from_secs(10);

    fn limiter(limit: usize) -> Arc<OriginLimiter> {
        let limiter = Arc::<OriginLimiter>::default();
        limiter.allow(limit, Instant::now() + 9 * WAIT);
        limiter
    }

    /// The arrivals that get the only permit, in order, if each holds it for `hold`.
    async fn served(queue: usize, hold: Duration, arrivals: &[RequestClass]) -> Vec<usize> {
        let (limiter, order) = (limiter(1), Mutex::new(Vec::new()));
        let visit = async |(index, &class)| {
            if let Ok(_permit) = limiter.acquire(class, queue, WAIT).await {
                order.lock().push(index);
                tokio::time::sleep(hold).await;
            }
        };
        join_all(arrivals.iter().enumerate().map(visit)).await;
        assert_eq!(limiter.0.lock().in_flight, 0);
        assert_eq!(limiter.0.lock().queued(), 0);
        order.into_inner()
    }

    #[tokio::test(start_paused = true)]
    async fn fills_go_first_but_every_fourth_permit_is_personal() {
        let arrivals = [Fill, Personal, Personal, Anonymous, Fill, Fill, Fill, Fill, Fill];
        assert_eq!(served(99, WAIT / 100, &arrivals).await, [0, 4, 5, 6, 1, 7, 8, 3, 2]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_queue_refuses_the_crowd_but_makes_room_for_an_editor() {
        let arrivals = [Fill, Fill, Anonymous, Fill, Fill, Anonymous, Personal, Personal, Fill];
        assert_eq!(served(4, WAIT / 100, &arrivals).await, [0, 1, 3, 4, 6]);
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_wait_already_keep_to_a_share_that_has_shrunk() {
        let limiter = limiter(3);
        let visit = async |_| {
            let _permit = limiter.acquire(Fill, 9, WAIT).await.unwrap();
            tokio::time::sleep(WAIT / 10).await;
        };
        let began = Instant::now();
        let shrink = async { assert_eq!(limiter.allow(1, began + WAIT), 3) };
        tokio::join!(biased; join_all((0..6).map(visit)), shrink);
        assert_eq!(began.elapsed(), WAIT * 4 / 10, "three at once, and then three in turn");
    }

    #[tokio::test(start_paused = true)]
    async fn a_limit_that_is_not_renewed_lets_nobody_through() {
        let limiter = limiter(1);
        let first = limiter.try_acquire().unwrap();
        tokio::time::sleep(9 * WAIT).await;
        let (second, ()) =
            tokio::join!(biased; limiter.acquire(Fill, 9, WAIT), async { drop(first) });
        assert!(second.is_err() && limiter.try_acquire().is_none());
        limiter.allow(1, Instant::now() + WAIT);
        assert!(limiter.try_acquire().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_given_up_keeps_its_permit_while_its_connection_closes() {
        let (limiter, began) = (limiter(1), Instant::now());
        limiter.try_acquire().unwrap().hold(async {}).await;
        let request = limiter.try_acquire().expect("an answer frees the permit at once");
        assert!(request.hold(std::future::pending::<()>()).now_or_never().is_none());
        let _next = limiter.acquire(Fill, 9, WAIT).await.unwrap();
        assert_eq!(began.elapsed(), CLOSING_TIME);
    }

    #[tokio::test(start_paused = true)]
    async fn nobody_waits_longer_than_the_limit() {
        assert_eq!(served(99, WAIT * 2 / 5, &[Fill; 6]).await, [0, 1, 2]);
    }
}
