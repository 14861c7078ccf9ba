//! Whether this node is out of CPU.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;

/// Workers that are this seldom idle have requests waiting for them.
const SPENT: f64 = 0.9;
/// Workers report their time in lumps, so a shorter span would read all or nothing.
const SPAN: Duration = Duration::from_millis(500);

/// Goes by the time that the runtime's workers were not idle. Unlike CPU time, that also grows
/// when other programs, or a container's quota, keep the node from running.
pub(super) struct CpuGauge {
    read: Instant,
    busy: Duration,
    is_spent: bool,
}

impl CpuGauge {
    pub(super) fn new() -> Self {
        Self { read: Instant::now(), busy: mean_busy_time(), is_spent: false }
    }

    pub(super) fn is_spent(&mut self) -> bool {
        if self.read.elapsed() >= SPAN {
            let before = std::mem::replace(self, Self::new());
            self.is_spent =
                self.busy.saturating_sub(before.busy) > (self.read - before.read).mul_f64(SPENT);
        }
        self.is_spent
    }
}

fn mean_busy_time() -> Duration {
    let metrics = Handle::current().metrics();
    let workers = metrics.num_workers();
    (0..workers).map(|worker| metrics.worker_total_busy_duration(worker)).sum::<Duration>()
        / workers as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_worker_that_is_never_idle_is_spent_until_its_work_ends() {
        let mut gauge = CpuGauge::new();
        let mut comes_to_read = async |wanted| {
            let reading = async {
                while gauge.is_spent() != wanted {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                }
            };
            tokio::time::timeout(Duration::from_secs(30), reading).await.is_ok()
        };
        let work = tokio::spawn(async {
            loop {
                std::thread::sleep(Duration::from_micros(100));
                tokio::task::yield_now().await;
            }
        });
        assert!(comes_to_read(true).await);
        work.abort();
        assert!(comes_to_read(false).await);
    }
}
