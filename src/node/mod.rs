//! `floodway run`: one node of the pool, with each of its roles wired to the others.

mod cpu;
mod dns;
mod http;
mod knock;
mod ledger_file;
mod pool;
mod ports;
mod probe;
mod process;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use floodway_overlay::{NodeId, Role};
use prometheus::Registry;
use tokio::task::JoinSet;
use tracing::{info, warn};

use self::dns::NameServer;
use self::http::HttpSide;
use self::knock::Knocker;
use self::ledger_file::LedgerFile;
use self::pool::Serving;
pub(crate) use self::pool::{Events, Pool};
use self::ports::Port;
use self::process::Signals;
use crate::config::{Config, Needs, Node, role_name};
use crate::link::{self, Credentials, Dialer, Identity, Mesh};
use crate::{admin, command, monitor, notify};

/// Runs until a signal ends it.
pub(crate) fn run(path: &Path, name: &NodeId, verbose: bool) -> Result<()> {
    let config = Config::load(path, Needs::Node(name))?;
    let node = &config.nodes[name];
    process::log_to_stderr(verbose);
    config.warnings.iter().for_each(|warning| warn!("{warning}"));
    process::raise_descriptor_limit();
    process::run(node.threads, serve(&config, node))?
}

async fn serve(config: &Config, node: &Node) -> Result<()> {
    let mut signals = Signals::catch()?;

    // Whatever can fail comes first, so that the pool never hears of a node that then gives up.
    let overlay = ports::each(node, config.ports.overlay, Port::Overlay, ports::tcp)?;
    let admin_address = SocketAddr::new(node.admin, config.ports.admin);
    let admin = ports::tcp(admin_address, Port::Admin)?;
    let registry = Registry::new();
    let name_server = node.has(Role::Dns).then(|| NameServer::bind(config, node, &registry));
    let name_server = name_server.transpose()?;
    let http_side = HttpSide::bind(config, node)?;
    let ledger_file = LedgerFile::of(&node.folder);
    let records = ledger_file.load()?;

    let (credentials, dialer) = credentials(config, &Identity::Node(node.name.clone()))?;
    let incoming = link::listen(overlay, &credentials);
    let (mesh, inbox) = Mesh::start(&dialer, incoming.control);
    let pool = Pool::new(node.name.clone(), config.roster(), records, mesh, &registry)?;

    let mut tasks = JoinSet::new();
    let keeper = ledger_file.keep(pool.ledger(), pool.stored());
    if let Some(name_server) = name_server {
        name_server.start(&pool, &mut tasks);
    }
    let proxy =
        http_side.map(|side| side.start(&pool, dialer, incoming.http, &registry, &mut tasks));
    let proxy = proxy.transpose()?;
    monitor::start(config, &node.name, &pool, proxy.as_ref(), &mut tasks)?;
    if node.has(Role::Dns) || node.has(Role::Monitor) {
        tasks.spawn(Knocker::new(config, node).run(pool.events(), pool.clone()));
    }
    if let Some(url) = &config.notify {
        tasks.spawn(notify::run(url.clone(), node.name.clone(), pool.events()));
    }
    let serving = proxy.clone().map(|proxy| proxy as Arc<dyn Serving>);
    tasks.spawn(pool.clone().obey_purges(serving.clone()));
    tasks.spawn(pool.clone().drive(inbox, serving));
    tasks.spawn(command::serve(incoming.command, pool.clone(), proxy));
    tasks.spawn(admin::serve(admin, pool, registry));

    let roles: Vec<_> = node.roles.iter().copied().map(role_name).collect();
    info!(
        "node {} runs as {}; see http://{admin_address}/status.json",
        node.name,
        roles.join(", ")
    );
    tokio::select! {
        signal = signals.next() => info!("stopping on {signal}"),
        _ = tasks.join_next() => bail!("a part of the node has stopped, which is a bug; restart it"),
    }
    tasks.shutdown().await;
    keeper.finish().await;
    Ok(())
}

/// How `identity` proves that it is of the pool, and reaches the pool's nodes.
pub(crate) fn credentials(config: &Config, identity: &Identity) -> Result<(Credentials, Dialer)> {
    let credentials = Credentials::new(identity, &config.secrets.accepted().collect::<Vec<_>>())?;
    let addresses = config.nodes.iter().map(|(name, node)| {
        let sockets = node.addresses.iter().map(|&ip| SocketAddr::new(ip, config.ports.overlay));
        (name.clone(), sockets.collect())
    });
    let dialer = Dialer::new(&credentials, addresses);
    Ok((credentials, dialer))
}
