//! `floodway run`: one node of the pool.
//!
//! [`running`] builds the parts and wires them together. Each part uses only those below it here.
//!
//! - [`reload`] takes up a new pool file, and restarts the [`config_tasks`] that depend on it.
//! - [`admin`] serves the status page and the metrics, and [`control`] executes operators' commands.
//! - The roles: [`dns`], [`http`] (a proxy or a shield), [`monitor`] and [`store`].
//! - The features: [`acme`], [`divert`], [`mirror`], [`notify`], [`port_check`], [`publish`] and [`purge`].
//! - [`history`] keeps the figures of the last minutes, and [`self_check`] answers `doctor`.
//! - [`last_visitors`] decides how long a stopping node serves on, and [`watchdog`] feeds systemd's.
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
mod last_visitors;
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
mod watchdog;

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use floodway_overlay::names::NodeId;
use prometheus::Registry;
use socket2::Socket;
use tracing::{error, info, warn};

use self::ports::Ports;
use self::reload::Reloader;
use self::running::Running;
use crate::config::{Config, FilesToLoad};
use crate::process::{self, SignalAction, Signals, Successor, inheritance, on_threads, systemd};

const PART_STOPPED: &str = "a part of the node has stopped, which is a bug; restart it";

/// Runs until a signal ends it. Returns its sockets if it is to restart in place.
pub(crate) fn run(path: &Path, name: &NodeId) -> Result<Option<Vec<Socket>>> {
    let ports = Ports::new(inheritance::take_sockets()?);
    let config = Config::load(path, FilesToLoad::Node(name))?;
    config.warnings.iter().for_each(|warning| warn!("{warning:#}"));
    process::raise_descriptor_limit();
    on_threads(config.nodes[name].threads, serve(path, name, config, ports))?
}

async fn serve(
    path: &Path,
    name: &NodeId,
    config: Config,
    ports: Ports,
) -> Result<Option<Vec<Socket>>> {
    let (mut signals, registry) = (Signals::catch()?, Registry::new());
    let reloader = Reloader::new(path, &registry)?;
    let mut node = Running::start(name, Arc::new(config), ports, registry)?;
    let pool = node.pool.clone();
    let successor = tokio::select! {
        result = obey_signals(&mut node, &mut signals, &reloader) => result?,
        () = pool.until_driver_ends() => bail!(PART_STOPPED),
    };
    let ports = node.stop().await;
    Ok((successor == Some(Successor::InPlace)).then(|| ports.into_sockets()))
}

/// Returns when it is time to stop, with the process that will follow this one, if any.
async fn obey_signals(
    node: &mut Running,
    signals: &mut Signals,
    reloader: &Reloader,
) -> Result<Option<Successor>> {
    let stop = loop {
        let action = tokio::select! {
            action = signals.next() => action,
            () = node.failed() => bail!(PART_STOPPED),
        };
        match action {
            SignalAction::Reload => reloader.reload(node).await?,
            SignalAction::Restart(successor) => tokio::select! {
                prepared = prepare_restart(node, successor) => match prepared {
                    Ok(()) => return Ok(Some(successor)),
                    Err(why) => error!(event = "restart_refused", "not restarting: {why:#}"),
                },
                stop = signals.until_stop() => break stop,
            },
            stop @ (SignalAction::Leave | SignalAction::Stop) => break stop,
        }
    };
    if stop == SignalAction::Leave {
        tokio::select! {
            () = node.leave() => {}
            _ = signals.until_stop() => {}
        }
    }
    Ok(None)
}

/// The node stays in DNS, since its ports stay open. After an error nothing has changed.
async fn prepare_restart(node: &Running, successor: Successor) -> Result<()> {
    if successor == Successor::InPlace {
        inheritance::dry_run().await?;
    }
    let plan = "restarting once the open connections have ended";
    info!(event = "restarting", "{plan}");
    systemd::show(plan);
    node.drain().await;
    Ok(())
}
