//! The HTTP side of a proxy or a shield: the cache, joined to its ports and to the pool.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use anyhow::{Context, Result};
use floodway_http::net::Stream;
use floodway_overlay::{
    Event, NodeId, ObjectId, Purge, PurgeWork, Served, SiteName, Task, TaskId, Traffic, Turn,
    Wanted,
};
use floodway_proxies::{Proxy, Settings};
use futures_util::future::BoxFuture;
use futures_util::{FutureExt, StreamExt, stream};
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tracing::debug;

use super::acme::Installer;
use super::pool::{Events, Pool, Serving};
use super::ports::{self, Port};
use super::publish::Stored;
use crate::config::{Config, Node};
use crate::link::{Accepted, Dialer, Purpose};
use crate::store::Way;

/// Pushed objects that are fetched at once, and that may wait their turn.
const PUSH_FILLS: usize = 8;
const PUSH_BACKLOG: usize = 4096;

/// An HTTP side that has its ports, and serves nothing yet.
pub(super) struct BoundHttpSide {
    settings: Settings,
    http: Vec<TcpListener>,
    https: Vec<TcpListener>,
}

impl BoundHttpSide {
    /// `None` on a node that serves no site.
    pub(super) fn bind(config: &Config, node: &Node) -> Result<Option<Self>> {
        let Some(settings) = config.proxy_settings(&node.name) else { return Ok(None) };
        let http = ports::each(node, config.ports.http, Port::Http, ports::tcp)?;
        let https = https_ports(&settings, node)?;
        Ok(Some(Self { settings, http, https }))
    }

    pub(super) fn start(
        self,
        (pool, dialer, way): (&Pool, &Dialer, &Arc<Way>),
        releases: Stored,
        [peers, files]: [mpsc::Receiver<Accepted>; 2],
        registry: &Registry,
        tasks: &mut JoinSet<()>,
    ) -> Result<HttpSide> {
        let others = Arc::new(Peers { pool: pool.clone(), dialer: dialer.clone() });
        let proxy = Proxy::new(&self.settings, others, registry)?;
        releases.start((pool, dialer, way, &proxy), files, tasks);
        let me = self.settings.node.clone();
        tasks.spawn(Installer::new(me, pool.clone(), proxy.clone(), registry)?.run());
        let (pushes, pushed) = mpsc::channel(PUSH_BACKLOG);
        tasks.spawn(heed(pool.events(), proxy.clone(), pushes.clone()));
        tasks.spawn(heed(pool.credits(), proxy.clone(), pushes));
        tasks.spawn(proxy.clone().place_copies());
        tasks.spawn(fetch_pushed(pushed, proxy.clone()));

        let (mut listeners, mut peer_listener) = (JoinSet::new(), JoinSet::new());
        peer_listener.spawn(serve_peers(peers, dialer.clone(), proxy.clone()));
        for listener in self.http {
            listeners.spawn(proxy.clone().serve_http(listener));
        }
        let mut side = HttpSide { proxy, listeners, peer_listener, has_https: false };
        side.serve_https(self.https);
        Ok(side)
    }
}

pub(super) struct HttpSide {
    pub(super) proxy: Arc<Proxy>,
    listeners: JoinSet<()>,
    peer_listener: JoinSet<()>,
    has_https: bool,
}

impl HttpSide {
    /// After an error nothing has changed.
    pub(super) fn reconfigure(&mut self, config: &Config, node: &Node) -> Result<()> {
        let settings = config.proxy_settings(&node.name).context("it would serve no site")?;
        let https = if self.has_https { Vec::new() } else { https_ports(&settings, node)? };
        self.proxy.reconfigure(settings)?;
        self.serve_https(https);
        Ok(())
    }

    /// Closes the public ports, and ends when the last connection has.
    pub(super) async fn drain(&mut self) {
        self.listeners.shutdown().await;
        self.proxy.drain(self.peer_listener.shutdown()).await;
    }

    fn serve_https(&mut self, ports: Vec<TcpListener>) {
        for listener in ports {
            self.has_https = true;
            self.listeners.spawn(self.proxy.clone().serve_https(listener));
        }
    }
}

fn https_ports(settings: &Settings, node: &Node) -> Result<Vec<TcpListener>> {
    if settings.sites.iter().all(|site| site.tls.is_none()) {
        return Ok(Vec::new());
    }
    Ok(ports::each(node, settings.https_port, Port::Https, ports::tcp)?)
}

async fn serve_peers(mut peers: mpsc::Receiver<Accepted>, dialer: Dialer, proxy: Arc<Proxy>) {
    while let Some(Accepted { caller, stream }) = peers.recv().await {
        tokio::spawn(proxy.clone().serve_peer(stream, dialer.distrusts(&caller)));
    }
}

/// Acts on what other nodes say about objects.
async fn heed(mut events: Events, proxy: Arc<Proxy>, pushes: mpsc::Sender<Wanted>) {
    while let Some(event) = events.next().await {
        match event {
            // What does not fit is fetched when a visitor asks for it.
            Event::Fetch(objects) => {
                objects.into_iter().for_each(|wanted| drop(pushes.try_send(wanted)))
            }
            Event::Outdated(objects) => {
                objects.into_iter().for_each(|object| proxy.outdate(object))
            }
            Event::Credit(wanted, weight) => proxy.credit(wanted, weight),
            _ => {}
        }
    }
}

async fn fetch_pushed(mut pushed: mpsc::Receiver<Wanted>, proxy: Arc<Proxy>) {
    let fetch = |Wanted { url, coding }| {
        let proxy = proxy.clone();
        async move {
            let warmed = match coding {
                Wanted::EVERY_CODING => proxy.warm_for_all(&url).await.map(drop),
                _ => proxy.warm(&url, coding).await,
            };
            if let Err(why) = warmed {
                debug!("the push of {url:?} left no copy ({why})");
            }
        }
    };
    stream::poll_fn(|cx| pushed.poll_recv(cx)).for_each_concurrent(PUSH_FILLS, fetch).await;
}

/// The pool, as the cache sees it.
struct Peers {
    pool: Pool,
    dialer: Dialer,
}

impl floodway_proxies::Pool for Peers {
    fn proxies(&self) -> Arc<[NodeId]> {
        self.pool.presumed_proxies()
    }

    fn search(&self, object: ObjectId) -> BoxFuture<'_, Option<NodeId>> {
        self.pool.search(object).boxed()
    }

    fn next_hop(&self, above: &[NodeId]) -> Option<NodeId> {
        self.pool.next_hop(above)
    }

    fn credit(&self, wanted: &Wanted, weight: u32, next: &NodeId) {
        self.pool.credit(wanted, weight, next);
    }

    fn connect<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let stream = self.dialer.dial(node, Purpose::Http).await.map_err(io::Error::other)?;
            Ok(Box::new(stream) as Box<dyn Stream>)
        })
    }

    fn silent<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()> {
        self.pool.silent(node).boxed()
    }

    fn outdate(&self, object: ObjectId) {
        self.pool.outdate(object);
    }

    fn purge(&self, purge: Purge) -> BoxFuture<'_, bool> {
        self.pool.purge(purge).map(|confirmation| confirmation.unconfirmed.is_empty()).boxed()
    }

    fn arrive(&self, task: Task, sending: usize) -> (TaskId, oneshot::Receiver<Turn>) {
        self.pool.arrive(task, sending)
    }

    fn begin_if_at_ease(&self, sending: usize) -> Option<TaskId> {
        self.pool.begin_if_at_ease(sending)
    }

    fn finish(&self, task: TaskId, sending: usize) {
        self.pool.finish(task, sending);
    }
}

/// The cache, as the pool sees it.
impl Serving for Proxy {
    fn holds(&self, object: ObjectId) -> bool {
        self.holds(object)
    }

    fn allow(&self, site: &SiteName, places: usize, until: Instant) -> usize {
        self.allow(site, places, until)
    }

    fn sending(&self) -> usize {
        self.sending()
    }

    fn purge(&self, work: &PurgeWork) -> usize {
        self.purge(work)
    }

    fn uncertified(&self) -> BTreeSet<SiteName> {
        self.uncertified()
    }

    fn served(&self) -> Served {
        let traffic = self.traffic().into_iter();
        traffic
            .map(|site| (site.site, Traffic { requests: site.requests, bytes: site.bytes }))
            .collect()
    }
}
