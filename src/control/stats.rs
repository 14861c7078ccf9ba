//! Asks the live nodes for their stats.

use std::future::ready;
use std::time::Duration;

use floodway_overlay::names::{NodeId, SiteName};
use futures_util::{Stream, StreamExt, stream};
use tokio::time::timeout;
use tracing::debug;

use super::{Command, Operator};
use crate::status::stats::NodeStats;

/// A node that takes longer is left out.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 64;

/// Yields each node's stats as they arrive.
pub(crate) fn ask(
    operator: &Operator,
    nodes: Vec<NodeId>,
    in_detail: &[SiteName],
) -> impl Stream<Item = (NodeId, NodeStats)> {
    let asks: Vec<_> = nodes.into_iter().map(|node| ask_one(operator, node, in_detail)).collect();
    stream::iter(asks).buffer_unordered(AT_ONCE).filter_map(ready)
}

async fn ask_one(
    operator: &Operator,
    node: NodeId,
    sites: &[SiteName],
) -> Option<(NodeId, NodeStats)> {
    let command = Command::Stats { sites: sites.into() };
    let answer = timeout(TIMEOUT, operator.ask(&node, &command)).await;
    let answer = answer.unwrap_or_else(|late| Err(late.into()));
    let stats = answer.inspect_err(|error| debug!(%node, %error, "a node gave no account")).ok()?;
    Some((node, stats))
}
