//! This node's HTTP connections to the other nodes.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use floodway_http::client::Client;
use floodway_http::net::Stream;
use floodway_overlay::names::NodeId;
use futures_util::future::BoxFuture;
use tokio::sync::Semaphore;

/// The most connections that are being opened to one node, which limits its handshakes too.
const DIALS_AT_ONCE: usize = 32;

/// Opens connections to other nodes.
pub trait Dial: Send + Sync + 'static {
    /// Opens a private connection, which the other node gives to `Server::serve_node`.
    fn connect<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, io::Result<Box<dyn Stream>>>;
}

/// A client, with the addresses that its node had when it was made.
type NodeClient = (Vec<IpAddr>, Arc<Client>);

/// A client for each node of the pool file.
pub(super) struct NodeClients {
    dialer: Arc<dyn Dial>,
    clients: ArcSwap<HashMap<NodeId, NodeClient>>,
}

impl NodeClients {
    pub(super) fn new(nodes: &BTreeMap<NodeId, Vec<IpAddr>>, dialer: Arc<dyn Dial>) -> Self {
        let clients = Self { dialer, clients: ArcSwap::default() };
        clients.reconfigure(nodes);
        clients
    }

    pub(super) fn get(&self, node: &NodeId) -> Option<Arc<Client>> {
        self.clients.load().get(node).map(|(_, client)| client.clone())
    }

    /// Keeps the connections to each node whose addresses have not changed.
    pub(super) fn reconfigure(&self, nodes: &BTreeMap<NodeId, Vec<IpAddr>>) {
        self.clients.rcu(|before| {
            HashMap::from_iter(nodes.iter().map(|(node, addresses)| {
                let kept = before.get(node).filter(|(old, _)| old == addresses).cloned();
                (node.clone(), kept.unwrap_or_else(|| (addresses.clone(), self.new_client(node))))
            }))
        });
    }

    pub(super) fn reconnect(&self) {
        self.clients.rcu(|before| {
            HashMap::from_iter(before.iter().map(|(node, (addresses, _))| {
                (node.clone(), (addresses.clone(), self.new_client(node)))
            }))
        });
    }

    fn new_client(&self, node: &NodeId) -> Arc<Client> {
        let shared = Arc::new((self.dialer.clone(), node.clone(), Semaphore::new(DIALS_AT_ONCE)));
        Client::new(Box::new(move || {
            let shared = shared.clone();
            Box::pin(async move {
                let (dialer, node, dials) = &*shared;
                let _permit = dials.acquire().await;
                dialer.connect(node).await
            })
        }))
    }
}
