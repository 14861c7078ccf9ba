//! The store's place in the program: the way to its nodes, its [`role`], and its [`command`].

use std::io;
use std::net::UdpSocket;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::{ContentHash, NodeId, Region, SiteName};
use floodway_store::{Key, Nodes, Store, Version};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use crate::config::Config;
use crate::link::rpc::{Line, Lines};
use crate::link::{Dialer, Identity, Purpose};
use crate::node::Pool;

/// What the keys of published files begin with.
pub(crate) const RELEASES: &str = "releases/";
/// To one node at once.
pub(crate) const MAX_CALLS: usize = 16;

/// This process's connections to the store nodes.
pub(crate) struct Way {
    dialer: Dialer,
    lines: Lines<NodeId>,
    /// `None` in a command, which knows nothing of who is up.
    pool: Option<Pool>,
}

impl Way {
    pub(crate) fn new(dialer: &Dialer, pool: Option<&Pool>) -> Arc<Self> {
        Arc::new(Self { dialer: dialer.clone(), lines: Lines::new(MAX_CALLS), pool: pool.cloned() })
    }

    /// The store of this pool file, if it has one, as a user in that region sees it.
    pub(crate) fn store(
        self: &Arc<Self>,
        config: &Config,
        region: Option<&Region>,
    ) -> Option<Store> {
        let layout = config.store.as_ref()?.layout.clone();
        Some(Store::new(layout, self.clone(), region.cloned()))
    }

    async fn dial(&self, node: &NodeId) -> io::Result<Line> {
        let distrust = self.dialer.distrusts(&Identity::Node(node.clone())).boxed();
        let stream = self.dialer.dial(node, Purpose::Store).await.map_err(io::Error::other)?;
        Ok(Line { stream, distrust })
    }
}

impl Nodes for Way {
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move { self.lines.call(node, &request, self.dial(node)).await })
    }

    fn seems_up(&self, node: &NodeId) -> bool {
        self.pool.as_ref().is_none_or(|pool| pool.is_up(node))
    }
}

/// The region of the node that this machine is, if it is one.
pub(crate) fn own_region(config: &Config) -> Option<&Region> {
    let is_here = |&address: &std::net::IpAddr| {
        !address.is_unspecified() && UdpSocket::bind((address, 0)).is_ok()
    };
    let mut nodes = config.nodes.values();
    Some(&nodes.find(|node| node.addresses.iter().chain(&node.listen).any(is_here))?.region)
}

pub(crate) fn new_version() -> Version {
    Version::new(std::time::UNIX_EPOCH.elapsed().unwrap_or_default(), rand::random())
}

/// What the keys of a site's published files begin with.
pub(crate) fn prefix_of(site: &SiteName) -> String {
    format!("{RELEASES}{site}/")
}

pub(crate) fn key_of(site: &SiteName, file: ContentHash) -> Key {
    format!("{}{file}", prefix_of(site)).parse().expect("a site's name and a hash make a key")
}
