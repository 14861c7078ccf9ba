//! Takes a request towards the origin: through the shield if there is one, and within the limit.
//!
//! - This file sends a request to the origin, the shield or a gateway.
//! - `request` is one such exchange, and `upload` relays its body.
//! - `read_ahead` holds a permit until the origin has finished the body too.
//! - `nodes` keeps the connections to other nodes.
//! - `unstoppable` finishes a request at the origin after its visitor has left.

mod nodes;
mod read_ahead;
mod request;
mod unstoppable;
mod upload;

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use floodway_overlay::routing::fill::{self, PoolView};
use futures_util::future::BoxFuture;
use http::Response;
use rand::seq::IteratorRandom;

pub use self::nodes::Dial;
use self::nodes::NodeClients;
pub(crate) use self::request::{OriginTime, UpstreamRequest};
use crate::message::node_fields::{self, FetchMode};
use crate::settings::{Settings, SiteSettings};
use crate::site::Site;

/// Which other nodes are alive.
pub trait Liveness: Send + Sync + 'static {
    /// The live proxies in the order of their names, this one included.
    fn proxies(&self) -> Arc<[NodeId]>;

    /// Resolves when `node` is dead or frozen. A node that only waits for the origin is neither.
    fn until_unresponsive<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()>;

    /// Resolves when the pool has declared `node` down.
    fn until_down<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()>;
}

/// Sends requests to origins and to other nodes.
pub struct Upstream {
    /// This node.
    pub(crate) node: NodeId,
    pub(crate) liveness: Arc<dyn Liveness>,
    clients: NodeClients,
}

/// The next server on the way to a site's origin.
pub(crate) enum Destination {
    /// `queue` is this node's part of the site's queue.
    Origin {
        queue: usize,
    },
    Shield(NodeId),
    /// The proxy that asks the origin for this one, which has no part of the limit.
    Gateway(NodeId),
}

impl Destination {
    pub(crate) fn new(next: fill::Upstream, view: PoolView, site: &SiteSettings) -> Self {
        match next {
            fill::Upstream::Origin => {
                Self::Origin { queue: view.queue_share(site.origin_limit.queue) }
            }
            fill::Upstream::Shield(node) => Self::Shield(node),
            fill::Upstream::Gateway(node) => Self::Gateway(node),
        }
    }
}

impl Upstream {
    pub(crate) fn new(
        settings: &Settings,
        liveness: Arc<dyn Liveness>,
        dialer: Arc<dyn Dial>,
    ) -> Self {
        let clients = NodeClients::new(&settings.nodes, dialer);
        Self { node: settings.node.clone(), liveness, clients }
    }

    pub(crate) fn reconfigure(&self, settings: &Settings) {
        self.clients.reconfigure(&settings.nodes);
    }

    /// Sends no further request on the present connections to other nodes.
    pub fn reconnect_to_nodes(&self) {
        self.clients.reconnect();
    }

    /// The pool as it concerns `site`, if these `proxies` are alive.
    pub(crate) fn view<'a>(
        &'a self,
        site: &'a SiteSettings,
        proxies: &'a [NodeId],
    ) -> PoolView<'a> {
        let (shield, origin_limit) = (site.shield.as_ref(), site.origin_limit.in_flight);
        PoolView { me: &self.node, proxies, shield, origin_limit }
    }

    /// Where a request for the origin of `site` goes now.
    pub(crate) fn destination(&self, site: &SiteSettings) -> Destination {
        let proxies = self.liveness.proxies();
        let view = self.view(site, &proxies);
        Destination::new(view.upstream(), view, site)
    }

    /// Another proxy to send a request through, if the site has no shield and this proxy's share of
    /// the limit is in use. Visitors are not spread evenly, and the shares are.
    pub(crate) fn gateway_for_overflow(&self, site: &Site) -> Option<Destination> {
        if site.settings.shield.is_some() || !site.limiter.is_share_used_up() {
            return None;
        }
        let proxies = self.liveness.proxies();
        let others = proxies.iter().filter(|&proxy| *proxy != self.node);
        others.choose(&mut rand::rng()).cloned().map(Destination::Gateway)
    }

    pub(crate) async fn send(
        &self,
        request: UpstreamRequest,
        to: Destination,
        mode: FetchMode,
    ) -> Result<Response<Body>, Refusal> {
        let response = match to {
            Destination::Origin { queue } => return request.send_to_origin(queue).await,
            // A shield may be slow under the crowd, and there is no other. So it is waited for
            // until it is known to be down.
            Destination::Shield(node) => tokio::select! {
                biased;
                () = self.liveness.until_down(&node) => Err(Refusal::Unreachable),
                response = Box::pin(self.send_to_node(request, &node, mode)) => response,
            },
            Destination::Gateway(node) => tokio::select! {
                response = Box::pin(self.send_to_node(request, &node, mode)) => response,
                () = self.liveness.until_unresponsive(&node) => Err(Refusal::Unreachable),
            },
        };
        node_fields::unwrap_response(response?)
    }

    /// Fails only if the node does not answer. Its response, which may be a refusal, is for
    /// [`node_fields::unwrap_response`] to read.
    pub(crate) fn send_to_node(
        &self,
        request: UpstreamRequest,
        node: &NodeId,
        mode: FetchMode,
    ) -> impl Future<Output = Result<Response<Body>, Refusal>> {
        request.send_to_node(&self.clients, node, mode)
    }
}
