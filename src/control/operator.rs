//! The operator's end of a command.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Result, anyhow};
use floodway_overlay::names::NodeId;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::command::Command;
use super::protocol::PROTOCOL;
use crate::config::Config;
use crate::link::rpc::Channel;
use crate::link::{DialError, Dialer, Identity, Purpose};
use crate::status::Status;

/// When a status shows some nodes as down: how long to wait for another node's status.
const BETTER_STATUS_WAIT: Duration = Duration::from_millis(500);

/// Someone who has the pool file and the secret.
pub(crate) struct Operator {
    pub(crate) dialer: Dialer,
    nodes: Vec<NodeId>,
}

impl Operator {
    pub(crate) fn of(config: &Config) -> Result<Self> {
        let dialer = Dialer::for_pool(config, &Identity::Operator)?;
        Ok(Self { dialer, nodes: config.nodes.keys().cloned().collect() })
    }

    /// Runs `work` to its end, on a runtime of its own.
    pub(crate) fn run<T>(config: &Config, work: impl AsyncFnOnce(&Self) -> Result<T>) -> Result<T> {
        let operator = Self::of(config)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(work(&operator))
    }

    /// Asks all nodes at once, and returns the status in which the fewest nodes are down. A node
    /// that has just started, or is cut off, knows too little of the pool.
    pub(crate) async fn status(&self) -> Result<Status> {
        let ask = async |node| (node, self.ask::<Status>(node, &Command::Status).await);
        let mut asked: FuturesUnordered<_> = self.nodes.iter().map(ask).collect();
        let mut failures = Vec::new();
        let mut best = loop {
            match asked.next().await {
                Some((_, Ok(status))) => break status,
                Some((node, Err(error))) => failures.push((node, error)),
                None => return Err(nobody_answered(failures)),
            }
        };
        while !best.down().is_empty()
            && let Ok(Some((_, answer))) = timeout(BETTER_STATUS_WAIT, asked.next()).await
        {
            best =
                answer.ok().filter(|other| other.down().len() < best.down().len()).unwrap_or(best);
        }
        Ok(best)
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        node: &NodeId,
        command: &Command,
    ) -> Result<T> {
        let stream = self.dialer.dial(node, Purpose::Command).await?;
        Channel::new(stream, &PROTOCOL).call(command).await
    }
}

/// Warns of each node that a command did not reach, and says what follows for that node.
pub(crate) fn warn_of_down_nodes(nodes: &[NodeId], consequence: &str) {
    for node in nodes {
        let _ = writeln!(io::stderr(), "warning: node {node} is down; {consequence}");
    }
}

fn nobody_answered(mut failures: Vec<(&NodeId, anyhow::Error)>) -> anyhow::Error {
    let another_secret = failures
        .iter()
        .any(|(_, error)| matches!(error.downcast_ref(), Some(DialError::AnotherSecret { .. })));
    let mut text = String::from(if another_secret {
        "refused: the pool has another secret than this pool file's `secret_file`"
    } else {
        "no node answered; check that one is running, and that its overlay port is open to this machine"
    });
    failures.sort_by_key(|(node, _)| *node);
    for (node, error) in failures {
        let _ = write!(text, "\n  {node}: {error:#}");
    }
    anyhow!(text)
}
