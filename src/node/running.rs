//! A node's parts: how they are started and wired together, and how they are stopped.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use floodway_http::net::drain::Drain;
use floodway_overlay::names::NodeId;
use floodway_overlay::roster::Role;
use prometheus::Registry;
use tokio::task::JoinSet;
use tracing::{info, warn};

use super::acme::Installer;
use super::config_tasks::ConfigTasks;
use super::control::Commands;
use super::dns::{BoundNameServer, NameServer};
use super::history::History;
use super::http::{BoundHttpSide, HttpSide};
use super::last_visitors::Stay;
use super::ledger_file::{LedgerFile, LedgerWriter};
use super::mirror::Mirrors;
use super::pool::{Driver, DriverThread, LocalCache, Pool};
use super::ports::{Port, Ports};
use super::publish::LocalReleases;
use super::purge::{self, Purges};
use super::{admin, descriptors, notify, state_folder, store, watchdog};
use crate::config::{Config, role_name, show_duration};
use crate::link::{self, Dialer, Identity};
use crate::process::systemd;
use crate::store::StoreTransport;

/// How long a stop or a restart waits for long transfers. A download may take hours.
const LONGEST_DRAIN: Duration = Duration::from_secs(60);

/// How long a stopping node goes on writing copies to disk. In a restart, visitors wait meanwhile.
const LAST_WRITES: Duration = Duration::from_secs(1);

/// What systemd allows a stop beyond its stay and its drain: the last pause, and saving the state.
const STOP_MARGIN: Duration = Duration::from_secs(30);

/// `config_tasks` last until the next reload, and everything else as long as the process.
pub(super) struct Running {
    pub(super) pool: Pool,
    pub(super) dialer: Dialer,
    pub(super) name_server: Option<NameServer>,
    pub(super) http: Option<HttpSide>,
    pub(super) history: Arc<History>,
    pub(super) config_tasks: ConfigTasks,
    pub(super) ports: Ports,
    drain: Arc<Drain>,
    tasks: JoinSet<()>,
    driver: DriverThread,
    ledger_writer: LedgerWriter,
    _state_folder: state_folder::Lock,
}

impl Running {
    pub(super) fn start(
        name: &NodeId,
        config: Arc<Config>,
        mut ports: Ports,
        registry: Registry,
    ) -> Result<Self> {
        let node = &config.nodes[name];

        // Whatever can fail comes first, so that the pool never hears of a node that then gives up.
        let overlay = ports.each(node, config.ports.overlay, Port::Overlay, Ports::tcp)?;
        let admin_address = SocketAddr::new(node.admin, config.ports.admin);
        let admin = ports.tcp(admin_address, Port::Admin)?;
        let dns = node
            .has(Role::Dns)
            .then(|| BoundNameServer::bind(&config, node, &mut ports, &registry));
        let dns = dns.transpose()?;
        let bound_http = BoundHttpSide::bind(&config, node, &mut ports)?;
        ports.close_unused();
        let _state_folder = state_folder::lock(&node.folder)?;
        let ledger_file = LedgerFile::of(&node.folder);
        let records = ledger_file.load()?;
        let releases = LocalReleases::open(&config, name)?;
        let shards = store::open(&config, node)?;

        descriptors::divide(&config, node);
        let dialer = Dialer::for_pool(&config, &Identity::Node(name.clone()))?;
        let drain = Arc::<Drain>::default();
        let incoming = link::listen(overlay, &dialer, &drain);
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
            http = Some(bound.serve(proxy, incoming.http, &dialer, &drain, &mut tasks));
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
        if let Some(timeout) = systemd::watchdog_timeout() {
            tasks.spawn(watchdog::feed(pool.clone(), timeout));
        }

        let roles = Vec::from_iter(node.roles.iter().copied().map(role_name)).join(", ");
        let status = format!("node {name} runs as {roles}; see http://{admin_address}/");
        info!("{status}");
        systemd::ready(&status);
        Ok(Self {
            pool,
            dialer,
            name_server,
            http,
            history,
            config_tasks,
            ports,
            drain,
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

    /// Leaves DNS, and serves the visitors who were sent here before.
    pub(super) async fn leave(&mut self) {
        self.ports.release();
        let Some(http) = &mut self.http else { return };
        let config = self.pool.config();
        let served = config.sites.iter().filter(|(site, _)| config.serves(self.pool.me(), site));
        let stay = Stay::for_ttl(served.map(|(_, site)| site.ttl).max().unwrap_or_default());
        systemd::stopping(stay.most + LONGEST_DRAIN + STOP_MARGIN);
        self.pool.ask(Driver::leave).await;
        let [least, most] = [&stay.least, &stay.most].map(show_duration);
        let plan =
            format!("leaving DNS, and serving on for {least}, or up to {most} while visitors come");
        info!("{plan}; signal again to stop now");
        systemd::show(&plan);
        stay.wait(|| http.requests()).await;
        http.close_public_ports().await;
        self.drain().await;
    }

    /// Returns when the open connections have ended. From then on, new ones wait in the backlog.
    pub(super) async fn drain(&self) {
        self.http.iter().for_each(|http| http.proxy.cache.prepare_to_close());
        if let open @ 1.. = self.drain.run(LONGEST_DRAIN).await {
            let limit = show_duration(&LONGEST_DRAIN);
            warn!("cutting off {open} connections that have not ended in {limit}");
        }
    }

    /// Returns the ports, which are still open unless the node has left.
    pub(super) async fn stop(mut self) -> Ports {
        if let Some(http) = &mut self.http {
            http.close_public_ports().await;
        }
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
        self.ports
    }
}
