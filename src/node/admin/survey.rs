//! Asks the other nodes for their accounts, but only while someone is reading the status.

use std::pin::pin;
use std::time::Duration;

use floodway_overlay::{NodeId, SiteName};
use floodway_proxies::Proxy;
use futures_util::StreamExt;
use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};

use crate::config::Config;
use crate::control::Operator;
use crate::node::Pool;
use crate::node::history::STEP;
use crate::status::accounts::{self, PATIENCE};
use crate::status::report::Account;
use crate::status::{Accounts, Status};

/// A larger pool is surveyed less often, so that a node's traffic does not grow with its pool.
const NODES_PER_SECOND: u32 = 32;

/// The longest that a reader waits for figures, if it is the first in a while.
const FIRST_WAIT: Duration = Duration::from_secs(1);

/// However many read, they share one survey at a time.
#[derive(Default)]
pub(super) struct Surveys {
    wanted: Notify,
    accounts: Mutex<Accounts>,
    /// Until when the accounts count as recent. It changes as each survey ends.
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

    /// Ends at once if the accounts are recent. A slow node holds up no reader for long.
    pub(super) async fn refresh(&self) {
        if self.is_recent() {
            self.wanted.notify_one();
        } else {
            let _ = timeout(FIRST_WAIT, self.next()).await;
        }
    }

    /// Those of the nodes that are still up.
    pub(super) fn accounts(&self, status: &Status) -> MutexGuard<'_, Accounts> {
        let mut accounts = self.accounts.lock();
        accounts.retain(|node, _| status.is_up(node));
        accounts
    }

    pub(super) async fn run(&self, pool: &Pool, proxy: Option<&Proxy>) {
        loop {
            self.wanted.notified().await;
            let (began, config, status) = (Instant::now(), pool.config(), pool.status());
            if !self.is_recent() {
                self.accounts.lock().clear();
            }
            let sites = accounts::busiest(&status);
            let own = Account::of(pool, proxy, &sites);
            self.accounts.lock().insert(status.node.clone(), own);
            let mut heard = self.ask_others(&config, &status, &sites).await;
            heard.push(status.node);
            self.accounts.lock().retain(|node, _| heard.contains(node));

            let period = period(config.nodes.len());
            self.recent_until.send_replace(Some(Instant::now() + period + PATIENCE));
            sleep_until(began + period).await;
        }
    }

    /// Keeps each account as it comes, and says whose did.
    async fn ask_others(
        &self,
        config: &Config,
        status: &Status,
        sites: &[SiteName],
    ) -> Vec<NodeId> {
        let Ok(operator) = Operator::of(config) else { return Vec::new() };
        let others = status.up().into_iter().filter(|node| *node != status.node).collect();
        let (mut answers, mut heard) = (pin!(accounts::ask(&operator, others, sites)), Vec::new());
        while let Some((node, account)) = answers.next().await {
            heard.push(node.clone());
            self.accounts.lock().insert(node, account);
        }
        heard
    }

    fn is_recent(&self) -> bool {
        *self.recent_until.borrow() > Some(Instant::now())
    }
}

/// Between the starts of two surveys.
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
