//! Gets a copy before any visitor asks, as their request would and without counting as one.

use std::sync::Arc;

use http::header::{ACCEPT, ACCEPT_ENCODING, USER_AGENT};
use http::{Request, StatusCode};

use crate::ask::{Ask, Caller};
use crate::cache::Found;
use crate::fill::Known;
use crate::policy::coding::Offer;
use crate::policy::url::{Scheme, Url};
use crate::reply::Story;
use crate::{Proxy, serve};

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
}

impl Proxy {
    /// Gets the copy for the visitors whose `Accept-Encoding` a [`Watcher`](crate::Watcher) knows as `coding`.
    pub async fn warm(self: &Arc<Self>, url: &str, coding: u8) -> Result<(), NotWarmed> {
        let url = Url::parse(url).ok_or(NotWarmed::BadUrl)?;
        self.warm_for(&url, *Offer::ALL.get(usize::from(coding)).unwrap_or(&Offer::Identity)).await
    }

    /// Gets a copy for every coding. That is one fetch, unless the origin compresses.
    pub async fn warm_for_all(self: &Arc<Self>, url: &str) -> Result<(), NotWarmed> {
        let mut url = Url::parse(url).ok_or(NotWarmed::BadUrl)?;
        let tls = self.hosts.find(url.host()).and_then(|host| host.site.settings.tls.as_ref());
        if tls.is_some_and(|tls| tls.redirect) {
            url = url.with_scheme(Scheme::Https);
        }
        for offer in Offer::ALL.into_iter().rev() {
            self.warm_for(&url, offer).await?;
        }
        Ok(())
    }

    async fn warm_for(self: &Arc<Self>, url: &Url, offer: Offer) -> Result<(), NotWarmed> {
        let request = Request::head(url.as_str())
            .header(ACCEPT, "*/*")
            .header(ACCEPT_ENCODING, offer.field())
            .header(USER_AGENT, concat!("Floodway/", env!("CARGO_PKG_VERSION")));
        let (head, ()) = request.body(()).map_err(|_| NotWarmed::BadUrl)?.into_parts();
        let ask = Ask::new(&self.hosts, head, url.scheme(), Caller::Own);
        let ask = ask.map_err(|refusal| NotWarmed::Unshared(refusal.as_str()))?;
        let reply = match ask.why_never_shared(false) {
            Some(why) => Err(why),
            None => serve::share(self, &ask, &mut Known::default()).await,
        };
        match reply.map(|reply| (reply.story, reply.response.status())) {
            Err(why) | Ok((Story::Passed(why), _)) => Err(NotWarmed::Unshared(why.as_str())),
            Ok((Story::Refused(refusal), _)) => Err(NotWarmed::Unshared(refusal.as_str())),
            Ok((_, status)) if status.as_u16() >= 400 => Err(NotWarmed::Status(status)),
            Ok((Story::Covering, _)) => Err(NotWarmed::Stale),
            Ok(_) => self.until_whole(&ask).await,
        }
    }

    async fn until_whole(&self, ask: &Ask) -> Result<(), NotWarmed> {
        match self.cache.find(ask.object, ask.selector()) {
            Found::Suited(copy) if copy.is_single_use() => Err(NotWarmed::Stale),
            Found::Suited(copy) => {
                copy.body.ended().await;
                copy.body.is_complete().then_some(()).ok_or(NotWarmed::NotKept)
            }
            _ => Err(NotWarmed::NotKept),
        }
    }
}
