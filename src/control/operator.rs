//! The operator's end of a command.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use floodway_overlay::NodeId;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::time::timeout;

use super::{Command, Reply, SILENCE};
use crate::config::Config;
use crate::link::{DialError, Dialer, Identity, Purpose, frame};
use crate::node;
use crate::status::Status;

/// How long to wait for a better view of the pool than one in which some nodes are down.
const SECOND_OPINION: Duration = Duration::from_millis(500);

/// Someone who has the pool file and the secret.
pub(crate) struct Operator {
    pub(crate) dialer: Dialer,
    nodes: Vec<NodeId>,
}

impl Operator {
    pub(crate) fn of(config: &Config) -> Result<Self> {
        let dialer = node::dialer(config, &Identity::Operator)?;
        Ok(Self { dialer, nodes: config.nodes.keys().cloned().collect() })
    }

    pub(crate) fn run<T>(config: &Config, work: impl AsyncFnOnce(&Self) -> Result<T>) -> Result<T> {
        let operator = Self::of(config)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(work(&operator))
    }

    /// Asks all nodes at once, and takes the word of the one that sees the most. One that has just
    /// started, or is cut off, would speak for too little of the pool.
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
            && let Ok(Some((_, answer))) = timeout(SECOND_OPINION, asked.next()).await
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
        exchange(&mut self.dialer.dial(node, Purpose::Command).await?, command).await
    }
}

pub(super) async fn exchange<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    command: &impl Serialize,
) -> Result<T> {
    let silent = |_| anyhow!("it did not reply in {} s", SILENCE.as_secs());
    timeout(SILENCE, frame::write(stream, &serde_json::to_vec(command)?))
        .await
        .map_err(silent)??;
    loop {
        let reply = timeout(SILENCE, frame::read(stream)).await.map_err(silent)??;
        let reply = reply.context("it hung up without a reply")?;
        match serde_json::from_slice(&reply)
            .context("its reply is of another version of Floodway")?
        {
            Reply::Working => {}
            Reply::Done(answer) => return Ok(answer),
            Reply::Refused(why) => bail!(why),
        }
    }
}

/// Names the nodes that a command did not reach, and what follows for them.
pub(crate) fn note_down(nodes: &[NodeId], consequence: &str) {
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
