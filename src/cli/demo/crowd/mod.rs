//! Sends the visitors on their schedule, however slow the answers are, and collects their visits.
//!
//! The [`schedule`] says when each [`visitor`] comes, and which [`resolver`] it uses.

pub(crate) mod resolver;
pub(crate) mod schedule;
pub(crate) mod visitor;

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use self::schedule::Schedule;
use self::visitor::{Route, Visit, visit};

/// File descriptors that are kept for other uses: the runtime, the resolvers and the nodes' pipes.
const SPARE_DESCRIPTORS: u64 = 128;

pub(crate) struct Crowd {
    start: Instant,
    seconds: u64,
    expected: usize,
    ended: mpsc::UnboundedReceiver<Visit>,
    visits: Vec<Visit>,
    _arriving: JoinSet<()>,
}

impl Crowd {
    pub(crate) fn send(schedule: &Schedule, route: Route) -> Self {
        let (start, expected) = (Instant::now(), schedule.requests());
        let (report, ended) = mpsc::unbounded_channel();
        let mut arriving = JoinSet::new();
        arriving.spawn(send_visitors(schedule.clone(), start, route, report));
        Self { start, seconds: 0, expected, ended, visits: Vec::new(), _arriving: arriving }
    }

    pub(crate) fn start(&self) -> Instant {
        self.start
    }

    /// Waits until the next second of the run ends. Returns its number, and the visits that ended
    /// in it.
    pub(crate) async fn next_second(&mut self) -> (u64, &[Visit]) {
        sleep_until(self.start + Duration::from_secs(self.seconds + 1)).await;
        self.seconds += 1;
        let known = self.visits.len();
        self.visits.extend(std::iter::from_fn(|| self.ended.try_recv().ok()));
        (self.seconds, &self.visits[known..])
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.visits.len() == self.expected
    }

    pub(crate) fn visits(&self) -> &[Visit] {
        &self.visits
    }
}

async fn send_visitors(
    Schedule(visits): Schedule,
    start: Instant,
    route: Route,
    report: mpsc::UnboundedSender<Visit>,
) {
    let shared = Arc::new((route, Semaphore::new(max_sockets(visits.len())), report));
    let mut visitors = JoinSet::new();
    for planned in visits {
        sleep_until(start + planned.at).await;
        let shared = shared.clone();
        visitors.spawn(async move {
            let (route, sockets, report) = &*shared;
            report.send(visit(planned, start, route, sockets).await)
        });
    }
    while visitors.join_next().await.is_some() {}
}

/// How many visitors can be connected at once, so that none fails because the demo has run out of
/// file descriptors. Each visitor may take two, since the origin's end is in this process too.
fn max_sockets(visitors: usize) -> usize {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
    let limit = if raised.is_ok() { maximum } else { current }.unwrap_or(u64::MAX);
    (limit.saturating_sub(SPARE_DESCRIPTORS) / 2).min(visitors as u64).max(1) as usize
}
