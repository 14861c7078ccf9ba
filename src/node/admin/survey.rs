//! Asks the other nodes for their stats, but only while someone is reading the status.

use std::pin::pin;
use std::time::Duration;

use floodway_overlay::names::{NodeId, SiteName};
use futures_util::StreamExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};

use crate::config::Config;
use crate::control::{self, Operator};
use crate::node::history::History;
use crate::node::pool::Pool;
use crate::status::Status;
use crate::status::stats::{PoolStats, STEP};

/// A larger pool is surveyed less often, so that a node's traffic does not grow with its pool.
const NODES_PER_SECOND: u32 = 32;

/// How long a reader waits for a survey, when the last figures are not recent.
pub(super) const FIRST_WAIT: Duration = Duration::from_secs(1);

/// All readers share one survey at a time.
#[derive(Default)]
pub(super) struct Surveys {
    wanted: Notify,
    pool_stats: Mutex<PoolStats>,
    /// Until when the stats count as recent. It changes as each survey ends.
    recent_until: watch::Sender<Option<Instant>>,
}

impl Surveys {
    /// Waits for the end of the next survey.
    pub(super) async fn next(&self) {
        let mut ends = self.recent_until.subscribe();
        self.wanted.notify_one();
        // It cannot fail, since `self` holds the sender.
        let _ = ends.changed().await;
    }

    /// Returns at once if the stats are recent, and otherwise within [`FIRST_WAIT`].
    pub(super) async fn refresh(&self) {
        if self.is_recent() {
            self.wanted.notify_one();
        } else {
            let _ = timeout(FIRST_WAIT, self.next()).await;
        }
    }

    /// The stats of the nodes that are still up.
    pub(super) fn pool_stats(&self, status: &Status) -> MutexGuard<'_, PoolStats> {
        let mut pool_stats = self.pool_stats.lock();
        pool_stats.retain(|node, _| status.is_up(node));
        pool_stats
    }

    pub(super) async fn run(&self, pool: &Pool, history: &History) {
        loop {
            self.wanted.notified().await;
            let (began, status, config) = (Instant::now(), pool.status().await, pool.config());
            if !self.is_recent() {
                self.pool_stats.lock().clear();
            }
            let sites = status.busiest_sites();
            let own = history.stats(&sites).await;
            self.pool_stats.lock().insert(status.node.clone(), own);
            let mut heard = self.ask_others(&config, &status, &sites).await;
            heard.push(status.node);
            self.pool_stats.lock().retain(|node, _| heard.contains(node));

            let period = period(config.nodes.len());
            self.recent_until.send_replace(Some(Instant::now() + period + control::stats::TIMEOUT));
            sleep_until(began + period).await;
        }
    }

    /// Stores each node's stats as they arrive, and returns the nodes that answered.
    async fn ask_others(
        &self,
        config: &Config,
        status: &Status,
        sites: &[SiteName],
    ) -> Vec<NodeId> {
        let Ok(operator) = Operator::of(config) else { return Vec::new() };
        let others = status.up().into_iter().filter(|node| *node != status.node).collect();
        let (mut answers, mut heard) =
            (pin!(control::stats::ask(&operator, others, sites)), Vec::new());
        while let Some((node, stats)) = answers.next().await {
            heard.push(node.clone());
            self.pool_stats.lock().insert(node, stats);
        }
        heard
    }

    fn is_recent(&self) -> bool {
        *self.recent_until.borrow() > Some(Instant::now())
    }
}

/// The time between the starts of two surveys.
pub(super) fn period(nodes: usize) -> Duration {
    STEP.max(Duration::from_secs(nodes as u64) / NODES_PER_SECOND)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_pool_is_asked_no_faster_than_a_small_one() {
        assert_eq!([1, 64, 640].map(|nodes| period(nodes).as_secs()), [2, 2, 20]);
    }
}
