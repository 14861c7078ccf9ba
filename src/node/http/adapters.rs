//! The pool as the cache sees it, and the cache as the pool's driver sees it.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::net::Stream;
use floodway_overlay::admission::Instruction;
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef, SiteName};
use floodway_overlay::protocol::admission::Reading;
use floodway_overlay::protocol::purge::Purge;
use floodway_overlay::protocol::reports::{Traffic, TrafficBySite};
use floodway_overlay::roster::Role;
use floodway_overlay::routing::{Advice, Miss};
use floodway_overlay::time::Time;
use floodway_proxies::fill::{Neighbours, SearchResult};
use floodway_proxies::proxy::Proxy;
use floodway_proxies::purge::PoolPurge;
use floodway_proxies::upstream::{Dial, Liveness};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{Instant, timeout_at};

use crate::link::{Dialer, Purpose};
use crate::node::pool::{LocalCache, Pool};
use crate::node::purge::Purges;

/// For this long after its start, a node assumes that every proxy is up. Otherwise it would take
/// itself for every object's home, until it had met the others.
const STARTUP_GRACE: Duration = Duration::from_secs(5);
/// A node that has not been heard from this long after the start counts as down.
const MEETING_TIME: Duration = Duration::from_secs(3);

pub(super) struct OtherNodes {
    pub(super) pool: Pool,
    pub(super) dialer: Dialer,
    pub(super) purges: Purges,
}

impl OtherNodes {
    /// Returns once this node has heard from `node`, or has run for long enough that it should have.
    async fn until_met(&self, node: &NodeId) {
        let deadline = self.pool.instant(Time::START + MEETING_TIME);
        if Instant::now() < deadline {
            let _ = timeout_at(deadline, self.pool.until(|snapshot| snapshot.is_up(node))).await;
        }
    }
}

impl Liveness for OtherNodes {
    fn proxies(&self) -> Arc<[NodeId]> {
        let snapshot = self.pool.snapshot();
        if Instant::now() < self.pool.instant(Time::START + STARTUP_GRACE) {
            let proxies = snapshot.config.nodes.iter().filter(|(_, node)| node.has(Role::Proxy));
            return proxies.map(|(name, _)| name.clone()).collect();
        }
        snapshot.proxies.clone()
    }

    fn until_unresponsive<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            self.until_met(node).await;
            self.pool.until_unresponsive(node).await;
        })
    }

    fn until_down<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, ()> {
        Box::pin(async move {
            self.until_met(node).await;
            self.pool.until(|snapshot| !snapshot.is_up(node)).await;
        })
    }
}

impl Dial for OtherNodes {
    fn connect<'a>(&'a self, node: &'a NodeId) -> BoxFuture<'a, io::Result<Box<dyn Stream>>> {
        Box::pin(async move {
            let stream = self.dialer.dial(node, Purpose::Http).await.map_err(io::Error::other)?;
            Ok(Box::new(stream) as Box<dyn Stream>)
        })
    }
}

impl Neighbours for OtherNodes {
    fn search(&self, miss: Miss) -> BoxFuture<'_, (Advice, SearchResult)> {
        self.pool.search(miss).boxed()
    }

    fn next_hop(&self, above: &[NodeId]) -> Option<NodeId> {
        self.pool.snapshot().coordinates.next_hop(above)
    }

    fn credit(&self, object: &ObjectRef, weight: u32, next: &NodeId) {
        let (object, next) = (object.clone(), next.clone());
        self.pool.try_tell(move |driver, _| driver.member.credit(&object, weight, &next));
    }
}

impl PoolPurge for OtherNodes {
    fn purge(&self, purge: Purge) -> BoxFuture<'_, bool> {
        self.purges.purge(purge).map(|confirmation| confirmation.unconfirmed.is_empty()).boxed()
    }

    fn invalidate(&self, object: ObjectId) {
        self.pool.try_tell(move |driver, _| driver.member.invalidate(object));
    }
}

impl LocalCache for Proxy {
    fn has_fresh_copy(&self, object: ObjectId) -> bool {
        self.cache.has_fresh(object)
    }

    fn traffic(&self) -> TrafficBySite {
        let sites = self.sites.traffic().into_iter();
        sites.map(|it| (it.site, Traffic { requests: it.requests, bytes: it.bytes })).collect()
    }

    fn uncertified(&self) -> BTreeSet<SiteName> {
        self.sites.uncertified()
    }

    fn set_origin_limit(&self, site: &SiteName, limit: usize, until: Instant) -> usize {
        self.sites.set_origin_limit(site, limit, until)
    }

    fn take_reading(&self, site: &SiteName) -> Option<Reading> {
        self.sites.take_reading(site)
    }

    fn follow(&self, site: &SiteName, instruction: Instruction) {
        self.sites.follow(site, instruction);
    }

    fn sending(&self) -> usize {
        self.egress.sending()
    }
}
