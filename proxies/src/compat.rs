//! Former names, until their callers have moved.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::net::Stream;
use floodway_http::tls::Certificate;
use floodway_overlay::event::{TaskDecision, TaskId};
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef, SiteName};
use floodway_overlay::protocol::publish::SwitchId;
use floodway_overlay::protocol::purge::Purge;
use floodway_overlay::purge::PurgeWork;
use floodway_overlay::ticket_keys::TicketKeyRing;
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::Instant;

pub use crate::metrics::{Outcomes, PopularUrls as Popular, Traffic, UrlCount as Favourite};
use crate::origin_limit::OriginPermit;
pub use crate::proxy::Proxy;
pub use crate::publish::{
    Activation as Showing, PublishedFile as Published, Release, RuleFiles, RuleProblem,
    Rules as Routing, nfc,
};
pub use crate::settings::{
    AccessLog, Disk, HandoverPolicy as Movable, LogFormat, OriginLimit, Settings, SiteSettings,
    SiteTls,
};
pub use crate::site::SiteMonitor as Watcher;
pub use crate::warm::WarmError as NotWarmed;

impl Proxy {
    pub fn uncertified(&self) -> BTreeSet<SiteName> {
        self.sites.uncertified()
    }

    pub fn allow(&self, site: &SiteName, limit: usize, until: Instant) -> usize {
        self.sites.set_origin_limit(site, limit, until)
    }

    pub fn traffic(&self) -> Vec<Traffic> {
        self.sites.traffic()
    }

    pub fn outcomes(&self) -> Vec<Outcomes> {
        self.sites.outcomes()
    }

    pub fn favourites(&self, site: &SiteName, limit: usize) -> Vec<Favourite> {
        self.sites.popular_urls(site, limit)
    }

    pub fn watch(&self, site: &SiteName, monitor: Arc<dyn Watcher>) {
        self.sites.set_monitor(site, monitor)
    }

    pub fn awaiting_origin(&self, site: &SiteName) -> usize {
        self.sites.awaiting_origin(site)
    }

    pub fn spare_place(&self, site: &SiteName) -> Option<OriginPermit> {
        self.sites.try_origin_permit(site)
    }

    pub fn set_certificate(&self, site: &SiteName, certificate: Certificate) {
        self.sites.set_certificate(site, certificate)
    }

    pub fn certificate(&self, site: &SiteName) -> Option<Certificate> {
        self.sites.certificate(site)
    }

    pub fn holds(&self, object: ObjectId) -> bool {
        self.cache.has_fresh(object)
    }

    pub fn has_copy_within(&self, url: &str, bytes: u64) -> bool {
        self.cache.has_copy_within(ObjectId::of(url), bytes)
    }

    pub fn fullness(&self) -> [Option<[u64; 2]>; 2] {
        self.cache.usage()
    }

    pub fn is_unshareable(&self, url: &str) -> bool {
        self.fills.is_unshareable(ObjectId::of(url))
    }

    pub fn reconnect_to_peers(&self) {
        self.upstream.reconnect_to_nodes()
    }

    pub fn sending(&self) -> usize {
        self.egress.sending()
    }

    pub fn outdate(&self, object: ObjectId) {
        self.purger.invalidate(object)
    }

    pub fn purge(&self, work: &PurgeWork) -> usize {
        self.purger.apply(work)
    }

    pub fn show(&self, site: &SiteName, activations: Vec<Showing>) {
        self.releases.set_schedule(site, activations)
    }

    pub async fn prepare_refresh(
        &self,
        id: SwitchId,
        urls: &[String],
    ) -> Result<(), (String, NotWarmed)> {
        self.warmer.prepare_refresh(id, urls).await
    }

    pub fn announce_refresh(&self, id: SwitchId, at: Instant) {
        self.refreshes.announce(id, at)
    }

    pub fn end_refresh(&self, id: SwitchId) {
        self.refreshes.end(id)
    }

    pub async fn warm(&self, url: &str, coding: u8) -> Result<(), NotWarmed> {
        self.warmer.warm(url, coding).await
    }

    pub async fn warm_for_all(&self, url: &str) -> Result<Duration, NotWarmed> {
        self.warmer.warm_for_all(url).await
    }

    pub fn credit(&self, wanted: ObjectRef, weight: u32) {
        self.placement.credit(wanted, weight)
    }

    pub async fn place_copies(self: Arc<Self>) {
        self.placement.clone().run().await
    }

    pub async fn serve_http(self: Arc<Self>, listener: TcpListener) {
        self.server.clone().serve_http(listener).await
    }

    pub async fn serve_https(self: Arc<Self>, listener: TcpListener) {
        self.server.clone().serve_https(listener).await
    }

    pub fn serve_peer(
        self: Arc<Self>,
        stream: impl Stream + AsRawFd,
        dismissed: impl Future,
    ) -> impl Future<Output = ()> {
        self.server.clone().serve_node(stream, dismissed)
    }

    pub async fn drain(&self, stop_accepting_nodes: impl Future<Output = ()>) {
        self.server.drain(stop_accepting_nodes).await
    }

    pub fn connections(&self) -> usize {
        self.server.connections()
    }

    pub fn set_ticket_keys(&self, ring: &TicketKeyRing) {
        self.server.set_ticket_keys(ring)
    }
}

impl crate::purge::Purger {
    pub fn outdate(&self, object: ObjectId) {
        self.invalidate(object)
    }
}
