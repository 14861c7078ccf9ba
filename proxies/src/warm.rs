//! Gets a copy before any visitor asks, as their request would and without counting as one.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::url::{Scheme, Url};
use http::header::{ACCEPT, LOCATION, USER_AGENT};
use http::{HeaderMap, Request, StatusCode};
use tokio::time::Instant;

use crate::ask::{Ask, Caller};
use crate::cache::{Copy, Found};
use crate::fill::Known;
use crate::proxy::Proxy;
use crate::reply::Story;
use crate::{release, serve};

const MAX_REDIRECTS: usize = 5;

/// Why a node has no good copy of a URL.
#[derive(Debug, thiserror::Error)]
pub enum NotWarmed {
    /// In the words of `Cache-Status`.
    #[error("{0}")]
    Unshared(&'static str),
    #[error("the origin answered {0}")]
    Status(StatusCode),
    #[error("it is not a URL")]
    BadUrl,
    #[error("its body was cut short, or found no room")]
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

impl Proxy {
    /// Gets the copy for the visitors whose `Accept-Encoding` a [`Watcher`](crate::watch::Watcher) knows as `coding`.
    pub async fn warm(self: &Arc<Self>, url: &str, coding: u8) -> Result<(), NotWarmed> {
        let url = Url::parse(url).ok_or(NotWarmed::BadUrl)?;
        let offer = AcceptEncoding::numbered(coding);
        match self.warm_published(&url, offer).await {
            Some(outcome) => outcome,
            None => self.warm_for(&url, offer).await.map(drop),
        }
    }

    /// Gets a copy for every coding, which is one fetch unless the origin compresses. Visitors
    /// follow a redirect, and so does this, as far as the pool serves. Says for how long the page at
    /// the end stays fresh.
    pub async fn warm_for_all(self: &Arc<Self>, url: &str) -> Result<Duration, NotWarmed> {
        let mut url = Url::parse(url).ok_or(NotWarmed::BadUrl)?;
        let hosts = &self.setup.load_full().hosts;
        for _ in 0..=MAX_REDIRECTS {
            url = self.as_served(url)?;
            if let Some(outcome) = self.warm_published(&url, AcceptEncoding::BrotliAndGzip).await {
                return outcome.map(|()| Duration::MAX);
            }
            // The widest offer first, since its copy may do for the others.
            let copy = self.warm_for(&url, AcceptEncoding::BrotliAndGzip).await?;
            self.warm_for(&url, AcceptEncoding::Gzip).await?;
            self.warm_for(&url, AcceptEncoding::Identity).await?;
            let location = copy.headers.get(LOCATION).filter(|_| copy.status.is_redirection());
            match location.and_then(|location| url.resolve(location.as_bytes())) {
                Some(next) if hosts.find(next.host()).is_some() => url = next,
                _ => return Ok(copy.terms.lifetime.saturating_sub(copy.age(Instant::now()))),
            }
        }
        Err(NotWarmed::Redirects)
    }

    /// The URL at which visitors who ask for `url` get their page.
    pub(crate) fn as_served(&self, url: Url) -> Result<Url, NotWarmed> {
        let setup = self.setup.load();
        match setup.hosts.find(url.host()).map(|host| (host.redirects, &host.site.settings.tls)) {
            Some((true, _)) => Ok(url.with_scheme(Scheme::Https)),
            Some((_, None)) if url.scheme() == Scheme::Https => Err(NotWarmed::NoTls),
            _ => Ok(url),
        }
    }

    /// `None` if the URL is the origin's to answer.
    async fn warm_published(
        &self,
        url: &Url,
        offer: AcceptEncoding,
    ) -> Option<Result<(), NotWarmed>> {
        let ask = Ask::own(self, url, offer.fields()).ok()?;
        let status = release::claim(self, &ask)?.answer(self, &ask).await.response.status();
        Some(if status.as_u16() < 400 {
            Ok(())
        } else {
            Err(NotWarmed::Unshared("not-in-release"))
        })
    }

    async fn warm_for(
        self: &Arc<Self>,
        url: &Url,
        offer: AcceptEncoding,
    ) -> Result<Arc<Copy>, NotWarmed> {
        let ask = Ask::own(self, url, offer.fields())?;
        self.fill_whole(&ask).await.inspect(|_| self.note_warmed(ask.object))
    }

    pub(crate) async fn fill_whole(self: &Arc<Self>, ask: &Ask) -> Result<Arc<Copy>, NotWarmed> {
        let reply = match ask.why_never_shared(false) {
            Some(why) => Err(why),
            None => serve::share(self, ask, &mut Known::default()).await,
        };
        match reply.map(|reply| (reply.story, reply.response.status())) {
            Err(why) | Ok((Story::Passed(why), _)) => Err(NotWarmed::Unshared(why.as_str())),
            Ok((Story::Refused(refusal), _)) => Err(NotWarmed::Unshared(refusal.as_str())),
            Ok((_, status)) if status.as_u16() >= 400 => Err(NotWarmed::Status(status)),
            Ok((Story::Covering, _)) => Err(NotWarmed::Stale),
            Ok(_) => self.until_whole(ask).await,
        }
    }

    async fn until_whole(&self, ask: &Ask) -> Result<Arc<Copy>, NotWarmed> {
        match self.cache.find(ask.object, ask.selector(), Instant::now()) {
            Found::Suited(copy) if copy.is_single_use() && ask.refresh.is_none() => {
                Err(NotWarmed::Stale)
            }
            Found::Suited(copy) => {
                copy.body.ended().await;
                copy.body.is_complete().then_some(copy).ok_or(NotWarmed::NotKept)
            }
            _ => Err(NotWarmed::NotKept),
        }
    }
}

impl Ask {
    /// A request in this node's own name.
    pub(crate) fn own(proxy: &Proxy, url: &Url, headers: HeaderMap) -> Result<Self, NotWarmed> {
        let request = Request::head(url.as_str())
            .header(ACCEPT, "*/*")
            .header(USER_AGENT, concat!("Floodway/", env!("CARGO_PKG_VERSION")));
        let (mut head, ()) = request.body(()).map_err(|_| NotWarmed::BadUrl)?.into_parts();
        head.headers.extend(headers);
        let ask = Self::new(&proxy.setup.load().hosts, head, url.scheme(), Caller::Own);
        ask.map_err(|refusal| NotWarmed::Unshared(refusal.as_str()))
    }
}
