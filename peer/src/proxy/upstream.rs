//! This machine's connections to the sites.

use std::net::IpAddr;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use floodway_http::body::Body;
use floodway_http::client::Client;
use floodway_http::client::happy_eyeballs::HappyEyeballs;
use floodway_http::net::Stream;
use floodway_http::policy::clock_skew::ClockSkew;
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::{fields, url};
use floodway_http::response::response;
use http::header::{CONTENT_TYPE, TRANSFER_ENCODING, X_CONTENT_TYPE_OPTIONS};
use http::uri::Authority;
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::Instant;

/// For each of a site's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Sites to which connections are kept.
const MAX_SITES: NonZeroUsize = NonZeroUsize::new(32).unwrap();

/// A site's host and port. It is displayed as in a `Host` field.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Destination {
    /// In lower case, and with no brackets.
    pub host: String,
    pub port: u16,
    /// The response is for another machine, which must not get at addresses that only this machine
    /// can reach.
    pub is_for_others: bool,
}

pub(super) struct SiteClients(Mutex<LruCache<Destination, (Arc<Client>, ClockSkew)>>);

impl Destination {
    /// Returns `None` for an authority with a user's name in it (RFC 9110 §4.2.4), or with no
    /// usable port.
    pub(super) fn of(
        authority: &Authority,
        default_port: Option<u16>,
        is_for_others: bool,
    ) -> Option<Self> {
        let port = match url::split_port(authority.as_str()).1 {
            "" => default_port?,
            digits => digits.parse().ok()?,
        };
        let host = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        (!host.is_empty() && !authority.as_str().contains('@')).then_some(Self {
            host,
            port,
            is_for_others,
        })
    }

    pub(super) async fn connect(&self) -> io::Result<TcpStream> {
        let mut found = Vec::from_iter(lookup_host((self.host.as_str(), self.port)).await?);
        let had_any = !found.is_empty();
        found.retain(|address| !(self.is_for_others && is_of_this_machine(address.ip())));
        if had_any && found.is_empty() {
            let reason = "it is only for the peer's own machine";
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, reason));
        }
        HappyEyeballs::new(CONNECT_TIMEOUT).connect(found).await
    }

    pub(super) fn unreachable(&self, error: &io::Error) -> Response<Body> {
        let status = match error.kind() {
            io::ErrorKind::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            io::ErrorKind::PermissionDenied => StatusCode::FORBIDDEN,
            _ => StatusCode::BAD_GATEWAY,
        };
        text_response(status, format!("No answer came from {self}: {error}."))
    }
}

impl SiteClients {
    pub(super) fn new() -> Self {
        Self(Mutex::new(LruCache::new(MAX_SITES)))
    }

    pub(super) async fn send(
        &self,
        to: &Destination,
        request: Request<Body>,
    ) -> io::Result<Response<Body>> {
        let new = || (client(to.clone()), ClockSkew::default());
        let client = self.0.lock().get_or_insert(to.clone(), new).0.clone();
        let mut response = client.send(request).await?;
        let mut codings = fields::members(response.headers(), TRANSFER_ENCODING);
        if !codings.all(|coding| coding.eq_ignore_ascii_case(b"chunked")) {
            return Err(io::Error::other("it used a transfer coding that it was not offered"));
        }
        drop(codings);
        fields::strip_hop_by_hop(response.headers_mut());
        fields::normalize_content_length(response.headers_mut());
        *response.version_mut() = http::Version::HTTP_11;
        Ok(response)
    }

    /// The times of a response that has just come from that site, corrected for the site's clock.
    pub(super) fn response_time(
        &self,
        from: &Destination,
        response: &HeaderMap,
        asked: Instant,
    ) -> ResponseTime {
        let (sites, unknown) = (self.0.lock(), ClockSkew::default());
        sites.peek(from).map_or(&unknown, |(_, skew)| skew).response_time(response, asked)
    }
}

fn client(to: Destination) -> Arc<Client> {
    Client::new(Box::new(move || {
        let to = to.clone();
        Box::pin(async move { Ok(Box::new(to.connect().await?) as Box<dyn Stream>) })
    }))
}

/// Whether the address means something different on every machine.
pub(super) fn is_of_this_machine(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(it) => it.is_loopback() || it.is_unspecified() || it.is_link_local(),
        IpAddr::V6(it) => it.is_loopback() || it.is_unspecified() || it.is_unicast_link_local(),
    }
}

/// A plain-text response that the peer makes itself.
pub(super) fn text_response(status: StatusCode, sentence: String) -> Response<Body> {
    let fields = [(CONTENT_TYPE, "text/plain; charset=utf-8"), (X_CONTENT_TYPE_OPTIONS, "nosniff")];
    let fields = fields.into_iter().map(|(name, value)| (name, HeaderValue::from_static(value)));
    response(status, fields.collect(), Body::Whole((sentence + "\n").into()))
}

impl fmt::Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]") } else { f.write_str(host) }?;
        if *port == 80 { Ok(()) } else { write!(f, ":{port}") }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn destination(text: &str, is_for_others: bool) -> Option<Destination> {
        Destination::of(&text.parse().unwrap(), Some(80), is_for_others)
    }

    #[test]
    fn spellings_of_one_site_come_to_the_same_and_nonsense_to_nothing() {
        let shown = |text| destination(text, false).map(|it| it.to_string());
        for (text, wanted) in [("A.org:80", "a.org"), ("a.org:", "a.org"), ("[::1]:81", "[::1]:81")]
        {
            assert_eq!(shown(text).as_deref(), Some(wanted));
        }
        assert_eq!(["me@a.org", "a.org:99999"].map(shown), [None, None]);
    }

    #[tokio::test]
    async fn a_visitor_on_another_machine_does_not_reach_what_listens_on_loopback() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        assert!(destination(&address, false).unwrap().connect().await.is_ok());
        let refusal = destination(&address, true).unwrap().connect().await.unwrap_err();
        assert_eq!(refusal.kind(), io::ErrorKind::PermissionDenied);
    }
}
