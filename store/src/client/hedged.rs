//! Hedged requests: asks as few nodes as are needed, and more when some fail or are slow.

use std::collections::BTreeSet;
use std::time::Duration;
use std::vec;

use floodway_overlay::names::NodeId;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::Store;
use crate::protocol::{Reply, Request};

/// The most nodes that are asked at once, when all must be asked.
const MAX_CONCURRENT: usize = 64;

pub(crate) struct HedgedRequest<'a, T> {
    store: &'a Store,
    request: &'a Request,
    /// After this long with no reply, more nodes are asked. The slow ones may still reply.
    hedge_delay: Duration,
    untried: vec::IntoIter<NodeId>,
    in_flight: FuturesUnordered<BoxFuture<'a, (NodeId, Reply<T>)>>,
    /// The nodes that owe a reply, and are not yet late.
    on_time: BTreeSet<NodeId>,
    pub(super) late: BTreeSet<NodeId>,
}

impl<'a, T: DeserializeOwned + Send> HedgedRequest<'a, T> {
    pub(super) fn new(
        store: &'a Store,
        request: &'a Request,
        nodes: Vec<NodeId>,
        hedge_delay: Duration,
    ) -> Self {
        let (in_flight, on_time, late) = Default::default();
        Self { store, request, hedge_delay, untried: nodes.into_iter(), in_flight, on_time, late }
    }

    /// Asks every node, and returns the replies in the order in which they came.
    pub(crate) async fn all(
        store: &'a Store,
        request: &'a Request,
        nodes: Vec<NodeId>,
    ) -> Vec<(NodeId, Reply<T>)> {
        let (mut hedged, mut replies) =
            (Self::new(store, request, nodes, request.timeout()), Vec::new());
        while let Some(reply) = hedged.next(MAX_CONCURRENT).await {
            replies.push(reply);
        }
        replies
    }

    /// Returns the next reply, while the caller still needs `needed` good ones. `None` if no node
    /// is left.
    pub(super) async fn next(&mut self, needed: usize) -> Option<(NodeId, Reply<T>)> {
        loop {
            for node in self.untried.by_ref().take(needed.saturating_sub(self.on_time.len())) {
                let (store, request) = (self.store, self.request);
                self.on_time.insert(node.clone());
                self.in_flight.push(Box::pin(async move {
                    let reply = store.ask(&node, request).await;
                    (node, reply)
                }));
            }
            match timeout(self.hedge_delay, self.in_flight.next()).await {
                Ok(replied) => {
                    let (node, reply) = replied?;
                    self.on_time.remove(&node);
                    self.late.remove(&node);
                    return Some((node, reply));
                }
                Err(_) => self.late.append(&mut self.on_time),
            }
        }
    }
}
