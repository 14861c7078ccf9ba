//! Decides whether a large response may be handed over to another proxy, and makes the redirect.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::body::Body;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::{fields, handover};
use floodway_http::response::response;
use floodway_overlay::handover::Task;
use floodway_overlay::names::{NodeId, ObjectRef};
use http::header::{CACHE_CONTROL, LOCATION};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::message::{CacheStatus, Reply, RequestContext};
use crate::settings::HandoverPolicy;

/// Describes a response for the queue: whether it may move, and to which nodes.
pub(super) fn task(
    request: &RequestContext,
    visitor: IpAddr,
    response: &HeaderMap,
    is_stored: bool,
) -> Task {
    if request.is_handed_over {
        return Task::Handed;
    }
    let site = &request.host.site;
    let may_move = is_stored
        && request.anonymity == Anonymity::Anonymous
        && match &site.settings.handover {
            HandoverPolicy::Auto => {
                let restricts = site.restricts_embedding.load(Relaxed);
                handover::survives_a_redirect(
                    &request.headers,
                    request.url.path(),
                    response,
                    restricts,
                )
            }
            HandoverPolicy::Paths(globs) => {
                request.url.matches_any(globs)
                    && !handover::breaks_in_a_browser(&request.headers, response)
            }
        };
    let targets = request.host.redirect_targets.of(request.url.scheme(), visitor);
    if !may_move || targets.is_empty() {
        return Task::Fixed;
    }
    let object = ObjectRef {
        url: request.url.to_string(),
        coding: AcceptEncoding::of(&request.headers) as u8,
    };
    Task::Movable { object, redirect_targets: targets.clone() }
}

/// Sends the visitor to the same URL at another proxy.
pub(super) fn redirect(request: &RequestContext, to: &NodeId) -> Reply {
    let port = request.port.map(|port| format!(":{port}")).unwrap_or_default();
    let (scheme, host, target) =
        (request.url.scheme().as_str(), &request.host.name, request.target.as_str());
    let location = fields::value(format!("{scheme}://{to}.{host}{port}{target}"));
    let headers = [(LOCATION, location), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
    Reply::new(
        response(StatusCode::TEMPORARY_REDIRECT, headers.into_iter().collect(), Body::empty()),
        CacheStatus::HandedOver,
    )
}
