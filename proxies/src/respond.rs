//! Makes a response out of a copy: whole, a range of it, or word that the visitor has it already.

use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::range::Selection;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{challenge, conditional, fields, range};
use floodway_http::response::{partial, response, unsatisfiable};
use floodway_overlay::NodeId;
use http::header::{AGE, CACHE_CONTROL, CONTENT_LENGTH, CONTENT_TYPE, LOCATION, RANGE};
use http::{HeaderValue, Method, Response, StatusCode};
use tokio::time::{Instant, timeout};

use crate::ask::{Ask, Caller};
use crate::cache::{Copy, Spool};
use crate::peer::Provenance;
use crate::proxy::Proxy;
use crate::reply::{Reply, Story};

/// A range waits this long for a fill to reach it, and not at all if it is [`FAR_AHEAD`].
const RANGE_WAIT: Duration = Duration::from_millis(500);
const FAR_AHEAD: u64 = 16 << 20;

pub(crate) async fn with(ask: &Ask, copy: &Copy, story: Story) -> Result<Reply, BypassReason> {
    let for_peer = matches!(ask.caller, Caller::Peer(_));
    let mut response = if copy.status.is_success()
        && conditional::is_not_modified(&ask.headers, &copy.headers)
    {
        let mut headers = copy.headers.clone();
        // A peer updates its own copy from a 304, and so needs every field.
        fields::remove_where(&mut headers, |name| !for_peer && !conditional::belongs_in_304(name));
        headers.remove(CONTENT_LENGTH);
        response(StatusCode::NOT_MODIFIED, headers, Body::empty())
    } else if wants_range(ask, copy) {
        Box::pin(part(ask, copy)).await?
    } else {
        whole(ask, copy)
    };
    let age = copy.age(Instant::now());
    response.headers_mut().insert(AGE, age.as_secs().into());
    if for_peer {
        Provenance::write(copy, story.source(), response.headers_mut());
    }
    let ttl = copy.terms.lifetime.as_secs().cast_signed() - age.as_secs().cast_signed();
    Ok(Reply { response, story, ttl: Some(ttl) })
}

fn whole(ask: &Ask, copy: &Copy) -> Response<Body> {
    let mut headers = copy.headers.clone();
    if let Some(length) = copy.body.length().filter(|_| copy.status != StatusCode::NO_CONTENT) {
        // A length that was announced is there already.
        headers.entry(CONTENT_LENGTH).or_insert_with(|| length.into());
    }
    let body = if ask.method == Method::HEAD { Body::empty() } else { copy.body.read_all() };
    response(copy.status, headers, body)
}

fn wants_range(ask: &Ask, copy: &Copy) -> bool {
    ask.headers.contains_key(RANGE)
        && ask.method == Method::GET
        && copy.status == StatusCode::OK
        && conditional::allows_range(&ask.headers, &copy.headers)
}

async fn part(ask: &Ask, copy: &Copy) -> Result<Response<Body>, BypassReason> {
    if copy.body.length().is_none() {
        let _ = timeout(RANGE_WAIT, copy.body.ended()).await;
    }
    let length = copy.body.length().ok_or(BypassReason::RangeAhead)?;
    match range::part(&ask.headers, length) {
        Selection::Whole => Ok(whole(ask, copy)),
        Selection::Unsatisfiable => Ok(unsatisfiable(length)),
        Selection::Bytes(range) if !arrives_soon(&copy.body, range.start).await => {
            Err(BypassReason::RangeAhead)
        }
        Selection::Bytes(range) => {
            Ok(partial(copy.headers.clone(), copy.body.read(range.clone()), range, length))
        }
    }
}

async fn arrives_soon(body: &Spool, offset: u64) -> bool {
    if offset < body.arrived() + FAR_AHEAD {
        let _ = timeout(RANGE_WAIT, body.reaches(offset)).await;
    }
    body.arrived() >= offset
}

/// The way to HTTPS, if the site sends plain requests there.
pub(crate) fn redirect_to_https(proxy: &Proxy, ask: &Ask) -> Option<Reply> {
    let redirects = ask.host.redirects
        && ask.url.scheme() == Scheme::Http
        && ask.url.path().starts_with('/')
        && !challenge::is_http_01(ask.url.path());
    redirects.then(|| {
        let port =
            if proxy.https_port == 443 { String::new() } else { format!(":{}", proxy.https_port) };
        let location = format!("https://{}{port}{}", ask.host.name, ask.target.as_str());
        // Old clients know only 301, but it would turn a POST into a GET.
        let status = match ask.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        let headers = [(LOCATION, fields::value(location))].into_iter().collect();
        Reply::new(response(status, headers, Body::empty()), Story::SentToHttps)
    })
}

/// Sends the visitor to the same URL at another proxy.
pub(crate) fn hand_over(ask: &Ask, to: &NodeId) -> Reply {
    let port = ask.port.map(|port| format!(":{port}")).unwrap_or_default();
    let (scheme, host, target) = (ask.url.scheme().as_str(), &ask.host.name, ask.target.as_str());
    let location = fields::value(format!("{scheme}://{to}.{host}{port}{target}"));
    let headers = [(LOCATION, location), (CACHE_CONTROL, HeaderValue::from_static("no-store"))];
    Reply::new(
        response(StatusCode::TEMPORARY_REDIRECT, headers.into_iter().collect(), Body::empty()),
        Story::HandedOver,
    )
}

pub(crate) fn purged() -> Reply {
    let headers = [(CONTENT_TYPE, HeaderValue::from_static("text/plain"))].into_iter().collect();
    Reply::new(response(StatusCode::OK, headers, Body::Whole("Purged.\n".into())), Story::Purged)
}
