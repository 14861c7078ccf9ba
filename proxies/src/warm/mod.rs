//! Gets a copy before any visitor asks, as a visitor's request would but without counting as one.
//!
//! This file serves pushes, `floodway warm` and placement. `refresh` serves `floodway refresh`.

mod refresh;

use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::url::{Scheme, Url};
use http::header::{ACCEPT, LOCATION, USER_AGENT};
use http::{HeaderMap, Request, StatusCode};
use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, Found};
use crate::fill::{DemandCounter, KnownCopies};
use crate::message::{CacheStatus, Caller, RequestContext};
use crate::pipeline::SharedStage;
use crate::publish::Releases;
use crate::refresh::Refreshes;
use crate::site::Sites;

const MAX_REDIRECTS: usize = 5;

/// Why a node has no good copy of a URL.
#[derive(Debug, thiserror::Error)]
pub enum WarmError {
    /// With the `detail` that `Cache-Status` would give.
    #[error("{0}")]
    Unshared(&'static str),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("it is not a URL")]
    BadUrl,
    #[error("its body was cut short, or found no room in `cache` or on `disk`")]
    NotKept,
    #[error("it is stale at once, or the origin is failing")]
    Stale,
    #[error("the site has no `tls`, so the pool serves it only at http://")]
    NoTls,
    #[error("it redirects more than {MAX_REDIRECTS} times")]
    Redirects,
    #[error("it is served from the release, which `floodway publish` changes")]
    Published,
}

/// Makes requests in this node's own name.
pub struct Warmer {
    pub(crate) sites: Arc<Sites>,
    pub(crate) releases: Arc<Releases>,
    pub(crate) shared: SharedStage,
    pub(crate) cache: Arc<Cache>,
    pub(crate) refreshes: Arc<Refreshes>,
    pub(crate) demand: Arc<DemandCounter>,
}

impl Warmer {
    /// Gets the copy for one `Accept-Encoding`. `coding` is its number, as a
    /// [`SiteMonitor`](crate::site::SiteMonitor) is told it.
    pub async fn warm(&self, url: &str, coding: u8) -> Result<(), WarmError> {
        let url = Url::parse(url).ok_or(WarmError::BadUrl)?;
        let offer = AcceptEncoding::from_index(coding);
        match self.warm_published(&url, offer).await {
            Some(outcome) => outcome,
            None => self.warm_for(&url, offer).await.map(drop),
        }
    }

    /// Gets a copy for every coding, which is one fetch unless the origin compresses. Like a
    /// visitor it follows redirects, as long as they lead to the pool's sites. Returns for how long
    /// the last page stays fresh.
    pub async fn warm_for_all(&self, url: &str) -> Result<Duration, WarmError> {
        let mut url = Url::parse(url).ok_or(WarmError::BadUrl)?;
        let hosts = self.sites.hosts_owned();
        for _ in 0..=MAX_REDIRECTS {
            url = self.as_served(url)?;
            if let Some(outcome) = self.warm_published(&url, AcceptEncoding::BrotliAndGzip).await {
                return outcome.map(|()| Duration::MAX);
            }
            // The widest offer first, since its copy may answer the others too.
            let copy = self.warm_for(&url, AcceptEncoding::BrotliAndGzip).await?;
            self.warm_for(&url, AcceptEncoding::Gzip).await?;
            self.warm_for(&url, AcceptEncoding::Identity).await?;
            let location = copy.headers.get(LOCATION).filter(|_| copy.status.is_redirection());
            match location.and_then(|location| url.resolve(location.as_bytes())) {
                Some(next) if hosts.find(next.host()).is_some() => url = next,
                _ => return Ok(copy.freshness.lifetime.saturating_sub(copy.age(Instant::now()))),
            }
        }
        Err(WarmError::Redirects)
    }

    /// The URL at which visitors who ask for `url` get their page.
    fn as_served(&self, url: Url) -> Result<Url, WarmError> {
        let hosts = self.sites.hosts();
        match hosts.find(url.host()).map(|host| (host.redirects_to_https, &host.site.settings.tls))
        {
            Some((true, _)) => Ok(url.with_scheme(Scheme::Https)),
            Some((_, None)) if url.scheme() == Scheme::Https => Err(WarmError::NoTls),
            _ => Ok(url),
        }
    }

    /// Returns `None` if the origin answers this URL, and not the release.
    async fn warm_published(
        &self,
        url: &Url,
        offer: AcceptEncoding,
    ) -> Option<Result<(), WarmError>> {
        let request = self.own_request(url, offer.fields()).ok()?;
        let lookup = self.releases.find(&request)?;
        let status = self.releases.answer(&request, lookup).await.response.status();
        Some(if status.as_u16() < 400 {
            Ok(())
        } else {
            Err(WarmError::Unshared("not-in-release"))
        })
    }

    async fn warm_for(
        &self,
        url: &Url,
        offer: AcceptEncoding,
    ) -> Result<Arc<CachedResponse>, WarmError> {
        let request = self.own_request(url, offer.fields())?;
        self.fill_completely(&request).await.inspect(|_| self.demand.note_warmed(request.object))
    }

    async fn fill_completely(
        &self,
        request: &RequestContext,
    ) -> Result<Arc<CachedResponse>, WarmError> {
        let reply = match request.bypass_reason(false) {
            Some(why) => Err(why),
            None => self.shared.answer(request, &mut KnownCopies::default()).await,
        };
        match reply.map(|reply| (reply.cache_status, reply.response.status())) {
            Err(why) | Ok((CacheStatus::Passed(why), _)) => Err(WarmError::Unshared(why.as_str())),
            Ok((CacheStatus::Refused(refusal), _)) => Err(WarmError::Unshared(refusal.as_str())),
            Ok((_, status)) if status.as_u16() >= 400 => Err(WarmError::Status(status)),
            Ok((CacheStatus::StaleIfError, _)) => Err(WarmError::Stale),
            Ok(_) => self.until_complete(request).await,
        }
    }

    async fn until_complete(
        &self,
        request: &RequestContext,
    ) -> Result<Arc<CachedResponse>, WarmError> {
        match self.cache.find(request.object, request.selector(), Instant::now()) {
            Found::Match(copy) if copy.is_single_use() && request.refresh.is_none() => {
                Err(WarmError::Stale)
            }
            Found::Match(copy) => {
                self.cache.note_reuse(request.object, &copy);
                let is_complete = self.shared.fills.complete(request, &copy).await;
                is_complete.then_some(copy).ok_or(WarmError::NotKept)
            }
            _ => Err(WarmError::NotKept),
        }
    }

    /// Fetches the copy that demand calls for. Unlike a warmed copy, it is dropped when demand falls.
    pub(crate) async fn fetch(&self, url: &str, coding: u8) -> Result<(), WarmError> {
        let url = Url::parse(url).ok_or(WarmError::BadUrl)?;
        let request = self.own_request(&url, AcceptEncoding::from_index(coding).fields())?;
        self.fill_completely(&request).await.map(drop)
    }

    fn own_request(&self, url: &Url, headers: HeaderMap) -> Result<RequestContext, WarmError> {
        let request = Request::head(url.as_str())
            .header(ACCEPT, "*/*")
            .header(USER_AGENT, concat!("Floodway/", env!("CARGO_PKG_VERSION")));
        let (mut head, ()) = request.body(()).map_err(|_| WarmError::BadUrl)?.into_parts();
        head.headers.extend(headers);
        let request = RequestContext::new(&self.sites.hosts(), head, url.scheme(), Caller::Own);
        request.map_err(|refusal| WarmError::Unshared(refusal.as_str()))
    }
}
