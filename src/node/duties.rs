//! The background work that follows from the pool file, and so starts afresh at each reload.

use std::sync::Arc;

use anyhow::Result;
use floodway_overlay::{NodeId, Role};
use floodway_proxies::Proxy;
use tokio::task::JoinSet;

use super::Pool;
use super::knock::Knocker;
use super::probe::Prober;
use crate::monitor::{self, Tallies};

pub(super) fn start(
    name: &NodeId,
    pool: &Pool,
    proxy: Option<&Arc<Proxy>>,
    tallies: &mut Tallies,
) -> Result<JoinSet<()>> {
    let (config, mut duties) = (pool.config(), JoinSet::new());
    let node = &config.nodes[name];
    monitor::start(&config, name, pool, proxy, tallies, &mut duties)?;
    if node.has(Role::Dns) {
        duties.spawn(Prober::new(&config).run(pool.events(), pool.clone()));
    }
    if node.has(Role::Dns) || node.has(Role::Monitor) {
        duties.spawn(Knocker::new(&config, node).run(pool.events(), pool.clone()));
    }
    Ok(duties)
}
