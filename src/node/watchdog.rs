//! Feeds systemd's watchdog for as long as every worker and the pool's thread make progress.

use std::time::Duration;

use tokio::runtime::{Handle, RuntimeMetrics};
use tokio::time::sleep;

use super::pool::Pool;
use crate::process::systemd;

/// The watchdog is fed this often in each time-out, so that a short stall kills nothing.
const FEEDS_PER_TIMEOUT: u32 = 6;

pub(super) async fn feed(pool: Pool, timeout: Duration) {
    let mut workers = Workers::of(Handle::current().metrics());
    loop {
        sleep(timeout / FEEDS_PER_TIMEOUT).await;
        pool.ask(|_, _| ()).await;
        if !workers.is_any_stuck() {
            systemd::feed_watchdog();
        }
    }
}

struct Workers {
    metrics: RuntimeMetrics,
    /// For each, as last seen: how often it has parked or woken, and for how long it has worked.
    progress: Vec<(u64, Duration)>,
}

impl Workers {
    fn of(metrics: RuntimeMetrics) -> Self {
        Self { progress: vec![(u64::MAX, Duration::MAX); metrics.num_workers()], metrics }
    }

    /// Whether a worker has been inside one task since the last call. A worker updates its figures
    /// only between tasks, and its count is odd while it is parked.
    fn is_any_stuck(&mut self) -> bool {
        let mut is_any_stuck = false;
        for (worker, before) in self.progress.iter_mut().enumerate() {
            let count = self.metrics.worker_park_unpark_count(worker);
            let now = (count, self.metrics.worker_total_busy_duration(worker));
            is_any_stuck |= std::mem::replace(before, now) == now && count.is_multiple_of(2);
        }
        is_any_stuck
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 3)]
    async fn a_blocked_worker_is_stuck_and_a_busy_or_idle_one_is_not() {
        let mut workers = Workers::of(Handle::current().metrics());
        // The test's own thread is no worker.
        let mut comes_to_be = |wanted| {
            let mut after_a_while = || {
                thread::sleep(Duration::from_millis(20));
                workers.is_any_stuck()
            };
            (0..400).any(|_| (0..5).all(|_| after_a_while() == wanted))
        };
        tokio::spawn(async {
            loop {
                tokio::task::yield_now().await;
            }
        });
        assert!(comes_to_be(false));
        let (release, blocked) = mpsc::channel::<()>();
        tokio::spawn(async move { blocked.recv() });
        assert!(comes_to_be(true));
        drop(release);
        assert!(comes_to_be(false));
    }
}
