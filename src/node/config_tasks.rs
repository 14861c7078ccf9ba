//! The background tasks that depend on the pool file. Each reload restarts them.

use std::sync::Arc;

use anyhow::Result;
use floodway_overlay::roster::Role;
use floodway_proxies::proxy::Proxy;
use floodway_store::local::LocalStore;
use tokio::task::JoinSet;

use super::divert::removed_sites;
use super::dns::direct_check;
use super::dns::direct_probe::DirectProbes;
use super::history::History;
use super::http::session_tickets;
use super::monitor::{self, CountersBySite};
use super::pool::Pool;
use super::port_check::PortChecks;
use super::store;
use crate::store::StoreTransport;

pub(super) struct ConfigTasks {
    pub(super) running: JoinSet<()>,
    pool: Pool,
    history: Arc<History>,
    proxy: Option<Arc<Proxy>>,
    store: Option<(Arc<LocalStore>, Arc<StoreTransport>)>,
    counters: CountersBySite,
}

impl ConfigTasks {
    pub(super) fn start(
        pool: &Pool,
        history: &Arc<History>,
        proxy: Option<Arc<Proxy>>,
        store: Option<(Arc<LocalStore>, Arc<StoreTransport>)>,
    ) -> Result<Self> {
        let (running, counters) = Default::default();
        let (pool, history) = (pool.clone(), history.clone());
        let mut tasks = Self { running, pool, history, proxy, store, counters };
        tasks.spawn().map(|()| tasks)
    }

    pub(super) async fn restart(&mut self) -> Result<()> {
        self.running.shutdown().await;
        self.spawn()
    }

    fn spawn(&mut self) -> Result<()> {
        let Self { running, pool, history, proxy, store, counters } = self;
        let config = pool.config();
        let node = &config.nodes[pool.me()];
        monitor::start(pool, history, proxy.as_ref(), counters, running)?;
        running.spawn(removed_sites::run(pool.clone()));
        if let Some(proxy) = proxy.as_ref().filter(|_| config.sites.values().any(|it| it.https)) {
            running.spawn(session_tickets::supply_keys(pool.clone(), proxy.server.clone()));
        }
        if let Some(mirrors) = &history.mirrors {
            mirrors.start(running)?;
        }
        if node.has(Role::Dns) {
            running.spawn(direct_check::run(pool.clone(), history.clone()));
            running.spawn(DirectProbes::new(&config).run(pool.events(), pool.clone()));
        }
        if node.has(Role::Dns) || node.has(Role::Monitor) {
            running.spawn(PortChecks::new(&config, node).run(pool.events(), pool.clone()));
        }
        if let Some((shards, transport)) = store {
            store::start_tasks(shards, transport, pool, running);
        }
        Ok(())
    }
}
