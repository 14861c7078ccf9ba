//! Asks the live nodes for their accounts.

use std::collections::BTreeMap;
use std::future::ready;
use std::time::Duration;

use floodway_overlay::{NodeId, SiteName};
use futures_util::{Stream, StreamExt, stream};
use tokio::time::timeout;
use tracing::debug;

use super::Status;
use super::report::Account;
use crate::control::{Command, Operator};

/// A node that takes longer is left out.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 64;

/// Only the busiest sites get a history, which bounds an account.
const SITES: usize = 32;

pub(crate) type Accounts = BTreeMap<NodeId, Account>;

/// The sites to ask for in detail. An older node tells of no others.
pub(crate) fn busiest(status: &Status) -> Vec<SiteName> {
    let mut sites: Vec<_> = status.sites.iter().collect();
    sites.sort_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate));
    sites.into_iter().take(SITES).map(|(name, _)| name.clone()).collect()
}

/// Gives each account as it comes.
pub(crate) fn ask(
    operator: &Operator,
    nodes: Vec<NodeId>,
    in_detail: &[SiteName],
) -> impl Stream<Item = (NodeId, Account)> {
    let asks: Vec<_> = nodes.into_iter().map(|node| ask_one(operator, node, in_detail)).collect();
    stream::iter(asks).buffer_unordered(AT_ONCE).filter_map(ready)
}

async fn ask_one(
    operator: &Operator,
    node: NodeId,
    sites: &[SiteName],
) -> Option<(NodeId, Account)> {
    let command = Command::Account { sites: sites.into() };
    let answer = timeout(PATIENCE, operator.ask(&node, &command)).await;
    let answer = answer.unwrap_or_else(|late| Err(late.into()));
    let account =
        answer.inspect_err(|error| debug!(%node, %error, "a node gave no account")).ok()?;
    Some((node, account))
}
