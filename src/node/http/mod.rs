//! The HTTP side of a proxy or a shield: the cache, joined to its ports and to the pool.

mod adapters;
pub(super) mod session_tickets;

use std::sync::Arc;

use anyhow::{Context, Result};
use floodway_http::net::drain::Drain;
use floodway_http::net::tcp::MAX_UNSENT;
use floodway_overlay::event::Event;
use floodway_overlay::names::ObjectRef;
use floodway_proxies::proxy::Proxy;
use floodway_proxies::server::Server;
use floodway_proxies::settings::Settings;
use floodway_proxies::warm::Warmer;
use futures_util::{StreamExt, stream};
use prometheus::Registry;
use socket2::SockRef;
use tokio::net::TcpListener;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tracing::debug;

use self::adapters::OtherNodes;
use super::pool::{Events, Pool};
use super::ports::{Port, Ports};
use super::purge::Purges;
use crate::config::{Config, Node};
use crate::link::{Accepted, Dialer};

/// How many pushed objects are fetched at once, and how many may wait.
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
    pub(super) fn bind(config: &Config, node: &Node, ports: &mut Ports) -> Result<Option<Self>> {
        let Some(settings) = config.proxy_settings(&node.name) else { return Ok(None) };
        let http = ports.each(node, config.ports.http, Port::Http, Ports::tcp)?;
        let https = https_ports(&settings, node, ports)?;
        Ok(Some(Self { settings, http, https }))
    }

    /// Builds the cache, and has it follow the pool's events.
    pub(super) fn build_cache(
        &self,
        pool: &Pool,
        dialer: &Dialer,
        purges: &Purges,
        registry: &Registry,
        tasks: &mut JoinSet<()>,
    ) -> Result<Arc<Proxy>> {
        let others =
            OtherNodes { pool: pool.clone(), dialer: dialer.clone(), purges: purges.clone() };
        let proxy = Proxy::new(&self.settings, Arc::new(others), Arc::new(pool.clone()), registry)?;
        let (pushes, pushed) = mpsc::channel(PUSH_BACKLOG);
        tasks.spawn(follow_events(pool.events(), proxy.clone(), pushes.clone()));
        tasks.spawn(follow_events(pool.feeds().credits(), proxy.clone(), pushes));
        tasks.spawn(proxy.placement.clone().run());
        tasks.spawn(fetch_pushed(pushed, proxy.warmer.clone()));
        Ok(proxy)
    }

    /// Lets visitors and other nodes in.
    pub(super) fn serve(
        self,
        proxy: Arc<Proxy>,
        nodes: mpsc::Receiver<Accepted>,
        dialer: &Dialer,
        drain: &Arc<Drain>,
        tasks: &mut JoinSet<()>,
    ) -> HttpSide {
        let mut listeners = JoinSet::new();
        tasks.spawn(serve_nodes(nodes, dialer.clone(), proxy.server.clone()));
        for listener in self.http {
            listeners.spawn(proxy.server.clone().serve_http(listener, drain.clone()));
        }
        let mut side = HttpSide { proxy, listeners, drain: drain.clone(), has_https: false };
        side.serve_https(self.https);
        side
    }
}

pub(super) struct HttpSide {
    pub(super) proxy: Arc<Proxy>,
    listeners: JoinSet<()>,
    drain: Arc<Drain>,
    has_https: bool,
}

impl HttpSide {
    /// After an error nothing has changed.
    pub(super) fn reconfigure(
        &mut self,
        config: &Config,
        node: &Node,
        ports: &mut Ports,
    ) -> Result<()> {
        let settings = config.proxy_settings(&node.name).context("it would serve no site")?;
        let https = ports.all_or_none(|ports| {
            let https =
                if self.has_https { Vec::new() } else { https_ports(&settings, node, ports)? };
            self.proxy.reconfigure(settings)?;
            anyhow::Ok(https)
        })?;
        self.serve_https(https);
        Ok(())
    }

    /// How many requests visitors have made since the start.
    pub(super) fn requests(&self) -> u64 {
        self.proxy.sites.traffic().iter().map(|site| site.requests).sum()
    }

    /// Other nodes can still connect. A shield is the only way to its origin.
    pub(super) async fn close_public_ports(&mut self) {
        self.listeners.shutdown().await;
    }

    fn serve_https(&mut self, ports: Vec<TcpListener>) {
        for listener in ports {
            self.has_https = true;
            self.listeners
                .spawn(self.proxy.server.clone().serve_https(listener, self.drain.clone()));
        }
    }
}

fn https_ports(settings: &Settings, node: &Node, ports: &mut Ports) -> Result<Vec<TcpListener>> {
    if settings.sites.iter().all(|site| site.tls.is_none()) {
        return Ok(Vec::new());
    }
    Ok(ports.each(node, settings.https_port, Port::Https, Ports::tcp)?)
}

async fn serve_nodes(mut nodes: mpsc::Receiver<Accepted>, dialer: Dialer, server: Arc<Server>) {
    while let Some(Accepted { caller, stream, open }) = nodes.recv().await {
        // The other node reads a response only as fast as its visitor does.
        let _ = SockRef::from(stream.get_ref().0).set_tcp_notsent_lowat(MAX_UNSENT);
        tokio::spawn(server.clone().serve_node(stream, open, dialer.revoked(&caller)));
    }
}

/// Acts on what other nodes say about objects.
async fn follow_events(mut events: Events, proxy: Arc<Proxy>, pushes: mpsc::Sender<ObjectRef>) {
    while let Some(event) = events.next().await {
        match event {
            // What does not fit is fetched when a visitor asks for it.
            Event::Fetch(objects) => {
                objects.into_iter().for_each(|object| drop(pushes.try_send(object)))
            }
            Event::Invalidated(objects) => {
                objects.into_iter().for_each(|object| proxy.purger.invalidate(object))
            }
            Event::Credit(object, weight) => proxy.placement.credit(object, weight),
            _ => {}
        }
    }
}

async fn fetch_pushed(mut pushed: mpsc::Receiver<ObjectRef>, warmer: Arc<Warmer>) {
    let fetch = |ObjectRef { url, coding }| {
        let warmer = warmer.clone();
        async move {
            let warmed = match coding {
                ObjectRef::EVERY_CODING => warmer.warm_for_all(&url).await.map(drop),
                _ => warmer.warm(&url, coding).await,
            };
            if let Err(why) = warmed {
                debug!("the push of {url:?} left no copy ({why})");
            }
        }
    };
    stream::poll_fn(|cx| pushed.poll_recv(cx)).for_each_concurrent(PUSH_FILLS, fetch).await;
}
