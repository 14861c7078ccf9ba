//! The background work that follows from the pool file, and so starts afresh at each reload.

mod direct_check;
mod removed_sites;

use std::sync::Arc;

use anyhow::Result;
use floodway_overlay::Role;
use floodway_proxies::Proxy;
use floodway_store::Shelf;
use tokio::task::JoinSet;

use super::monitor::Tallies;
use super::port_check::Knocker;
use super::probe::Prober;
use super::{Pool, monitor};
use crate::store::Way;

pub(super) struct Duties {
    pub(super) running: JoinSet<()>,
    pool: Pool,
    proxy: Option<Arc<Proxy>>,
    store: Option<(Arc<Shelf>, Arc<Way>)>,
    tallies: Tallies,
}

impl Duties {
    pub(super) fn start(
        pool: &Pool,
        proxy: Option<Arc<Proxy>>,
        store: Option<(Arc<Shelf>, Arc<Way>)>,
    ) -> Result<Self> {
        let (running, tallies) = Default::default();
        let mut duties = Self { running, pool: pool.clone(), proxy, store, tallies };
        duties.spawn().map(|()| duties)
    }

    pub(super) async fn restart(&mut self) -> Result<()> {
        self.running.shutdown().await;
        self.spawn()
    }

    fn spawn(&mut self) -> Result<()> {
        let Self { running, pool, proxy, store, tallies } = self;
        let config = pool.config();
        let node = &config.nodes[pool.me()];
        monitor::start(&config, pool.me(), pool, proxy.as_ref(), tallies, running)?;
        running.spawn(removed_sites::run(pool.clone()));
        if let Some(proxy) = proxy.clone().filter(|_| config.sites.values().any(|site| site.https))
        {
            running.spawn(pool.clone().supply_ticket_keys(proxy));
        }
        if node.has(Role::Dns) {
            running.spawn(direct_check::run(pool.clone()));
            running.spawn(Prober::new(&config).run(pool.events(), pool.clone()));
        }
        if node.has(Role::Dns) || node.has(Role::Monitor) {
            running.spawn(Knocker::new(&config, node).run(pool.events(), pool.clone()));
        }
        if let Some((shelf, way)) = store {
            super::store::start_duties(shelf, way, pool, running);
        }
        Ok(())
    }
}
