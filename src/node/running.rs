//! A node's parts: how they are started and wired together, and how they are stopped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use floodway_overlay::names::NodeId;
use floodway_overlay::roster::Role;
use prometheus::Registry;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::acme::Installer;
use super::config_tasks::ConfigTasks;
use super::control::Commands;
use super::dns::{BoundNameServer, NameServer};
use super::history::History;
use super::http::{BoundHttpSide, HttpSide};
use super::ledger_file::{LedgerFile, LedgerWriter};
use super::mirror::Mirrors;
use super::pool::{Driver, DriverThread, LocalCache, Pool};
use super::ports::{self, Port};
use super::publish::LocalReleases;
use super::purge::{self, Purges};
use super::{admin, descriptors, notify, state_folder, store};
use crate::config::{Config, role_name, show_duration};
use crate::link::{self, Dialer, Identity};
use crate::process::{SignalAction, Signals};
use crate::store::StoreTransport;

/// After it leaves DNS, a node serves for one TTL more, but never longer than this.
const LONGEST_STAY: Duration = Duration::from_secs(30);

/// Added to that TTL, for the DNS nodes to hear of it and for their last answers to be used.
const MARGIN: Duration = Duration::from_millis(500);

/// How long open connections are then waited for. A download may take hours, and an event stream
/// never ends.
const LONGEST_DRAIN: Duration = Duration::from_secs(60);

/// How long a stopping node goes on writing copies to disk. In a restart, visitors wait meanwhile.
const LAST_WRITES: Duration = Duration::from_secs(1);

/// `config_tasks` last until the next reload, and everything else as long as the process.
pub(super) struct Running {
    pub(super) pool: Pool,
    pub(super) dialer: Dialer,
    pub(super) name_server: Option<NameServer>,
    pub(super) http: Option<HttpSide>,
    pub(super) history: Arc<History>,
    pub(super) config_tasks: ConfigTasks,
    tasks: JoinSet<()>,
    driver: DriverThread,
    ledger_writer: LedgerWriter,
    _state_folder: state_folder::Lock,
}

impl Running {
    pub(super) fn start(name: &NodeId, config: Arc<Config>, registry: Registry) -> Result<Self> {
        let node = &config.nodes[name];

        // Whatever can fail comes first, so that the pool never hears of a node that then gives up.
        let overlay = ports::each(node, config.ports.overlay, Port::Overlay, ports::tcp)?;
        let admin_address = SocketAddr::new(node.admin, config.ports.admin);
        let admin = ports::tcp(admin_address, Port::Admin)?;
        let dns = node.has(Role::Dns).then(|| BoundNameServer::bind(&config, node, &registry));
        let dns = dns.transpose()?;
        let bound_http = BoundHttpSide::bind(&config, node)?;
        let _state_folder = state_folder::lock(&node.folder)?;
        let ledger_file = LedgerFile::of(&node.folder);
        let records = ledger_file.load()?;
        let releases = LocalReleases::open(&config, name)?;
        let shards = store::open(&config, node)?;

        descriptors::divide(&config, node);
        let dialer = Dialer::for_pool(&config, &Identity::Node(name.clone()))?;
        let incoming = link::listen(overlay, &dialer);
        incoming.refusals.register(&registry)?;
        let (driver, pool) = Driver::new(name.clone(), config.clone(), records, &registry)?;
        let ledger_writer =
            ledger_file.keep(pool.feeds().ledger.subscribe(), pool.feeds().stored.clone());
        let (mut tasks, purges) = (JoinSet::new(), Purges::new(pool.clone()));

        let name_server = dns.map(|dns| dns.start(&pool, &mut tasks));
        let transport = StoreTransport::for_node(&dialer, {
            let pool = pool.clone();
            move |node| pool.snapshot().is_up(node)
        });
        if let Some(shards) = &shards {
            shards.register(&registry)?;
            tasks.spawn(store::serve(shards.clone(), incoming.store, dialer.clone()));
        }
        let mut http = None;
        if let Some(bound) = bound_http {
            let proxy = bound.build_cache(&pool, &dialer, &purges, &registry, &mut tasks)?;
            releases.start((&pool, &dialer, &transport, &proxy), incoming.files, &mut tasks);
            tasks.spawn(Installer::new(pool.clone(), proxy.sites.clone(), &registry)?.run());
            http = Some(bound.serve(proxy, incoming.http, &dialer));
        }
        let proxy = http.as_ref().map(|http| http.proxy.clone());
        let mirrors = proxy.as_ref().and_then(|proxy| Mirrors::new(&pool, &proxy.mirror));
        let history = Arc::new(History::new(pool.clone(), proxy.clone(), shards.clone(), mirrors));
        let store = shards.map(|shards| (shards, transport));
        let config_tasks = ConfigTasks::start(&pool, &history, proxy.clone(), store)?;

        tasks.spawn(history.clone().record());
        tasks.spawn(notify::run(pool.clone(), pool.events()));
        tasks.spawn(purge::carry_out(pool.clone(), proxy.as_ref().map(|it| it.purger.clone())));
        let warmer = proxy.as_ref().map(|proxy| proxy.warmer.clone());
        let commands = Commands { pool: pool.clone(), purges, history: history.clone(), warmer };
        tasks.spawn(commands.serve(incoming.command, incoming.refusals));
        let cache = proxy.map(|proxy| proxy as Arc<dyn LocalCache>);
        let driver = driver.start(dialer.clone(), incoming.control, cache)?;
        tasks.spawn(admin::serve(admin, pool.clone(), history.clone(), registry));

        let roles = Vec::from_iter(node.roles.iter().copied().map(role_name)).join(", ");
        info!("node {name} runs as {roles}; see http://{admin_address}/");
        Ok(Self {
            pool,
            dialer,
            name_server,
            http,
            history,
            config_tasks,
            tasks,
            driver,
            ledger_writer,
            _state_folder,
        })
    }

    /// Returns if any task ends, which none should.
    pub(super) async fn failed(&mut self) {
        tokio::select! {
            Some(_) = self.tasks.join_next() => {}
            Some(_) = self.config_tasks.running.join_next() => {}
        }
    }

    /// Leaves DNS, and serves the visitors who were sent here before. Another signal cuts it short.
    pub(super) async fn leave(&mut self, signals: &mut Signals) {
        let second_signal = async { while signals.next().await == SignalAction::Reload {} };
        tokio::select! {
            () = self.serve_last_visitors() => {}
            () = second_signal => {}
        }
    }

    pub(super) async fn stop(mut self) {
        self.config_tasks.running.shutdown().await;
        self.tasks.shutdown().await;
        if let Some(mirrors) = &self.history.mirrors {
            mirrors.save().await;
        }
        if let Some(http) = &self.http {
            http.proxy.cache.close(LAST_WRITES).await;
        }
        self.driver.stop().await;
        self.ledger_writer.finish().await;
        info!("stopped");
    }

    async fn serve_last_visitors(&mut self) {
        let Some(http) = &mut self.http else { return };
        let config = self.pool.config();
        let served = config.sites.iter().filter(|(site, _)| config.serves(self.pool.me(), site));
        let ttl = served.map(|(_, site)| site.ttl).max().unwrap_or_default().min(LONGEST_STAY);
        self.pool.ask(Driver::leave).await;
        info!("leaving DNS, and serving on for {}; signal again to stop now", show_duration(&ttl));
        sleep(LONGEST_STAY.min(ttl + MARGIN)).await;

        if timeout(LONGEST_DRAIN, http.drain()).await.is_err() {
            let (open, limit) = (http.proxy.server.connections(), show_duration(&LONGEST_DRAIN));
            warn!("cutting off {open} connections that have not ended in {limit}");
        }
    }
}
