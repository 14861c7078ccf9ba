//! Passes one visitor's request upstream unchanged, and relays the response without storing it.

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::body::timeout::TimeoutBody;
use floodway_http::descriptors;
use floodway_http::descriptors::{DescriptorPermit, quotas};
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{fields, privacy};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::ObjectId;
use floodway_overlay::scheduler::Priority;
use http::header::{CONNECTION, CONTENT_LOCATION, COOKIE, LOCATION, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use hyper::body::Body as _;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use crate::message::node_fields::{self, FetchMode};
use crate::message::{CacheStatus, Caller, Reply, RequestContext};
use crate::metrics::ShortageLog;
use crate::purge::Purger;
use crate::site::Uncached;
use crate::upstream::{OriginTime, Upstream, UpstreamRequest};

pub(crate) struct PassStage {
    pub upstream: Arc<Upstream>,
    pub purger: Arc<Purger>,
    pub shortage_log: Arc<ShortageLog>,
}

impl PassStage {
    pub(super) async fn answer(
        &self,
        request: &mut RequestContext,
        body: Body,
        reason: BypassReason,
    ) -> Reply {
        if request.standing().must_wait {
            return Refusal::WaitingRoom.into();
        }
        let Some(descriptor) = take_descriptor(request) else {
            self.shortage_log.warn(format_args!("too many requests are passing through"));
            return Refusal::Overloaded.into();
        };
        let mut response = match self.send(request, body).await {
            Ok(response) => response,
            Err(refusal) => return refusal.or_overloaded().into(),
        };
        if let Some(&OriginTime(time)) = response.extensions().get() {
            let (site, why) = (&request.host.site, Uncached::Bypass(reason));
            site.count_cost(why, &request.url, &request.headers, response.headers(), time);
        }
        if !request.method.is_safe() && response.status().as_u16() < 400 {
            invalidate(&self.purger, request, &response);
        }
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            let Some((_, visitor)) = request.upgrade.take() else {
                return Refusal::Unreachable.into();
            };
            tokio::spawn(tunnel(visitor, hyper::upgrade::on(&mut response), descriptor));
            return Reply::new(response, CacheStatus::Passed(reason));
        }
        Reply::new(TimeoutBody::response(response, descriptor), CacheStatus::Passed(reason))
    }

    async fn send(&self, request: &RequestContext, body: Body) -> Result<Response<Body>, Refusal> {
        let site = &request.host.site;
        // Only what can be sent again is risked on a proxy that may just have died.
        if request.method.is_safe()
            && body.is_end_stream()
            && request.upgrade.is_none()
            && request.caller.visitor().is_some()
            && let Some(gateway) = self.upstream.gateway_for_overflow(site)
        {
            let passed = upstream_request(request, Body::empty());
            match Box::pin(self.upstream.send(passed, gateway, FetchMode::Pass)).await {
                Err(Refusal::Unreachable) => {}
                answer => return answer,
            }
        }
        let to = self.upstream.destination(&site.settings);
        self.upstream.send(upstream_request(request, body), to, FetchMode::Pass).await
    }
}

fn take_descriptor(request: &RequestContext) -> Option<DescriptorPermit> {
    match request.standing().priority {
        _ if request.upgrade.is_some() => descriptors::take_for_tunnel(),
        Priority::Anonymous(_) | Priority::Newcomer(_) | Priority::Low(_) => {
            descriptors::take_for_anonymous_pass()
        }
        _ => quotas().passes.take(),
    }
}

fn upstream_request(request: &RequestContext, body: Body) -> UpstreamRequest {
    let mut passed = Request::new(body);
    *passed.method_mut() = request.method.clone();
    *passed.uri_mut() = request.target.clone().into();
    let headers = passed.headers_mut();
    headers.clone_from(&request.headers);
    node_fields::strip(headers);
    match request.caller {
        Caller::Visitor(address) => {
            privacy::strip_forwarding(headers);
            headers.insert(X_FORWARDED_FOR, fields::value(address.to_string()));
        }
        Caller::Node(FetchMode::Pass) if headers.contains_key(X_FORWARDED_FOR) => {}
        // An operator's command names no visitor, and the fill of an older node names that node.
        _ => drop(headers.insert(X_FORWARDED_FOR, privacy::fill_address())),
    }
    rejoin_cookies(headers);
    if let Some((protocols, _)) = &request.upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, protocols.clone());
    }
    UpstreamRequest::new(
        &request.host,
        request.url.scheme(),
        passed,
        request.standing().priority.into(),
    )
}

/// HTTP/2 may split `Cookie` into many fields, and HTTP/1.1 takes one (RFC 9113 §8.2.3).
fn rejoin_cookies(headers: &mut HeaderMap) {
    let cookies: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if cookies.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&cookies.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

async fn tunnel(visitor: OnUpgrade, origin: OnUpgrade, _pass_descriptor: DescriptorPermit) {
    // An upgraded connection is no longer counted by the client, so it is counted here.
    if let Ok((visitor, origin)) = tokio::try_join!(visitor, origin)
        && let Ok(_descriptor) = descriptors::take_outbound()
    {
        let _ =
            tokio::io::copy_bidirectional(&mut TokioIo::new(visitor), &mut TokioIo::new(origin))
                .await;
    }
}

/// RFC 9111 §4.4: a request that changed something invalidates its URL, and those of the same
/// host that the response points at.
fn invalidate(purger: &Purger, request: &RequestContext, response: &Response<Body>) {
    let settings = &request.host.site.settings;
    let named = [LOCATION, CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| request.url.resolve(response.headers().get(name)?.as_bytes()))
        .filter(|url| url.host() == request.url.host())
        .map(|url| url.canonical(&settings.cache));
    let schemes = [Scheme::Http].into_iter().chain(settings.tls.as_ref().map(|_| Scheme::Https));
    for url in named.chain([request.url.clone()]) {
        for scheme in schemes.clone() {
            let object = ObjectId::of(url.with_scheme(scheme).as_str());
            match request.caller {
                Caller::Visitor(_) => purger.invalidate_everywhere(object),
                _ => purger.invalidate(object),
            }
        }
    }
}
