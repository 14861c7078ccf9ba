//! Asks the other nodes for their accounts, but only while someone is looking at the status page.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::{NodeId, SiteName};
use floodway_proxies::Proxy;
use futures_util::{StreamExt, stream};
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep_until, timeout};
use tracing::debug;

use super::overview::Overview;
use crate::chronicle::{Account, STEP};
use crate::command::{Command, Operator};
use crate::node::Pool;
use crate::status::Status;

/// A larger pool is surveyed less often, so that a node's traffic does not grow with its pool.
const NODES_PER_SECOND: u32 = 32;
const AT_ONCE: usize = 64;

/// A node that takes longer is left out of this round.
const PATIENCE: Duration = Duration::from_secs(2);

/// Only the busiest sites get a history, which bounds an account.
const SITES: usize = 32;

/// However many look, they share one survey at a time.
#[derive(Default)]
pub(super) struct Surveys {
    wanted: Notify,
    latest: watch::Sender<Bytes>,
}

impl Surveys {
    /// Waits for the next [`Overview`], as JSON.
    pub(super) async fn next(&self) -> Bytes {
        let mut latest = self.latest.subscribe();
        self.wanted.notify_one();
        // It cannot fail, since `self` holds the sender.
        let _ = latest.changed().await;
        latest.borrow().clone()
    }

    pub(super) async fn run(&self, pool: &Pool, proxy: Option<&Proxy>) {
        loop {
            self.wanted.notified().await;
            let (began, config, before) = (Instant::now(), pool.config(), pool.status());
            let period = period(config.nodes.len());
            let sites = busiest(&before);
            let mut accounts = match Operator::of(&config) {
                Ok(operator) => ask_others(&operator, &before, &sites).await,
                Err(_) => BTreeMap::new(),
            };
            accounts.insert(before.node, Account::of(pool, proxy, &sites));

            let overview = Overview::of(&config, pool.status(), &accounts, period);
            let json = serde_json::to_vec(&overview).expect("every key of an overview is text");
            self.latest.send_replace(json.into());
            sleep_until(began + period).await;
        }
    }
}

fn period(nodes: usize) -> Duration {
    STEP.max(Duration::from_secs(nodes as u64) / NODES_PER_SECOND)
}

fn busiest(status: &Status) -> Vec<SiteName> {
    let mut sites: Vec<_> = status.sites.iter().collect();
    sites.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate));
    sites.into_iter().take(SITES).map(|(name, _)| name.clone()).collect()
}

async fn ask_others(
    operator: &Operator,
    status: &Status,
    sites: &[SiteName],
) -> BTreeMap<NodeId, Account> {
    let command = Command::Account { sites: sites.into() };
    let others = status.nodes.iter().filter(|(name, node)| node.up && **name != status.node);
    let asks: Vec<_> = others.map(|(name, _)| ask(operator, name.clone(), &command)).collect();
    let answers: Vec<_> = stream::iter(asks).buffer_unordered(AT_ONCE).collect().await;
    answers.into_iter().flatten().collect()
}

async fn ask(operator: &Operator, node: NodeId, command: &Command) -> Option<(NodeId, Account)> {
    let answer = timeout(PATIENCE, operator.ask(&node, command)).await;
    let answer = answer.unwrap_or_else(|late| Err(late.into()));
    let account =
        answer.inspect_err(|error| debug!(%node, %error, "a node gave no account")).ok()?;
    Some((node, account))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_large_pool_is_asked_no_faster_than_a_small_one() {
        assert_eq!([1, 64, 640].map(|nodes| period(nodes).as_secs()), [2, 2, 20]);
    }
}
