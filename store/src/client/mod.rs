//! The client of the store. Any machine with the pool file can be one.
//!
//! A put or a delete is confirmed by more than `parity` of a key's homes, and a reader asks `data`
//! of them. So every reader meets a home that has the last write, and can mostly stay in its
//! region.
//!
//! `write` puts and deletes, `lookup` finds a key's latest entry, `read` reads its value, `list`
//! lists keys, and `census` counts their shards. They send their requests through `hedged`.

mod census;
mod hedged;
mod list;
mod lookup;
mod read;
mod write;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_overlay::names::{NodeId, Region};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

pub use self::census::{Census, Condition, NodeShards, Shards};
pub(crate) use self::hedged::HedgedRequest;
pub use self::list::ValueInfo;
pub use self::read::Reader;
pub use self::write::WriteOutcome;
use crate::key::Key;
use crate::layout::Layout;
use crate::protocol::{Reply, Request, Transport};

/// A client of the store. Cheap to clone.
#[derive(Clone)]
pub struct Store {
    pub(crate) layout: Arc<Layout>,
    transport: Arc<dyn Transport>,
    region: Option<Region>,
    has_met_another_layout: Arc<AtomicBool>,
    /// Shortens each request's own time-out.
    max_timeout: Duration,
}

impl Store {
    /// `region` is where this client runs. Nodes there are asked first.
    pub fn new(layout: Arc<Layout>, transport: Arc<dyn Transport>, region: Option<Region>) -> Self {
        let (has_met_another_layout, max_timeout) = (Arc::default(), Duration::MAX);
        Self { layout, transport, region, has_met_another_layout, max_timeout }
    }

    /// Whether any node had another layout. If so, values may be where this client does not look.
    pub fn has_met_another_layout(&self) -> bool {
        self.has_met_another_layout.load(Relaxed)
    }

    pub(crate) async fn ask<T: DeserializeOwned>(
        &self,
        node: &NodeId,
        request: &Request,
    ) -> Reply<T> {
        let bytes =
            postcard::to_stdvec(&(self.layout.digest, request)).expect("a request is plain data");
        let limit = request.timeout().min(self.max_timeout);
        let reply = timeout(limit, self.transport.ask(node, bytes.into())).await;
        let timed_out = |_| format!("it did not reply in {} s", limit.as_secs());
        let reply = reply.map_err(timed_out)?.map_err(|error| error.to_string())?;
        let (has_this_layout, reply): (bool, _) =
            postcard::from_bytes(&reply).map_err(|_| "it is of another version of Floodway")?;
        self.has_met_another_layout.fetch_or(!has_this_layout, Relaxed);
        reply
    }

    /// Returns all nodes in the order to ask them. The `homes` come first: those that seem up
    /// before the rest, and then those in this region before the rest.
    fn nearest_first(&self, key: &Key, homes: usize) -> Vec<NodeId> {
        let mut order = self.layout.preference_list(key);
        let homes = homes.min(order.len());
        order[..homes].sort_by_cached_key(|node| {
            (!self.transport.seems_up(node), self.layout.region(node) != self.region.as_ref())
        });
        order
    }
}

/// Returns how many stripes to transfer at once: enough to fill a long link, within about 8 MiB.
fn window(blocks_each: usize) -> usize {
    (32 / blocks_each).clamp(1, 4)
}
