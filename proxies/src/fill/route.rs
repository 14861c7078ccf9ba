//! Where a fill goes: to a neighbour that has a copy, else to the object's home, else upstream.
//! Under demand replication the first step is the next proxy on the way to the home.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::refusal::Refusal;
use floodway_overlay::{NodeId, ObjectId, Sharers, rank};
use http::Response;
use tokio::time::{Instant, sleep, timeout};

use super::Fill;
use crate::cache::Copy;
use crate::peer::{self, Errand};
use crate::proxy::Proxy;
use crate::settings::SiteSettings;
use crate::upstream::{Class, Outbound, Upstream};

/// A neighbour that has offered a copy has nothing to wait for.
pub(super) const NEIGHBOUR_PATIENCE: Duration = Duration::from_secs(1);
/// Between attempts to reach a gateway.
const GATEWAY_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Fetched {
    pub response: Response<Body>,
    pub supplier: Supplier,
    pub asked: Instant,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Supplier {
    /// A proxy that others can stand in for.
    Peer(NodeId),
    Shield,
    Origin,
}

pub(super) struct Route<'a> {
    pub proxy: &'a Proxy,
    pub fill: &'a Fill,
    pub stale: Option<&'a Copy>,
    /// A peer that has already let this fill down.
    pub shunned: Option<NodeId>,
}

impl Proxy {
    /// The proxies that this one asks for an object, in turn. It is the home if there are none.
    pub(crate) fn homes(&self, site: &SiteSettings, object: ObjectId) -> Vec<NodeId> {
        let places = if site.shield.is_some() { usize::MAX } else { site.origin_limit.in_flight };
        Sharers::new(&self.pool.proxies(), places).homes(object, &self.node)
    }
}

impl Route<'_> {
    pub(super) async fn fetch(mut self) -> Result<Fetched, Refusal> {
        let is_shield =
            self.fill.order.host.site.settings.shield.as_ref() == Some(&self.proxy.node);
        let is_the_only_proxy = || *self.proxy.pool.proxies() == [self.proxy.node.clone()];
        if !self.fill.collapses || is_shield || is_the_only_proxy() {
            return self.ask_upstream().await;
        }
        match Box::pin(self.ask_the_pool()).await {
            // It may be only the home that has lost its way to the origin.
            None | Some(Err(Refusal::Unreachable)) => {}
            Some(answer) => return answer,
        }
        let answer = tokio::select! {
            answer = self.ask_upstream() => answer,
            Some(cover) = self.cover_for_slowness() => return Ok(cover),
        };
        if self.needs_cover(&answer)
            && let Some(cover) = Box::pin(self.ask_for_cover()).await
        {
            return Ok(cover);
        }
        answer
    }

    async fn ask_the_pool(&mut self) -> Option<Result<Fetched, Refusal>> {
        if let Some(fetched) = self.ask_a_neighbour().await {
            return Some(Ok(fetched));
        }
        tokio::select! {
            biased;
            // A home that others wait on must not wait on them, whatever its own view says.
            () = self.fill.asked_as_home() => None,
            answer = self.ask_the_home() => answer,
        }
    }

    async fn ask_a_neighbour(&mut self) -> Option<Fetched> {
        if *self.fill.is_home.borrow() || self.proxy.places_by_demand() {
            return None;
        }
        let holder = self.proxy.pool.search(self.fill.order.object).await?;
        if self.shunned.as_ref() == Some(&holder) {
            return None;
        }
        match timeout(NEIGHBOUR_PATIENCE, self.ask_peer(&holder, Errand::Copy, self.outbound()))
            .await
        {
            Ok(answer) => answer?.ok(),
            Err(_) => {
                self.shunned = Some(holder);
                None
            }
        }
    }

    /// Asks those that rank above this node, until one of them answers.
    async fn ask_the_home(&self) -> Option<Result<Fetched, Refusal>> {
        let mut homes =
            self.proxy.homes(&self.fill.order.host.site.settings, self.fill.order.object);
        homes.retain(|home| self.shunned.as_ref() != Some(home));
        let relay = self.relay(&homes);
        let relay = relay.iter().map(|node| (node, Errand::Relay));
        for (node, errand) in relay.chain(homes.iter().map(|home| (home, Errand::Fill))) {
            if let Some(answer) = self.ask_peer(node, errand, self.outbound()).await {
                return Some(answer);
            }
        }
        None
    }

    /// A proxy on the way to the first of `homes`. Each hop goes up in rank, on which all nodes agree
    /// whatever else they believe, so a route ends and waits form no cycle.
    fn relay(&self, homes: &[NodeId]) -> Option<NodeId> {
        let (home, others) = homes.split_first().filter(|_| self.proxy.places_by_demand())?;
        let me = &self.proxy.node;
        let ranked = rank(self.fill.order.object, &[others, std::slice::from_ref(me)].concat());
        let above = [home.clone()].into_iter().chain(ranked.into_iter().take_while(|it| it != me));
        self.proxy.pool.next_hop(&Vec::from_iter(above)).filter(|next| next != home)
    }

    /// `None` if the peer is of no use. Its word that the origin is failing is an answer.
    pub(super) async fn ask_peer(
        &self,
        node: &NodeId,
        errand: Errand,
        outbound: Outbound,
    ) -> Option<Result<Fetched, Refusal>> {
        let asked = Instant::now();
        let response = tokio::select! {
            biased;
            () = self.proxy.pool.silent(node) => return None,
            response = outbound.send_to_peer(self.proxy, node, errand) => response.ok()?,
        };
        match peer::open(response) {
            Err(Refusal::NotCached | Refusal::UnknownSite) => None,
            answer => {
                let supplier = Supplier::Peer(node.clone());
                Some(answer.map(|response| Fetched { response, supplier, asked }))
            }
        }
    }

    async fn ask_upstream(&self) -> Result<Fetched, Refusal> {
        let site = &self.fill.order.host.site;
        let (upstream, supplier) = loop {
            match Upstream::of(self.proxy, site) {
                origin @ Upstream::Origin { .. } => break (origin, Supplier::Origin),
                shield @ Upstream::Shield(_) => break (shield, Supplier::Shield),
                Upstream::Gateway(node) => {
                    let asking = Box::pin(self.ask_peer(&node, Errand::Fill, self.outbound()));
                    if let Some(answer) = asking.await {
                        return answer;
                    }
                }
            }
            // The places of a gateway that has gone pass to another once it is known to be down.
            if self.fill.began.elapsed() > site.settings.origin_limit.wait {
                return Err(Refusal::Unreachable);
            }
            sleep(GATEWAY_PAUSE).await;
        };
        let asked = Instant::now();
        let response = self.outbound().send(self.proxy, upstream).await?;
        // A fill offers no protocol to switch to.
        if response.status().is_informational() {
            return Err(Refusal::Unreachable);
        }
        Ok(Fetched { response, supplier, asked })
    }

    pub(super) fn outbound(&self) -> Outbound {
        self.fill.order.outbound(self.proxy, self.stale, Class::Fill)
    }
}
