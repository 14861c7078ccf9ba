//! The anonymous request that a fill makes on behalf of everyone.

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::sharing::Context;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::Selector;
use floodway_http::policy::{conditional, fields, privacy};
use floodway_overlay::{ObjectId, SwitchId, Wanted};
use http::header::ACCEPT_ENCODING;
use http::{HeaderMap, Request};

use crate::ask::Ask;
use crate::cache::Copy;
use crate::peer;
use crate::proxy::Proxy;
use crate::site::Host;
use crate::upstream::{Class, Outbound};

#[derive(Clone)]
pub(super) struct Order {
    pub host: Arc<Host>,
    pub url: Url,
    pub object: ObjectId,
    pub refresh: Option<SwitchId>,
    headers: HeaderMap,
}

impl Order {
    /// Keeps of the visitor's request only what `Vary` can put into the cache key.
    pub(super) fn of(ask: &Ask) -> Self {
        let mut headers = ask.headers.clone();
        fields::remove_where(&mut headers, privacy::is_withheld);
        peer::strip(&mut headers);
        headers.insert(ACCEPT_ENCODING, AcceptEncoding::of(&ask.headers).field());
        let (object, refresh) = (ask.object, ask.refresh);
        Self { host: ask.host.clone(), url: ask.url.clone(), object, refresh, headers }
    }

    pub(super) fn selector(&self) -> Selector<'_> {
        Selector { headers: &self.headers, anonymous: true }
    }

    pub(super) fn wanted(&self) -> Wanted {
        Wanted { url: self.url.as_str().into(), coding: AcceptEncoding::of(&self.headers) as u8 }
    }

    pub(super) fn context(&self) -> Context<'_> {
        let settings = &self.host.site.settings.cache;
        Context { url: &self.url, settings, rule: self.url.rule(settings) }
    }

    /// A GET for the whole body, unless the `stale` copy is still good.
    pub(super) fn outbound(&self, proxy: &Proxy, stale: Option<&Copy>, class: Class) -> Outbound {
        let mut request = Request::new(Body::empty());
        *request.uri_mut() = self.url.target().parse().expect("a URL's target was parsed before");
        let headers = request.headers_mut();
        headers.clone_from(&self.headers);
        headers.insert(X_FORWARDED_FOR, privacy::fill_address());
        if let Some(stale) = stale.filter(|stale| stale.status.is_success()) {
            conditional::add_validators(headers, &stale.headers);
        }
        if let Some(moment) = proxy.markers.outdated(self.object) {
            peer::write_outdated(headers, moment);
        }
        self.refresh.into_iter().for_each(|id| peer::write_refresh(headers, id));
        peer::write_purge_mark(headers, &proxy.purging.borrow());
        Outbound::new(&self.host, self.url.scheme(), request, class)
    }
}
