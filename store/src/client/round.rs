//! Asks nodes in turn, and no more of them than it takes.

use std::collections::BTreeSet;
use std::time::Duration;
use std::vec;

use floodway_overlay::NodeId;
use futures_util::future::BoxFuture;
use futures_util::stream::{FuturesUnordered, StreamExt};
use serde::de::DeserializeOwned;
use tokio::time::timeout;

use super::Store;
use crate::wire::{Reply, Request};

/// The most nodes that are asked at once where all must be.
const WIDEST: usize = 64;

pub(crate) struct Round<'a, T> {
    store: &'a Store,
    request: &'a Request,
    /// After this long with no reply, further nodes are asked beside those that owe one.
    hurry: Duration,
    untried: vec::IntoIter<NodeId>,
    asked: FuturesUnordered<BoxFuture<'a, (NodeId, Reply<T>)>>,
    prompt: BTreeSet<NodeId>,
    pub(super) late: BTreeSet<NodeId>,
}

impl<'a, T: DeserializeOwned + Send> Round<'a, T> {
    pub(super) fn new(
        store: &'a Store,
        request: &'a Request,
        nodes: Vec<NodeId>,
        hurry: Duration,
    ) -> Self {
        let (asked, prompt, late) = Default::default();
        Self { store, request, hurry, untried: nodes.into_iter(), asked, prompt, late }
    }

    /// Every node's reply, in the order that they came.
    pub(crate) async fn all(
        store: &'a Store,
        request: &'a Request,
        nodes: Vec<NodeId>,
    ) -> Vec<(NodeId, Reply<T>)> {
        let (mut round, mut replies) =
            (Self::new(store, request, nodes, request.patience()), Vec::new());
        while let Some(reply) = round.next(WIDEST).await {
            replies.push(reply);
        }
        replies
    }

    /// The next reply, for a caller who still lacks `needed` good ones.
    pub(super) async fn next(&mut self, needed: usize) -> Option<(NodeId, Reply<T>)> {
        loop {
            for node in self.untried.by_ref().take(needed.saturating_sub(self.prompt.len())) {
                let (store, request) = (self.store, self.request);
                self.prompt.insert(node.clone());
                self.asked.push(Box::pin(async move {
                    let reply = store.ask(&node, request).await;
                    (node, reply)
                }));
            }
            match timeout(self.hurry, self.asked.next()).await {
                Ok(replied) => {
                    let (node, reply) = replied?;
                    self.prompt.remove(&node);
                    self.late.remove(&node);
                    return Some((node, reply));
                }
                Err(_) => self.late.append(&mut self.prompt),
            }
        }
    }
}
