//! Executes operators' commands on this node.

use std::future::pending;
use std::sync::Arc;

use anyhow::{Context, Result};
use floodway_overlay::protocol::publish::ContentChange;
use floodway_proxies::warm::Warmer;
use futures_util::future::join_all;
use serde_json::{Value, to_value};
use tokio::sync::mpsc;
use tracing::debug;

use super::divert::pin;
use super::history::History;
use super::pool::Pool;
use super::publish::lead;
use super::purge::Purges;
use super::self_check::{SelfCheck, probe_origin};
use crate::control::{self, Command};
use crate::link::rpc::{self, Limit};
use crate::link::{Accepted, Refusals};
use crate::publish::manifest::ROUTING_VERSION;

/// Commands that a node handles at once. More wait in the link's backlog.
const MAX_COMMANDS: usize = 64;

#[derive(Clone)]
pub(super) struct Commands {
    pub(super) pool: Pool,
    pub(super) purges: Purges,
    pub(super) history: Arc<History>,
    /// `None` on a node that serves no site.
    pub(super) warmer: Option<Arc<Warmer>>,
}

impl Commands {
    pub(super) async fn serve(self, callers: mpsc::Receiver<Accepted>, refusals: Refusals) {
        let handle = |Accepted { stream, .. }| {
            let (commands, unknown) = (self.clone(), refusals.commands.clone());
            async move {
                let execute = |command| commands.execute(command);
                if let Err(error) = control::answer(stream, execute, || unknown.inc()).await {
                    debug!(%error, "a command went unanswered");
                }
            }
        };
        rpc::serve(callers, Limit::Queue(MAX_COMMANDS), |_| pending(), handle).await;
    }

    async fn execute(self, command: Command) -> Result<Value> {
        let Self { pool, purges, history, warmer } = &self;
        Ok(match command {
            Command::Status => to_value(pool.status().await)?,
            Command::Stats { sites } => to_value(history.stats(&sites).await)?,
            Command::Purge { purge } => to_value(purges.purge(purge).await)?,
            Command::Refresh { urls } => {
                to_value(lead::switch(pool, ContentChange::Refresh(urls)).await?)?
            }
            Command::Rollback { site } => to_value(lead::roll_back(pool, site).await?)?,
            Command::RoutingVersion => to_value(ROUTING_VERSION)?,
            Command::Pin { site, pin } => to_value(pin::set(pool, site, pin).await?)?,
            Command::StoreRecord { record } => to_value(pin::store(pool, record).await?)?,
            Command::SelfCheck => to_value(SelfCheck::of(&pool.config(), pool.me()))?,
            Command::Probe { site } => to_value(probe_origin(&pool.config(), &site).await?)?,
            Command::Mirrors => {
                to_value(history.mirrors.as_ref().map(|it| it.outlines()).unwrap_or_default())?
            }
            Command::MirrorEntries { site, bucket } => to_value(
                history.mirrors.as_ref().map(|it| it.entries(&site, bucket)).unwrap_or_default(),
            )?,
            Command::Warm { urls } => {
                let warmer = warmer
                    .as_ref()
                    .context("it serves no site; its pool file differs from this one")?;
                let warmed = join_all(urls.iter().map(|url| warmer.warm_for_all(url))).await;
                to_value(Vec::from_iter(
                    warmed.into_iter().map(|result| result.map_err(|error| error.to_string())),
                ))?
            }
        })
    }
}
