//! The store role of a node: opens its shards on disk, answers requests for them, watches the
//! disk, and runs the scrub.

use std::sync::Arc;

use anyhow::{Context, Result};
use floodway_overlay::event::Event;
use floodway_overlay::roster::Role;
use floodway_store::local::LocalStore;
use floodway_store::scrub;
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::pool::Pool;
use super::state_folder;
use crate::config::{Config, Node};
use crate::link::{Accepted, Dialer, rpc};
use crate::store::StoreTransport;

/// Returns `None` on a node without the store role.
pub(crate) fn open(config: &Config, node: &Node) -> Result<Option<Arc<LocalStore>>> {
    let Some(store) = config.store.as_ref().filter(|_| node.has(Role::Store)) else {
        return Ok(None);
    };
    let folder = node.folder.join("store");
    let local = state_folder::make(&folder)
        .and_then(|()| LocalStore::open(&folder, &store.layout, rand::random()));
    local.map(Some).with_context(|| format!("cannot keep the store in {}", folder.display()))
}

pub(crate) async fn serve(
    local: Arc<LocalStore>,
    callers: mpsc::Receiver<Accepted>,
    dialer: Dialer,
) {
    let answer = move |request| {
        let local = local.clone();
        async move { local.handle(request).await }
    };
    rpc::answer_calls(callers, |caller| dialer.revoked(caller), answer).await;
}

/// Starts the tasks that depend on the pool file, and so are started again at each reload.
pub(crate) fn start_tasks(
    local: &Arc<LocalStore>,
    transport: &Arc<StoreTransport>,
    pool: &Pool,
    tasks: &mut JoinSet<()>,
) {
    let (config, me) = (pool.config(), pool.me().clone());
    let store = transport.store(&config, Some(&config.nodes[&me].region));
    let Some((store, settings)) = store.zip(config.store.as_ref()) else { return };
    tasks.spawn(scrub::run(me, local.clone(), store, settings.scrub));
    tasks.spawn(local.clone().watch_disk());
    let (local, mut events) = (local.clone(), pool.events());
    tasks.spawn(async move {
        while let Some(event) = events.next().await {
            if matches!(event, Event::Up(_)) {
                local.wake_scrub();
            }
        }
    });
}
