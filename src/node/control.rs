//! Executes operators' commands on this node.

use std::future::pending;
use std::sync::Arc;

use anyhow::{Context, Result};
use floodway_overlay::protocol::publish::ContentChange;
use floodway_proxies::proxy::Proxy;
use futures_util::future::join_all;
use serde_json::{Value, to_value};
use tokio::sync::mpsc;
use tracing::debug;

use super::Pool;
use super::self_check::{Testimony, trouble_with_origin};
use crate::control::{self, Command};
use crate::link::rpc::{self, Limit};
use crate::link::{Accepted, Refusals};
use crate::publish::manifest::ROUTING_VERSION;
use crate::status::report::Account;

/// Commands that a node handles at once. More wait in the link's backlog.
const MAX_COMMANDS: usize = 64;

pub(crate) async fn serve(
    callers: mpsc::Receiver<Accepted>,
    refusals: Refusals,
    pool: Pool,
    proxy: Option<Arc<Proxy>>,
) {
    let handle = |Accepted { stream, .. }| {
        let (pool, proxy, unknown) = (pool.clone(), proxy.clone(), refusals.commands.clone());
        async move {
            let execute = |command| execute(command, pool, proxy);
            if let Err(error) = control::answer(stream, execute, || unknown.inc()).await {
                debug!(%error, "a command went unanswered");
            }
        }
    };
    rpc::serve(callers, Limit::Queue(MAX_COMMANDS), |_| pending(), handle).await;
}

async fn execute(command: Command, pool: Pool, proxy: Option<Arc<Proxy>>) -> Result<Value> {
    Ok(match command {
        Command::Status => to_value(pool.status())?,
        Command::Account { sites } => to_value(Account::of(&pool, proxy.as_deref(), &sites))?,
        Command::Purge { purge } => to_value(pool.purge(purge).await)?,
        Command::Refresh { urls } => to_value(pool.switch(ContentChange::Refresh(urls)).await?)?,
        Command::Rollback { site } => to_value(pool.roll_back(site).await?)?,
        Command::RoutingVersion => to_value(ROUTING_VERSION)?,
        Command::Pin { site, pin } => to_value(pool.pin(site, pin)?)?,
        Command::Keep { record } => to_value(pool.keep(record).await?)?,
        Command::Testify => to_value(Testimony::of(&pool.config(), pool.me()))?,
        Command::Probe { site } => to_value(trouble_with_origin(&pool.config(), &site).await?)?,
        Command::Warm { urls } => {
            let proxy = proxy.context("it serves no site; its pool file differs from this one")?;
            let warmed = join_all(urls.iter().map(|url| proxy.warmer.warm_for_all(url))).await;
            to_value(Vec::from_iter(
                warmed.into_iter().map(|result| result.map_err(|error| error.to_string())),
            ))?
        }
    })
}
