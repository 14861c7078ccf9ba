//! Sends the visitors on their schedule, however slow the answers are, and collects their visits.

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::schedule::Schedule;
use super::visitor::{Route, Visit, visit};

/// Descriptors kept for all else: the runtime, the resolvers and the nodes' pipes.
const SPARE_DESCRIPTORS: u64 = 128;

pub(super) struct Crowd {
    start: Instant,
    seconds: u64,
    expected: usize,
    ended: mpsc::UnboundedReceiver<Visit>,
    visits: Vec<Visit>,
    _arriving: JoinSet<()>,
}

impl Crowd {
    pub(super) fn send(schedule: &Schedule, route: Route) -> Self {
        let (start, expected) = (Instant::now(), schedule.requests());
        let (report, ended) = mpsc::unbounded_channel();
        let mut arriving = JoinSet::new();
        arriving.spawn(arrive(schedule.clone(), start, route, report));
        Self { start, seconds: 0, expected, ended, visits: Vec::new(), _arriving: arriving }
    }

    pub(super) fn start(&self) -> Instant {
        self.start
    }

    /// Waits out another second of the run, and gives its number and the visits that ended in it.
    pub(super) async fn next_second(&mut self) -> (u64, &[Visit]) {
        sleep_until(self.start + Duration::from_secs(self.seconds + 1)).await;
        self.seconds += 1;
        let known = self.visits.len();
        self.visits.extend(std::iter::from_fn(|| self.ended.try_recv().ok()));
        (self.seconds, &self.visits[known..])
    }

    pub(super) fn has_left(&self) -> bool {
        self.visits.len() == self.expected
    }

    pub(super) fn visits(&self) -> &[Visit] {
        &self.visits
    }
}

async fn arrive(
    Schedule(arrivals): Schedule,
    start: Instant,
    route: Route,
    report: mpsc::UnboundedSender<Visit>,
) {
    let shared = Arc::new((route, Semaphore::new(sockets_for(arrivals.len())), report));
    let mut visitors = JoinSet::new();
    for arrival in arrivals {
        sleep_until(start + arrival.at).await;
        let shared = shared.clone();
        visitors.spawn(async move {
            let (route, sockets, report) = &*shared;
            report.send(visit(arrival, start, route, sockets).await)
        });
    }
    while visitors.join_next().await.is_some() {}
}

/// How many visitors can be connected at once, so that none fails for the demo's want of a
/// descriptor. Each may cost two, since the origin's end is in this process too.
fn sockets_for(visitors: usize) -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = if raised.is_ok() { maximum } else { current }.unwrap_or(u64::MAX);
    (limit.saturating_sub(SPARE_DESCRIPTORS) / 2).min(visitors as u64).max(1) as usize
}
