//! Keeps the requests that await an origin's answer within its limit, and queues the rest.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::refusal::Refusal;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep};

/// How long a request that was given up keeps its place. Its connection closes in the background,
/// and the origin must see that before the next request arrives.
const CLOSING_TIME: Duration = Duration::from_millis(100);

/// Who is waiting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    /// Its answer serves everyone, so it goes first.
    Fill,
    /// One of the crowd, asking for something that cannot be shared.
    Anonymous,
    /// It has every fourth place and a quarter of the queue: an editor must still be able to post.
    Personal,
}

#[derive(Default)]
pub(crate) struct Gate(Mutex<State>);

#[derive(Default)]
struct State {
    /// This node's part of the pool's limit, which lapses unless the pool renews it.
    places: usize,
    until: Option<Instant>,
    in_flight: usize,
    /// By class, in the order of arrival.
    queues: [BTreeMap<u64, oneshot::Sender<Place>>; 3],
    arrivals: u64,
    turns: u64,
}

/// The right to have one request at the origin.
pub struct Place(Arc<Gate>);

impl Gate {
    /// Waits for a place, unless `queue` others do already.
    pub(crate) async fn enter(
        self: &Arc<Self>,
        class: Class,
        queue: usize,
        wait: Duration,
    ) -> Result<Place, Refusal> {
        let (call, called) = oneshot::channel();
        let number = {
            let mut state = self.0.lock();
            if state.take_free_place() {
                return Ok(Place(self.clone()));
            }
            state.enqueue(class, queue, call).ok_or(Refusal::Busy)?
        };
        let _ticket = Ticket { gate: self, class, number };
        self.call_next();
        let called = tokio::time::timeout(wait, called).await;
        called.ok().and_then(Result::ok).ok_or(Refusal::Busy)
    }

    /// Says how many places are taken. Those who have one keep it, so a smaller number takes hold
    /// as they finish.
    pub(crate) fn allow(self: &Arc<Self>, places: usize, until: Instant) -> usize {
        let mut state = self.0.lock();
        (state.places, state.until) = (places, Some(until));
        drop(state);
        self.call_next();
        self.0.lock().in_flight
    }

    pub(crate) fn enter_if_free(self: &Arc<Self>) -> Option<Place> {
        self.0.lock().take_free_place().then(|| Place(self.clone()))
    }

    /// The requests that have a place, and those that wait for one.
    pub(crate) fn waiting(&self) -> usize {
        let state = self.0.lock();
        state.in_flight + state.queued()
    }

    fn call_next(self: &Arc<Self>) {
        // Sent outside the lock, since a place that nobody takes is dropped, which locks again.
        while let Some(call) = { self.0.lock().next() } {
            let _ = call.send(Place(self.clone()));
        }
    }
}

impl State {
    fn queued(&self) -> usize {
        self.queues.iter().map(BTreeMap::len).sum()
    }

    fn has_room(&self) -> bool {
        self.in_flight < self.places && Some(Instant::now()) < self.until
    }

    fn take_free_place(&mut self) -> bool {
        let is_free = self.has_room() && self.queued() == 0;
        self.in_flight += usize::from(is_free);
        is_free
    }

    fn enqueue(&mut self, class: Class, queue: usize, call: oneshot::Sender<Place>) -> Option<u64> {
        if self.queued() >= queue {
            let personal = self.queues[Class::Personal as usize].len();
            let quarter = queue.div_ceil(4);
            let yielding: &[Class] = match class {
                Class::Personal if personal < quarter => &[Class::Anonymous, Class::Fill],
                Class::Fill if personal > quarter => &[Class::Anonymous, Class::Personal],
                Class::Fill => &[Class::Anonymous],
                _ => &[],
            };
            yielding.iter().find_map(|&class| self.queues[class as usize].pop_last())?;
        }
        self.arrivals += 1;
        self.queues[class as usize].insert(self.arrivals, call);
        Some(self.arrivals)
    }

    fn next(&mut self) -> Option<oneshot::Sender<Place>> {
        if self.queued() == 0 || !self.has_room() {
            return None;
        }
        let order = match self.turns % 4 {
            3 => [Class::Personal, Class::Fill, Class::Anonymous],
            _ => [Class::Fill, Class::Anonymous, Class::Personal],
        };
        let (_, call) = order.iter().find_map(|&class| self.queues[class as usize].pop_first())?;
        self.turns += 1;
        self.in_flight += 1;
        Some(call)
    }
}

impl Place {
    /// Keeps the place while `request` is at the origin. If this future is dropped first, as by a
    /// time-out or a reload, the place is kept for [`CLOSING_TIME`] more.
    pub async fn hold<T>(self, request: impl Future<Output = T>) -> T {
        let mut unanswered = Unanswered(Some(self));
        let answer = request.await;
        unanswered.0 = None;
        answer
    }
}

struct Unanswered(Option<Place>);

impl Drop for Unanswered {
    fn drop(&mut self) {
        if let Some(place) = self.0.take()
            && let Ok(runtime) = Handle::try_current()
        {
            runtime.spawn(sleep(CLOSING_TIME).map(|()| drop(place)));
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.0.lock().in_flight -= 1;
        self.0.call_next();
    }
}

/// Takes a request out of the queue when it stops waiting.
struct Ticket<'a> {
    gate: &'a Gate,
    class: Class,
    number: u64,
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.gate.0.lock().queues[self.class as usize].remove(&self.number);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::future::join_all;

    use super::Class::*;
    use super::*;

    const WAIT: Duration = Duration::from_secs(10);

    fn gate(places: usize) -> Arc<Gate> {
        let gate = Arc::<Gate>::default();
        gate.allow(places, Instant::now() + 9 * WAIT);
        gate
    }

    /// Who gets through a gate with one place, in order, if each holds it for `hold`.
    async fn served(queue: usize, hold: Duration, arrivals: &[Class]) -> Vec<usize> {
        let (gate, order) = (gate(1), Mutex::new(Vec::new()));
        let visit = async |(index, &class)| {
            if let Ok(_place) = gate.enter(class, queue, WAIT).await {
                order.lock().push(index);
                tokio::time::sleep(hold).await;
            }
        };
        join_all(arrivals.iter().enumerate().map(visit)).await;
        assert_eq!(gate.0.lock().in_flight, 0);
        assert_eq!(gate.0.lock().queued(), 0);
        order.into_inner()
    }

    #[tokio::test(start_paused = true)]
    async fn fills_go_first_but_every_fourth_place_is_personal() {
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
        let gate = gate(3);
        let visit = async |_| {
            let _place = gate.enter(Fill, 9, WAIT).await.unwrap();
            tokio::time::sleep(WAIT / 10).await;
        };
        let began = Instant::now();
        let shrink = async { assert_eq!(gate.allow(1, began + WAIT), 3) };
        tokio::join!(biased; join_all((0..6).map(visit)), shrink);
        assert_eq!(began.elapsed(), WAIT * 4 / 10, "three at once, and then three in turn");
    }

    #[tokio::test(start_paused = true)]
    async fn places_that_are_not_renewed_let_nobody_through() {
        let gate = gate(1);
        let first = gate.enter_if_free().unwrap();
        tokio::time::sleep(9 * WAIT).await;
        let (second, ()) = tokio::join!(biased; gate.enter(Fill, 9, WAIT), async { drop(first) });
        assert!(second.is_err() && gate.enter_if_free().is_none());
        gate.allow(1, Instant::now() + WAIT);
        assert!(gate.enter_if_free().is_some());
    }

    #[tokio::test(start_paused = true)]
    async fn a_request_that_is_given_up_keeps_its_place_while_its_connection_closes() {
        let (gate, began) = (gate(1), Instant::now());
        gate.enter_if_free().unwrap().hold(async {}).await;
        let request = gate.enter_if_free().expect("an answer frees the place at once");
        assert!(request.hold(std::future::pending::<()>()).now_or_never().is_none());
        let _next = gate.enter(Fill, 9, WAIT).await.unwrap();
        assert_eq!(began.elapsed(), CLOSING_TIME);
    }

    #[tokio::test(start_paused = true)]
    async fn nobody_waits_longer_than_the_limit() {
        assert_eq!(served(99, WAIT * 2 / 5, &[Fill; 6]).await, [0, 1, 2]);
    }
}
