//! `floodway run`: one node of the pool.
//!
//! [`running`] builds the parts and wires them together. Each part uses only those below it here.
//!
//! - [`reload`] takes up a new pool file, and restarts the [`config_tasks`] that depend on it.
//! - [`admin`] serves the status page and the metrics, and [`control`] executes operators' commands.
//! - The roles: [`dns`], [`http`] (a proxy or a shield), [`monitor`] and [`store`].
//! - The features: [`acme`], [`divert`], [`mirror`], [`notify`], [`port_check`], [`publish`] and [`purge`].
//! - [`history`] keeps the figures of the last minutes, and [`self_check`] answers `doctor`.
//! - [`pool`] runs the overlay's state machines, and [`ledger_file`] stores their records.
//! - [`ports`] and [`state_folder`] are what the node takes from its machine.

mod acme;
mod admin;
mod config_tasks;
mod control;
mod descriptors;
mod divert;
mod dns;
mod history;
mod http;
mod ledger_file;
mod mirror;
pub(crate) mod monitor;
pub(crate) mod notify;
mod pool;
mod port_check;
mod ports;
mod publish;
mod purge;
mod reload;
mod running;
pub(crate) mod self_check;
mod state_folder;
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use floodway_overlay::names::NodeId;
use prometheus::Registry;
use tracing::warn;

use self::reload::Reloader;
use self::running::Running;
use crate::config::{Config, FilesToLoad};
use crate::process::{self, SignalAction, Signals, on_threads};

const PART_STOPPED: &str = "a part of the node has stopped, which is a bug; restart it";

/// Runs until a signal ends it.
pub(crate) fn run(path: &Path, name: &NodeId) -> Result<()> {
    let config = Config::load(path, FilesToLoad::Node(name))?;
    config.warnings.iter().for_each(|warning| warn!("{warning:#}"));
    process::raise_descriptor_limit();
    on_threads(config.nodes[name].threads, serve(path, name, config))?
}

async fn serve(path: &Path, name: &NodeId, config: Config) -> Result<()> {
    let (mut signals, registry) = (Signals::catch()?, Registry::new());
    let reloader = Reloader::new(path, &registry)?;
    let mut node = Running::start(name, Arc::new(config), registry)?;
    let pool = node.pool.clone();
    tokio::select! {
        result = obey_signals(&mut node, &mut signals, &reloader) => result?,
        () = pool.until_driver_ends() => bail!(PART_STOPPED),
    }
    node.stop().await;
    Ok(())
}

/// Returns when it is time to stop.
async fn obey_signals(
    node: &mut Running,
    signals: &mut Signals,
    reloader: &Reloader,
) -> Result<()> {
    loop {
        let action = tokio::select! {
            action = signals.next() => action,
            () = node.failed() => bail!(PART_STOPPED),
        };
        match action {
            SignalAction::Reload => reloader.reload(node).await?,
            SignalAction::Leave => {
                node.leave(signals).await;
                return Ok(());
            }
            SignalAction::Stop => return Ok(()),
        }
    }
}
