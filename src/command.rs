//! An operator's commands to a running pool, over the overlay port: both ends of the exchange.
//!
//! Requests and replies are JSON, so that a command and a node of different versions can still
//! tell each other what they do not understand.

use std::fmt::Write;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use floodway_overlay::NodeId;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::debug;

use crate::config::Config;
use crate::link::{Accepted, DialError, Dialer, Identity, Purpose, frame};
use crate::node::{self, Pool};

/// For a request and its reply, once connected.
const TIMEOUT: Duration = Duration::from_secs(5);

/// Commands that a node handles at once. More wait in the link's backlog.
const MAX_COMMANDS: usize = 64;

#[derive(Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case")]
pub(crate) enum Command {
    /// Gives a [`Status`](crate::status::Status).
    Status,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Done(T),
    Refused(String),
}

/// A node's end.
pub(crate) async fn serve(mut callers: mpsc::Receiver<Accepted>, pool: Pool) {
    let mut running = JoinSet::new();
    while let Some(Accepted { mut stream, .. }) = callers.recv().await {
        let pool = pool.clone();
        running.spawn(async move {
            let answered = timeout(TIMEOUT, answer(&mut stream, |command| act(&pool, command)));
            if let Err(error) = answered.await.unwrap_or_else(|late| Err(late.into())) {
                debug!(%error, "a command went unanswered");
            }
        });
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_COMMANDS {
            running.join_next().await;
        }
    }
}

fn act(pool: &Pool, command: Command) -> Result<Value> {
    match command {
        Command::Status => Ok(serde_json::to_value(pool.status())?),
    }
}

async fn answer(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    act: impl FnOnce(Command) -> Result<Value>,
) -> Result<()> {
    let Some(request) = frame::read(stream).await? else { return Ok(()) };
    let command = serde_json::from_slice(&request)
        .map_err(|_| anyhow!("it does not know this command; upgrade it"));
    let reply =
        command.and_then(act).map_or_else(|why| Reply::Refused(format!("{why:#}")), Reply::Done);
    Ok(frame::write(stream, &serde_json::to_vec(&reply)?).await?)
}

/// Asks all nodes at once, and gives the first answer.
pub(crate) fn ask_any<T: DeserializeOwned>(config: &Config, command: &Command) -> Result<T> {
    let (_, dialer) = node::credentials(config, &Identity::Operator)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let ask = async |node| (node, ask(&dialer, node, command).await);
        let mut asked: FuturesUnordered<_> = config.nodes.keys().map(ask).collect();
        let mut failures = Vec::new();
        while let Some((node, outcome)) = asked.next().await {
            match outcome {
                Ok(answer) => return Ok(answer),
                Err(error) => failures.push((node, error)),
            }
        }
        Err(nobody_answered(failures))
    })
}

async fn ask<T: DeserializeOwned>(dialer: &Dialer, node: &NodeId, command: &Command) -> Result<T> {
    let mut stream = dialer.dial(node, Purpose::Command).await?;
    let replied = timeout(TIMEOUT, exchange(&mut stream, command)).await;
    replied.map_err(|_| anyhow!("it did not reply in {} s", TIMEOUT.as_secs()))?
}

async fn exchange<T: DeserializeOwned>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    command: &impl Serialize,
) -> Result<T> {
    frame::write(stream, &serde_json::to_vec(command)?).await?;
    let reply = frame::read(stream).await?.context("it hung up without a reply")?;
    match serde_json::from_slice(&reply).context("its reply is of another version of Floodway")? {
        Reply::Done(answer) => Ok(answer),
        Reply::Refused(why) => bail!(why),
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

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    async fn send(request: Value) -> Result<u32> {
        let (mut operator, mut node) = tokio::io::duplex(1024);
        let answering = answer(&mut node, |Command::Status| Ok(json!(7)));
        tokio::join!(exchange(&mut operator, &request), answering).0
    }

    #[tokio::test]
    async fn a_node_answers_a_command_that_it_knows_and_says_so_when_it_does_not() {
        assert_eq!(send(json!({"command": "status"})).await.unwrap(), 7);
        let refusal = send(json!({"command": "dance"})).await.unwrap_err();
        assert_eq!(refusal.to_string(), "it does not know this command; upgrade it");
    }
}
