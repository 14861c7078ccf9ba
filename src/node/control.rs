//! A node's end of a command.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_overlay::Change;
use floodway_proxies::Proxy;
use futures_util::future::join_all;
use serde_json::{Value, to_value};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tracing::debug;

use super::Pool;
use super::self_check::{Testimony, trouble_with_origin};
use crate::control::{Command, Reply, SILENCE, UNKNOWN_COMMAND};
use crate::link::{Accepted, Refusals, frame};
use crate::publish::manifest::ROUTING_VERSION;
use crate::status::report::Account;

/// Commands that a node handles at once. More wait in the link's backlog.
const MAX_COMMANDS: usize = 64;
const WORKING_PERIOD: Duration = Duration::from_secs(1);

pub(crate) async fn serve(
    mut callers: mpsc::Receiver<Accepted>,
    refusals: Refusals,
    pool: Pool,
    proxy: Option<Arc<Proxy>>,
) {
    let mut running = JoinSet::new();
    while let Some(Accepted { mut stream, .. }) = callers.recv().await {
        let (pool, proxy, unknown) = (pool.clone(), proxy.clone(), refusals.commands.clone());
        running.spawn(async move {
            let act = |command| act(command, pool, proxy);
            if let Err(error) = answer(&mut stream, act, || unknown.inc()).await {
                debug!(%error, "a command went unanswered");
            }
        });
        while running.try_join_next().is_some() {}
        if running.len() >= MAX_COMMANDS {
            running.join_next().await;
        }
    }
}

async fn act(command: Command, pool: Pool, proxy: Option<Arc<Proxy>>) -> Result<Value> {
    Ok(match command {
        Command::Status => to_value(pool.status())?,
        Command::Account { sites } => to_value(Account::of(&pool, proxy.as_deref(), &sites))?,
        Command::Purge { purge } => to_value(pool.purge(purge).await)?,
        Command::Refresh { urls } => to_value(pool.switch(Change::Refresh(urls)).await?)?,
        Command::Rollback { site } => to_value(pool.roll_back(site).await?)?,
        Command::RoutingVersion => to_value(ROUTING_VERSION)?,
        Command::Pin { site, pin } => to_value(pool.pin(site, pin)?)?,
        Command::Keep { record } => to_value(pool.keep(record).await?)?,
        Command::Testify => to_value(Testimony::of(&pool.config(), pool.me()))?,
        Command::Probe { site } => to_value(trouble_with_origin(&pool.config(), &site).await?)?,
        Command::Warm { urls } => {
            let proxy = proxy.context("it serves no site; its pool file differs from this one")?;
            let warmed = join_all(urls.iter().map(|url| proxy.warm_for_all(url))).await;
            to_value(Vec::from_iter(
                warmed.into_iter().map(|result| result.map_err(|why| why.to_string())),
            ))?
        }
    })
}

pub(crate) async fn answer<F: Future<Output = Result<Value>>>(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    act: impl FnOnce(Command) -> F,
    count_unknown: impl FnOnce(),
) -> Result<()> {
    let Some(request) = timeout(SILENCE, frame::read(stream)).await?? else { return Ok(()) };
    let Ok(command) = serde_json::from_slice(&request) else {
        count_unknown();
        return reply(stream, Reply::Refused(UNKNOWN_COMMAND.into())).await;
    };
    let mut acting = pin!(act(command));
    loop {
        match timeout(WORKING_PERIOD, &mut acting).await {
            Ok(Ok(answer)) => return reply(stream, Reply::Done(answer)).await,
            Ok(Err(why)) => return reply(stream, Reply::Refused(format!("{why:#}"))).await,
            Err(_) => reply(stream, Reply::Working).await?,
        }
    }
}

async fn reply(stream: &mut (impl AsyncWrite + Unpin), reply: Reply<Value>) -> Result<()> {
    Ok(timeout(SILENCE, frame::write(stream, &serde_json::to_vec(&reply)?)).await??)
}
