//! Whether this node is out of CPU.

use std::time::{Duration, Instant};

use tokio::runtime::RuntimeMetrics;

/// Workers that are busy for more than this share of the time have requests waiting for them.
const SATURATED: f64 = 0.9;
/// Workers report their time in batches, so a shorter span would read as all or nothing.
const SPAN: Duration = Duration::from_millis(500);

/// Measures the time that the runtime's workers were not idle. Unlike CPU time, that also grows
/// when other programs, or a container's quota, keep the node from running.
pub(super) struct CpuGauge {
    workers: RuntimeMetrics,
    read: Instant,
    busy: Duration,
    is_saturated: bool,
}

impl CpuGauge {
    pub(super) fn new(workers: RuntimeMetrics) -> Self {
        Self { read: Instant::now(), busy: mean_busy_time(&workers), workers, is_saturated: false }
    }

    pub(super) fn is_saturated(&mut self) -> bool {
        if self.read.elapsed() >= SPAN {
            let before = std::mem::replace(self, Self::new(self.workers.clone()));
            self.is_saturated = self.busy.saturating_sub(before.busy)
                > (self.read - before.read).mul_f64(SATURATED);
        }
        self.is_saturated
    }
}

fn mean_busy_time(metrics: &RuntimeMetrics) -> Duration {
    let workers = metrics.num_workers();
    (0..workers).map(|worker| metrics.worker_total_busy_duration(worker)).sum::<Duration>()
        / workers as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_worker_that_is_never_idle_is_saturated_until_its_work_ends() {
        let mut gauge = CpuGauge::new(tokio::runtime::Handle::current().metrics());
        let mut comes_to_read = async |wanted| {
            let reading = async {
                while gauge.is_saturated() != wanted {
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
