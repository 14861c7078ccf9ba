//! Counts the store's shards, for whoever shows its state.

use std::time::Duration;

use floodway_overlay::names::NodeId;
use floodway_store::client::Census;
use tokio::time::timeout;

use super::StoreTransport;
use crate::config::Config;
use crate::link::Dialer;

/// After this long, the status is shown without a census.
const TIMEOUT: Duration = Duration::from_secs(15);

/// Asks the store nodes that are `up`. Returns `None` if the pool has no store, or time runs out.
pub(crate) async fn take_census(
    config: &Config,
    dialer: &Dialer,
    up: Vec<NodeId>,
) -> Option<Census> {
    let store =
        StoreTransport::for_node(dialer, move |node| up.contains(node)).store(config, None)?;
    timeout(TIMEOUT, store.census("")).await.ok()
}
