//! `floodway run`: one node of the pool, with each of its roles wired to the others.
//!
//! Its ports, its cache and its place in the pool last as long as the process. Its [`duties`] last
//! until the next [`reload`].

pub(crate) mod acme;
pub(crate) mod admin;
pub(crate) mod control;
mod cpu;
mod descriptors;
mod dns;
mod duties;
pub(crate) mod history;
mod http;
mod ledger_file;
pub(crate) mod monitor;
pub(crate) mod notify;
mod pool;
pub(crate) mod port_check;
mod ports;
mod probe;
pub(crate) mod publish;
mod reload;
pub(crate) mod self_check;
pub(crate) mod state_folder;
mod stop;
pub(crate) mod store;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};
use floodway_overlay::{NodeId, Role};
use prometheus::Registry;
use tokio::task::JoinSet;
use tracing::{info, warn};

use self::dns::{BoundNameServer, NameServer};
use self::duties::Duties;
use self::http::{BoundHttpSide, HttpSide};
use self::ledger_file::{Keeper, LedgerFile};
use self::pool::Serving;
pub(crate) use self::pool::{Events, Pool};
use self::ports::Port;
use self::publish::Stored;
use self::reload::Reloader;
use self::state_folder::Claim;
use crate::config::{Config, Needs, role_name};
use crate::link::{self, Credentials, Dialer, Identity, Mesh};
use crate::process::{self, on_threads};
use crate::process::{Order, Signals};
use crate::store::Way;

const BROKEN: &str = "a part of the node has stopped, which is a bug; restart it";

/// Runs until a signal ends it.
pub(crate) fn run(path: &Path, name: &NodeId) -> Result<()> {
    let config = Config::load(path, Needs::Node(name))?;
    config.warnings.iter().for_each(|warning| warn!("{warning:#}"));
    process::raise_descriptor_limit();
    process::keep_memory_tight();
    on_threads(config.nodes[name].threads, serve(path, name, config))?
}

async fn serve(path: &Path, name: &NodeId, config: Config) -> Result<()> {
    let (mut signals, registry) = (Signals::catch()?, Registry::new());
    let reloader = Reloader::new(path, &registry)?;
    let mut node = Running::start(name, Arc::new(config), registry)?;
    let ending = loop {
        tokio::select! {
            order = signals.next() => match order {
                Order::Reload => reloader.reload(&mut node).await?,
                ending => break ending,
            },
            Some(_) = node.tasks.join_next() => bail!(BROKEN),
            Some(_) = node.duties.running.join_next() => bail!(BROKEN),
        }
    };
    if ending == Order::Leave {
        node.leave(&mut signals).await;
    }
    node.stop().await;
    Ok(())
}

/// None of its tasks ever ends by itself.
struct Running {
    name: NodeId,
    pool: Pool,
    dialer: Dialer,
    name_server: Option<NameServer>,
    http: Option<HttpSide>,
    keeper: Keeper,
    tasks: JoinSet<()>,
    duties: Duties,
    _claim: Claim,
}

impl Running {
    fn start(name: &NodeId, config: Arc<Config>, registry: Registry) -> Result<Self> {
        let node = &config.nodes[name];

        // Whatever can fail comes first, so that the pool never hears of a node that then gives up.
        let overlay = ports::each(node, config.ports.overlay, Port::Overlay, ports::tcp)?;
        let admin_address = SocketAddr::new(node.admin, config.ports.admin);
        let admin = ports::tcp(admin_address, Port::Admin)?;
        let dns = node.has(Role::Dns).then(|| BoundNameServer::bind(&config, node, &registry));
        let dns = dns.transpose()?;
        let http = BoundHttpSide::bind(&config, node)?;
        let _claim = state_folder::claim(&node.folder)?;
        let ledger_file = LedgerFile::of(&node.folder);
        let records = ledger_file.load()?;
        let stored = Stored::open(&config, name)?;
        let shelf = store::open(&config, node)?;

        descriptors::divide(&config, node);
        let dialer = dialer(&config, &Identity::Node(name.clone()))?;
        let incoming = link::listen(overlay, &dialer);
        incoming.refusals.register(&registry)?;
        let (mesh, inbox) = Mesh::start(&dialer, incoming.control);
        let pool = Pool::new(name.clone(), config.clone(), records, mesh, &registry)?;

        let mut tasks = JoinSet::new();
        let keeper = ledger_file.keep(pool.ledger(), pool.stored());
        let name_server = dns.map(|dns| dns.start(&pool, &mut tasks));
        let way = Way::new(&dialer, Some(&pool));
        if let Some(shelf) = &shelf {
            shelf.register(&registry)?;
            tasks.spawn(store::serve(shelf.clone(), incoming.store, dialer.clone()));
        }
        let callers = [incoming.http, incoming.files];
        let http = http
            .map(|http| http.start((&pool, &dialer, &way), stored, callers, &registry, &mut tasks));
        let http = http.transpose()?;
        let proxy = http.as_ref().map(|http| http.proxy.clone());
        let duties = Duties::start(&pool, proxy.clone(), shelf.map(|shelf| (shelf, way)))?;
        let serving = proxy.clone().map(|proxy| proxy as Arc<dyn Serving>);
        tasks.spawn(notify::run(name.clone(), pool.clone(), pool.events()));
        tasks.spawn(pool.clone().obey_purges(serving.clone()));
        tasks.spawn(pool.clone().drive(inbox, serving));
        tasks.spawn(control::serve(
            incoming.command,
            incoming.refusals,
            pool.clone(),
            proxy.clone(),
        ));
        tasks.spawn(history::keep(pool.clone(), proxy.clone()));
        tasks.spawn(admin::serve(admin, pool.clone(), proxy, registry));

        let roles = Vec::from_iter(node.roles.iter().copied().map(role_name)).join(", ");
        info!("node {name} runs as {roles}; see http://{admin_address}/");
        let name = name.clone();
        Ok(Self { name, pool, dialer, name_server, http, keeper, tasks, duties, _claim })
    }
}

/// How `identity` proves that it is of the pool, and reaches the pool's nodes.
pub(crate) fn dialer(config: &Config, identity: &Identity) -> Result<Dialer> {
    let credentials = Credentials::new(identity, &config.secrets.accepted().collect::<Vec<_>>())?;
    let addresses = config.nodes.iter().map(|(name, node)| {
        let sockets = node.addresses.iter().map(|&ip| SocketAddr::new(ip, config.ports.overlay));
        (name.clone(), sockets.collect())
    });
    Ok(Dialer::new(&credentials, addresses))
}
