//! The anonymous request that a fill makes on behalf of everyone.

use std::ops::Range;
use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::sharing::{Freshness, UrlSettings};
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::Selector;
use floodway_http::policy::{conditional, fields, privacy, range, sharing, vary};
use floodway_overlay::names::{NodeId, ObjectId, ObjectRef};
use floodway_overlay::protocol::publish::SwitchId;
use http::header::ACCEPT_ENCODING;
use http::{HeaderMap, Request, StatusCode};

use super::Invalidations;
use crate::cache::CachedResponse;
use crate::message::{RequestContext, node_fields};
use crate::origin_limit::Urgency;
use crate::site::Host;
use crate::upstream::UpstreamRequest;

#[derive(Clone)]
pub(super) struct FillRequest {
    pub host: Arc<Host>,
    pub url: Url,
    pub object: ObjectId,
    pub refresh: Option<SwitchId>,
    /// See [`RequestContext::source`].
    pub source: Option<NodeId>,
    headers: HeaderMap,
}

impl FillRequest {
    /// Keeps of the visitor's request only what `Vary` can put into the cache key.
    pub(super) fn of(request: &RequestContext) -> Self {
        let mut headers = request.headers.clone();
        fields::remove_where(&mut headers, |name| request.host.site.settings.cache.withholds(name));
        node_fields::strip(&mut headers);
        headers.insert(ACCEPT_ENCODING, AcceptEncoding::of(&request.headers).field());
        Self::with_fields(request, headers)
    }

    pub(super) fn with_fields(request: &RequestContext, headers: HeaderMap) -> Self {
        let (object, refresh, source) = (request.object, request.refresh, request.source.clone());
        Self {
            host: request.host.clone(),
            url: request.url.clone(),
            object,
            refresh,
            source,
            headers,
        }
    }

    pub(super) fn selector(&self) -> Selector<'_> {
        Selector { headers: &self.headers, anonymous: true }
    }

    pub(super) fn wanted(&self) -> ObjectRef {
        ObjectRef { url: self.url.as_str().into(), coding: AcceptEncoding::of(&self.headers) as u8 }
    }

    /// Decides whether a response may be shared, after taking `ignore_vary` out of its `Vary`.
    pub(super) fn evaluate(
        &self,
        status: StatusCode,
        response: &mut HeaderMap,
        response_time: ResponseTime,
    ) -> Result<Freshness, BypassReason> {
        let settings = &self.host.site.settings.cache;
        let rule = settings.rule(&self.url);
        vary::remove(response, rule.map_or(&[], |rule| &rule.ignore_vary));
        sharing::evaluate(
            status,
            response,
            response_time,
            UrlSettings { url: &self.url, settings, rule },
        )
    }

    /// For a later response that continues a copy, and whose age does not matter.
    pub(super) fn may_share(&self, status: StatusCode, response: &mut HeaderMap) -> bool {
        self.evaluate(status, response, ResponseTime::now()).is_ok()
    }

    /// A GET for the `range`, or for the whole body. With a `stale` copy it is conditional.
    pub(super) fn to_upstream_request(
        &self,
        invalidations: &Invalidations,
        stale: Option<&CachedResponse>,
        range: Option<&Range<u64>>,
        urgency: Urgency,
    ) -> UpstreamRequest {
        let mut request = Request::new(Body::empty());
        *request.uri_mut() = self.url.target().parse().expect("a URL's target was parsed before");
        let headers = request.headers_mut();
        headers.clone_from(&self.headers);
        headers.insert(X_FORWARDED_FOR, privacy::fill_address());
        match stale.filter(|stale| stale.status.is_success()) {
            Some(stale) if stale.is_outdated() => {
                conditional::add_strong_validator(headers, &stale.headers)
            }
            Some(stale) => conditional::add_validators(headers, &stale.headers),
            None => {}
        }
        if let Some(range) = range {
            range::ask_for(headers, range);
        }
        invalidations.write(self.object, headers);
        if let Some(id) = self.refresh {
            node_fields::write_refresh(headers, id);
        }
        UpstreamRequest::new(&self.host, self.url.scheme(), request, urgency)
    }
}
