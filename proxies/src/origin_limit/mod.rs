//! Keeps a site's requests to its origin within this node's part of the limit. Every request to an
//! origin takes an [`OriginPermit`] here first.
//!
//! - This file runs the overlay's [`Scheduler`] on real time.
//! - `interest` follows who waits for a fill, since that can change while the fill is queued.
//! - `backoff` holds requests back from an origin that sheds load.

mod backoff;
mod interest;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::refusal::Refusal;
use floodway_overlay::protocol::admission::OriginReading;
use floodway_overlay::scheduler::{
    OriginResult, Permit, Priority, QueueLimit, RequestId, Scheduler,
};
use floodway_overlay::time::Time;
use futures_util::FutureExt;
use parking_lot::Mutex;
use prometheus::Counter;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep, sleep_until};

pub(crate) use self::backoff::{Backoff, BackoffKey};
pub(crate) use self::interest::{Interest, Urgency};

/// How long a cancelled request keeps its permit. Its connection closes in the background, and the
/// origin must see that before the next request arrives.
const CLOSING_TIME: Duration = Duration::from_millis(100);

pub(crate) struct OriginLimiter {
    started: Instant,
    scheduler: Mutex<Scheduler<oneshot::Sender<OriginPermit>>>,
    /// Whether requests wait for this origin anywhere in the pool.
    is_saturated: AtomicBool,
    last_saturated: Mutex<Option<Instant>>,
    seconds_by_rank: [Counter; 5],
    pub(crate) backoff: Backoff,
}

/// The right to have one request at the origin.
pub struct OriginPermit {
    limiter: Arc<OriginLimiter>,
    permit: Option<Permit>,
    /// What the adaptive limit is told when this is dropped.
    pub(crate) result: OriginResult,
}

impl OriginLimiter {
    pub(crate) fn new(seconds_by_rank: [Counter; 5]) -> Self {
        Self {
            started: Instant::now(),
            scheduler: Mutex::new(Scheduler::new(Time::START)),
            is_saturated: AtomicBool::new(false),
            last_saturated: Mutex::default(),
            seconds_by_rank,
            backoff: Backoff::new(),
        }
    }

    /// Waits for a permit. A request that becomes more urgent moves up, and one that nobody wants
    /// any more leaves the queue.
    pub(crate) async fn acquire(
        self: &Arc<Self>,
        mut urgency: Urgency,
        mut limit: QueueLimit,
    ) -> Result<OriginPermit, Refusal> {
        let began = Instant::now();
        let wait = limit.wait;
        while let Some(priority) = urgency.priority() {
            if let Some(permit) = { self.scheduler.lock().try_acquire(self.now(), priority) } {
                return Ok(self.wrap(permit));
            }
            limit.wait = wait.saturating_sub(began.elapsed());
            let (grant, granted) = oneshot::channel();
            let (id, deadline) = self.scheduler.lock().enqueue(self.now(), priority, limit, grant);
            let _entry = QueueEntry { limiter: self, id };
            self.grant_queued();
            let refusal =
                if priority.may_wait_in_room() { Refusal::WaitingRoom } else { Refusal::Busy };
            tokio::select! {
                biased;
                permit = granted => return permit.map_err(|_| refusal),
                () = sleep_until(self.started + (deadline - Time::START)) => return Err(refusal),
                () = urgency.changed_from(priority) => {}
            }
        }
        Err(Refusal::Busy)
    }

    /// Sets this node's share of `origin_limit.in_flight`, and returns how many permits are in use.
    pub(crate) fn set_share(self: &Arc<Self>, share: usize, until: Instant) -> usize {
        self.scheduler.lock().set_share(share, self.time_of(until));
        self.grant_queued();
        self.scheduler.lock().in_flight()
    }

    pub(crate) fn follow(
        self: &Arc<Self>,
        part: Option<usize>,
        has_line: bool,
        is_saturated: bool,
    ) {
        if self.is_saturated.swap(is_saturated, Relaxed) {
            *self.last_saturated.lock() = Some(Instant::now());
        }
        self.scheduler.lock().follow(part, has_line);
        self.grant_queued();
    }

    pub(crate) fn take_reading(&self) -> OriginReading {
        self.scheduler.lock().take_reading(self.now())
    }

    pub(crate) fn is_saturated(&self) -> bool {
        self.is_saturated.load(Relaxed)
    }

    pub(crate) fn was_saturated_within(&self, span: Duration) -> bool {
        self.is_saturated() || self.last_saturated.lock().is_some_and(|last| last.elapsed() < span)
    }

    pub(crate) fn is_share_used_up(&self) -> bool {
        self.scheduler.lock().is_share_used_up()
    }

    /// How many requests have a permit or wait for one.
    pub(crate) fn waiting(&self) -> usize {
        let scheduler = self.scheduler.lock();
        scheduler.in_flight() + scheduler.queued()
    }

    fn now(&self) -> Time {
        self.time_of(Instant::now())
    }

    fn time_of(&self, instant: Instant) -> Time {
        Time::START + instant.saturating_duration_since(self.started)
    }

    fn wrap(self: &Arc<Self>, permit: Permit) -> OriginPermit {
        OriginPermit { limiter: self.clone(), permit: Some(permit), result: OriginResult::Unknown }
    }

    fn grant_queued(self: &Arc<Self>) {
        // Sent outside the lock, since dropping a permit that nobody receives takes the lock again.
        while let Some((grant, permit)) = { self.scheduler.lock().poll(self.now()) } {
            if let Some(permit) = permit {
                let _ = grant.send(self.wrap(permit));
            }
        }
    }
}

impl OriginPermit {
    /// Keeps the permit while `request` is at the origin, and then returns both. If this future is
    /// dropped first, as by a time-out or a reload, the permit is kept a little longer, while the
    /// connection closes.
    pub async fn hold<T>(self, request: impl Future<Output = T>) -> (T, Self) {
        let mut unanswered = Unanswered(Some(self));
        let answer = request.await;
        (answer, unanswered.0.take().expect("only a drop takes the permit"))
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
        let Some(permit) = self.permit.take() else { return };
        let (limiter, rank) = (&self.limiter, permit.rank());
        let took = limiter.scheduler.lock().finish(limiter.now(), permit, self.result);
        limiter.seconds_by_rank[rank as usize].inc_by(took.as_secs_f64());
        limiter.grant_queued();
    }
}

/// Takes a request out of the queue when it stops waiting.
struct QueueEntry<'a> {
    limiter: &'a OriginLimiter,
    id: RequestId,
}

impl Drop for QueueEntry<'_> {
    fn drop(&mut self) {
        self.limiter.scheduler.lock().cancel(self.limiter.now(), self.id);
    }
}

impl From<Priority> for Urgency {
    fn from(priority: Priority) -> Self {
        Self::Fixed(priority)
    }
}

#[cfg(test)]
mod tests {
    use floodway_overlay::protocol::admission::Subscriber;
    use futures_util::future::join_all;
    use tokio::sync::watch;

    use super::*;

    const WAIT: Duration = Duration::from_secs(10);
    const QUEUE: QueueLimit = QueueLimit { length: 99, wait: WAIT };

    fn limiter(limit: usize) -> Arc<OriginLimiter> {
        let counters = [(); 5].map(|()| Counter::new("seconds", "Seconds.").unwrap());
        let limiter = Arc::new(OriginLimiter::new(counters));
        limiter.set_share(limit, Instant::now() + 9 * WAIT);
        limiter
    }

    async fn permit(limiter: &Arc<OriginLimiter>) -> Result<OriginPermit, Refusal> {
        limiter.acquire(Priority::Staff.into(), QUEUE).await
    }

    fn anonymous(host: u8) -> Priority {
        Priority::Anonymous(Subscriber::of([192, 0, 2, host].into()))
    }

    #[tokio::test(start_paused = true)]
    async fn those_who_wait_already_keep_to_a_share_that_has_shrunk() {
        let limiter = limiter(3);
        let visit = async |_| {
            let _permit = permit(&limiter).await.unwrap();
            sleep(WAIT / 10).await;
        };
        let began = Instant::now();
        let shrink = async { assert_eq!(limiter.set_share(1, began + WAIT), 3) };
        tokio::join!(biased; join_all((0..6).map(visit)), shrink);
        assert_eq!(began.elapsed(), WAIT * 4 / 10, "three at once, and then three in turn");
    }

    #[tokio::test(start_paused = true)]
    async fn a_limit_that_is_not_renewed_lets_nobody_through() {
        let limiter = limiter(1);
        let first = permit(&limiter).await.unwrap();
        sleep(9 * WAIT).await;
        let (second, ()) = tokio::join!(biased; permit(&limiter), async { drop(first) });
        assert_eq!(second.err(), Some(Refusal::Busy));
        limiter.set_share(1, Instant::now() + WAIT);
        assert!(permit(&limiter).await.is_ok());
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_given_up_keeps_its_permit_while_its_connection_closes() {
        let (limiter, began) = (limiter(1), Instant::now());
        permit(&limiter).await.unwrap().hold(async {}).await;
        let request = permit(&limiter).await.unwrap();
        assert_eq!(began.elapsed(), Duration::ZERO, "an answer frees the permit at once");
        assert!(request.hold(std::future::pending::<()>()).now_or_never().is_none());
        let _next = permit(&limiter).await.unwrap();
        assert_eq!(began.elapsed(), CLOSING_TIME);
    }

    #[tokio::test(start_paused = true)]
    async fn nobody_waits_longer_than_the_limit() {
        let limiter = limiter(1);
        let visit = async |_| {
            let _permit = permit(&limiter).await.ok()?;
            sleep(WAIT * 2 / 5).await;
            Some(())
        };
        assert_eq!(join_all((0..6).map(visit)).await.into_iter().flatten().count(), 3);
        assert_eq!(limiter.waiting(), 0);
    }

    #[tokio::test(start_paused = true)]
    async fn a_queued_fill_moves_up_when_others_join_and_leaves_when_all_have_left() {
        let limiter = limiter(1);
        let first = permit(&limiter).await.unwrap();
        let fills = [1, 2, 3].map(|host| watch::Sender::new(Interest::new(anonymous(host), None)));
        let order = Mutex::new(Vec::new());
        let fetch = async |index: usize| {
            let permit = limiter.acquire(Urgency::Of(fills[index].subscribe()), QUEUE).await;
            order.lock().push((index, permit.is_ok()));
        };
        let visitors = async {
            fills[0].send_modify(Interest::leave);
            fills[2].send_modify(|interest| interest.join(anonymous(4)));
            sleep(WAIT / 100).await;
            drop(first);
        };
        tokio::join!(biased; join_all((0..3).map(fetch)), visitors);
        assert_eq!(order.into_inner(), [(0, false), (2, true), (1, true)]);
    }
}
