//! The store as its users see it. Any machine with the pool file can be one.
//!
//! A put or a delete is confirmed by more than `parity` of a key's homes, and a reader asks `data`
//! of them. So every reader meets one that knows, and can mostly stay in its own region.

mod find;
mod list;
mod read;
mod round;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::{NodeId, Region};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

pub use self::list::Listed;
pub use self::read::Reader;
pub(crate) use self::round::Round;
pub use self::write::Written;
use crate::wire::{Reply, Request};
use crate::{Key, Layout, Nodes};

/// Cheap to clone.
#[derive(Clone)]
pub struct Store {
    pub(crate) layout: Arc<Layout>,
    nodes: Arc<dyn Nodes>,
    region: Option<Region>,
    has_met_another_layout: Arc<AtomicBool>,
}

impl Store {
    /// `region` is where its user is.
    pub fn new(layout: Arc<Layout>, nodes: Arc<dyn Nodes>, region: Option<Region>) -> Self {
        Self { layout, nodes, region, has_met_another_layout: Arc::default() }
    }

    /// If so, values may be where this one does not look.
    pub fn has_met_another_layout(&self) -> bool {
        self.has_met_another_layout.load(Relaxed)
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        node: &NodeId,
        request: &Request,
    ) -> Reply<T> {
        let asked =
            postcard::to_stdvec(&(self.layout.digest, request)).expect("a request is plain data");
        let reply = timeout(request.patience(), self.nodes.ask(node, asked.into())).await;
        let late = |_| format!("it did not reply in {} s", request.patience().as_secs());
        let reply = reply.map_err(late)?.map_err(|error| error.to_string())?;
        let (has_this_layout, reply): (bool, _) =
            postcard::from_bytes(&reply).map_err(|_| "it is of another version of Floodway")?;
        self.has_met_another_layout.fetch_or(!has_this_layout, Relaxed);
        reply
    }

    /// All nodes in the order to ask them: first the `homes`, of which those in this region lead.
    fn nearest_first(&self, key: &Key, homes: usize) -> Vec<NodeId> {
        let mut order = self.layout.order(key);
        let homes = homes.min(order.len());
        order[..homes].sort_by_cached_key(|node| {
            (!self.nodes.seems_up(node), self.layout.region(node) != self.region.as_ref())
        });
        order
    }
}

/// How many stripes are under way at once: enough to fill a long line, in about 8 MiB.
fn window(blocks_each: usize) -> usize {
    (32 / blocks_each).clamp(1, 4)
}
