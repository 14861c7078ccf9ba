//! Redirects plain HTTP to HTTPS.

use floodway_http::body::Body;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{acme, fields};
use floodway_http::response::response;
use http::header::LOCATION;
use http::{Method, StatusCode};

use crate::message::{CacheStatus, Reply, RequestContext};

pub(super) fn applies(request: &RequestContext) -> bool {
    request.host.redirects_to_https
        && request.url.scheme() == Scheme::Http
        && request.url.path().starts_with('/')
        && !acme::is_http_01(request.url.path())
}

/// Returns the redirect, if the site redirects this request.
pub(super) fn answer(request: &RequestContext, https_port: u16) -> Option<Reply> {
    applies(request).then(|| {
        let port = if https_port == 443 { String::new() } else { format!(":{}", https_port) };
        let location = format!("https://{}{port}{}", request.host.name, request.target.as_str());
        // Old clients know only 301, but it would turn a POST into a GET.
        let status = match request.method {
            Method::GET | Method::HEAD => StatusCode::MOVED_PERMANENTLY,
            _ => StatusCode::PERMANENT_REDIRECT,
        };
        let headers = [(LOCATION, fields::value(location))].into_iter().collect();
        Reply::new(response(status, headers, Body::empty()), CacheStatus::RedirectedToHttps)
    })
}
