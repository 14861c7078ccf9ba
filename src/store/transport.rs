//! Carries the store's requests to its nodes, over the link.

use std::io;
use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::names::{NodeId, Region};
use floodway_store::client::Store;
use floodway_store::protocol::Transport;
use futures_util::future::BoxFuture;

use crate::config::Config;
use crate::link::rpc::{Client, Connection};
use crate::link::{Dialer, Identity, Purpose};

/// Calls to one node at once.
pub(crate) const MAX_CALLS: usize = 16;

/// This process's connections to the store nodes.
pub(crate) struct StoreTransport {
    dialer: Dialer,
    client: Client<NodeId>,
    is_up: Box<dyn Fn(&NodeId) -> bool + Send + Sync>,
}

impl StoreTransport {
    /// The store asks a node last if `is_up` says that it is down.
    pub(crate) fn for_node(
        dialer: &Dialer,
        is_up: impl Fn(&NodeId) -> bool + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            dialer: dialer.clone(),
            client: Client::new(MAX_CALLS),
            is_up: Box::new(is_up),
        })
    }

    /// A command does not know which nodes are up, and assumes that all are.
    pub(crate) fn for_command(dialer: &Dialer) -> Arc<Self> {
        Self::for_node(dialer, |_| true)
    }

    /// Returns the store of this pool file, if it has one. Reads prefer the nodes in `region`.
    pub(crate) fn store(
        self: &Arc<Self>,
        config: &Config,
        region: Option<&Region>,
    ) -> Option<Store> {
        let layout = config.store.as_ref()?.layout.clone();
        Some(Store::new(layout, self.clone(), region.cloned()))
    }

    async fn dial(&self, node: &NodeId) -> io::Result<Connection> {
        let revoked = self.dialer.revoked(&Identity::Node(node.clone()));
        let stream = self.dialer.dial(node, Purpose::Store).await.map_err(io::Error::other)?;
        Ok(Connection::new(stream, revoked))
    }
}

impl Transport for StoreTransport {
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move { self.client.call(node, &request, self.dial(node)).await })
    }

    fn seems_up(&self, node: &NodeId) -> bool {
        (self.is_up)(node)
    }
}

/// Returns the region of the node that has one of this machine's addresses, if there is one.
pub(crate) fn local_region(config: &Config) -> Option<&Region> {
    let is_local =
        |&address: &IpAddr| !address.is_unspecified() && UdpSocket::bind((address, 0)).is_ok();
    let mut nodes = config.nodes.values();
    Some(&nodes.find(|node| node.addresses.iter().chain(&node.listen).any(is_local))?.region)
}

#[cfg(test)]
mod tests {
    use floodway_store::coding::Coding;
    use floodway_store::layout::Layout;
    use floodway_store::local::LocalStore;
    use parking_lot::Mutex;

    use super::*;

    /// One store node that stands for all, and the last request and reply.
    struct Recorder(Arc<LocalStore>, Mutex<(Bytes, Bytes)>);

    impl Transport for Recorder {
        fn ask<'a>(&'a self, _: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>> {
            Box::pin(async move {
                let reply = self.0.handle(request.clone()).await;
                *self.1.lock() = (request, reply.clone());
                Ok(reply)
            })
        }
    }

    #[tokio::test]
    async fn a_lookup_and_its_reply_keep_their_bytes_on_the_wire() {
        let regions = ["a", "b"].map(|node| (node.parse().unwrap(), "east".parse().unwrap()));
        let layout = Arc::new(Layout::new(Coding::new(1, 1).unwrap(), regions.into()).unwrap());
        let folder = tempfile::tempdir().unwrap();
        let local = LocalStore::open(folder.path(), &layout, 0).unwrap();
        let recorder = Arc::new(Recorder(local, Mutex::default()));
        let store = Store::new(layout, recorder.clone(), None);
        assert!(store.open(&"k".parse().unwrap()).await.is_err());

        let (request, reply) = recorder.1.lock().clone();
        let (layout_digest, lookup) = request.split_first_chunk().unwrap();
        assert_eq!(lookup, b"\0\x01k");
        assert_eq!(reply, [1, 0, 0, 0][..], "the same layout, no error, no value, not caught up");
        assert_eq!(&blake3::Hash::from(*layout_digest).to_hex()[..16], "7b3cedf7f8a8f26e");
    }
}
