//! One visitor's request, taken to the origin as it is and answered as it comes.

use floodway_http::body::Body;
use floodway_http::body::relayed::Relayed;
use floodway_http::descriptors;
use floodway_http::descriptors::{DescriptorPermit, shares};
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{fields, privacy};
use floodway_http::refusal::Refusal;
use floodway_overlay::ObjectId;
use http::header::{CONNECTION, CONTENT_LOCATION, COOKIE, LOCATION, UPGRADE};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;

use crate::ask::{Ask, Caller};
use crate::peer;
use crate::peer::Errand;
use crate::proxy::Proxy;
use crate::reply::{Reply, Story};
use crate::upstream::{Class, Outbound, Upstream};

pub(crate) async fn through(proxy: &Proxy, ask: &mut Ask, body: Body, why: BypassReason) -> Reply {
    let Some(place) = place_for(ask) else {
        proxy.admission.complain(format_args!("too many requests are passing through"));
        return Refusal::Overloaded.into();
    };
    let upstream = Upstream::of(proxy, &ask.host.site);
    let mut response = match outbound(ask, body).send(proxy, upstream).await {
        Ok(response) => response,
        Err(refusal) => return refusal.or_overloaded().into(),
    };
    if !ask.method.is_safe() && response.status().as_u16() < 400 {
        invalidate(proxy, ask, &response);
    }
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let Some((_, visitor)) = ask.upgrade.take() else { return Refusal::Unreachable.into() };
        tokio::spawn(tunnel(visitor, hyper::upgrade::on(&mut response), place));
        return Reply::new(response, Story::Passed(why));
    }
    Reply::new(Relayed::response(response, place), Story::Passed(why))
}

fn place_for(ask: &Ask) -> Option<DescriptorPermit> {
    match class(ask) {
        _ if ask.upgrade.is_some() => descriptors::take_for_tunnel(),
        Class::Personal => shares().passes.take(),
        _ => descriptors::take_for_the_crowd(),
    }
}

fn class(ask: &Ask) -> Class {
    let is_of_the_crowd = ask.method.is_safe() && !matches!(ask.standing, Anonymity::Personal(_));
    if is_of_the_crowd { Class::Anonymous } else { Class::Personal }
}

fn outbound(ask: &Ask, body: Body) -> Outbound {
    let mut request = Request::new(body);
    *request.method_mut() = ask.method.clone();
    *request.uri_mut() = ask.target.clone().into();
    let headers = request.headers_mut();
    headers.clone_from(&ask.headers);
    peer::strip(headers);
    match ask.caller {
        Caller::Visitor(address) => {
            privacy::strip_forwarding(headers);
            headers.insert(X_FORWARDED_FOR, fields::value(address.to_string()));
        }
        Caller::Peer(Errand::Pass) if headers.contains_key(X_FORWARDED_FOR) => {}
        // An operator's command names no visitor, and the fill of an older node names that node.
        _ => drop(headers.insert(X_FORWARDED_FOR, privacy::fill_address())),
    }
    rejoin_cookies(headers);
    if let Some((protocols, _)) = &ask.upgrade {
        headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(UPGRADE, protocols.clone());
    }
    Outbound::new(&ask.host, ask.url.scheme(), request, class(ask))
}

/// HTTP/2 may split `Cookie` into many fields, and HTTP/1.1 takes one (RFC 9113 §8.2.3).
fn rejoin_cookies(headers: &mut HeaderMap) {
    let crumbs: Vec<_> = headers.get_all(COOKIE).iter().map(HeaderValue::as_bytes).collect();
    if crumbs.len() > 1
        && let Ok(joined) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..]))
    {
        headers.insert(COOKIE, joined);
    }
}

async fn tunnel(visitor: OnUpgrade, origin: OnUpgrade, _place: DescriptorPermit) {
    // The origin's connection gives up its own count when it stops being HTTP.
    if let Ok((visitor, origin)) = tokio::try_join!(visitor, origin)
        && let Ok(_descriptor) = descriptors::take_onward()
    {
        let _ =
            tokio::io::copy_bidirectional(&mut TokioIo::new(visitor), &mut TokioIo::new(origin))
                .await;
    }
}

/// RFC 9111 §4.4: a request that changed something outdates its URL, and those of the same host
/// that the response points at.
fn invalidate(proxy: &Proxy, ask: &Ask, response: &Response<Body>) {
    let settings = &ask.host.site.settings;
    let named = [LOCATION, CONTENT_LOCATION]
        .into_iter()
        .filter_map(|name| ask.url.resolve(response.headers().get(name)?.as_bytes()))
        .filter(|url| url.host() == ask.url.host())
        .map(|url| url.canonical(&settings.cache));
    let schemes = [Scheme::Http].into_iter().chain(settings.tls.as_ref().map(|_| Scheme::Https));
    for url in named.chain([ask.url.clone()]) {
        for scheme in schemes.clone() {
            let object = ObjectId::of(url.with_scheme(scheme).as_str());
            proxy.outdate(object);
            if matches!(ask.caller, Caller::Visitor(_)) {
                proxy.pool.outdate(object);
            }
        }
    }
}
