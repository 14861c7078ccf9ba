//! One request of a visitor: where it goes, and how far it may be shared with the group.

use std::net::IpAddr;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::directives::seconds;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::{conditional, fields, privacy, tracking};
use http::header::{ACCEPT_ENCODING, CACHE_CONTROL, HOST, PRAGMA, RANGE, VIA};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Request};

use super::Peer;
use super::upstream::{Destination, is_of_this_machine};
use crate::cache::cipher::RequestKeys;
use crate::cache::head::Head;

pub(super) const VIA_VALUE: HeaderValue = HeaderValue::from_static("1.1 floodway");

#[derive(Clone)]
pub(super) struct RequestContext {
    pub to: Destination,
    pub url: Url,
    pub method: Method,
    /// The fields as the site gets them when the request is not shared.
    pub fields: HeaderMap,
    pub anonymity: Anonymity,
    target: PathAndQuery,
}

impl RequestContext {
    /// Returns `None` unless the request's target is a full `http://` URL.
    pub(super) fn of(peer: &Peer, head: Parts, is_remote: bool) -> Option<Self> {
        let Parts { method, uri, headers: mut fields, .. } = head;
        let authority = uri.authority().filter(|_| uri.scheme_str() == Some("http"))?;
        let to = Destination::of(authority, Some(80), is_remote)?;
        let query = uri.query().map_or(String::new(), |query| format!("?{query}"));
        let target = format!("{}{query}", uri.path()).parse().ok()?;
        let url = Url::new(Scheme::Http, &to.host, &target);
        fields::strip_hop_by_hop(&mut fields);
        // RFC 9112 §3.2.2. A `Host` that named another site would get that one's page shared as this one's.
        fields.insert(HOST, HeaderValue::try_from(to.to_string()).ok()?);
        fields.append(VIA, VIA_VALUE);
        let anonymity = Anonymity::of(&fields, url.path(), &peer.policy);
        Some(Self { to, url, method, fields, anonymity, target })
    }

    /// Returns the reason why the request may not be shared, if there is one.
    pub(super) fn bypass_reason(&self, has_body: bool) -> Option<BypassReason> {
        match self.anonymity {
            _ if !matches!(self.method, Method::GET | Method::HEAD) => Some(BypassReason::Method),
            _ if has_body => Some(BypassReason::RequestBody),
            _ if conditional::has_preconditions(&self.fields) => Some(BypassReason::Precondition),
            _ if fields::lists(&self.fields, CACHE_CONTROL, "no-store") => {
                Some(BypassReason::RequestNoStore)
            }
            Anonymity::Personal(reason) => Some(reason),
            _ => None,
        }
    }

    /// Whether the privacy rule lets this visitor have that shared response.
    pub(super) fn may_have(&self, head: &Head) -> bool {
        self.anonymity.may_have(head.status, &head.fields, false)
    }

    /// Whether the request justifies downloading the whole body. Media players ask for it as a
    /// range from the first byte.
    pub(super) fn wants_whole_body(&self) -> bool {
        self.method == Method::GET && self.fields.get(RANGE).is_none_or(|range| range == "bytes=0-")
    }

    /// The greatest age that the visitor accepts (RFC 9111 §5.2.1), as a reload or `apt update` says.
    pub(super) fn max_age(&self) -> Duration {
        let age = |directive| match fields::cut(directive, b'=') {
            (name, Some(age)) if name.eq_ignore_ascii_case(b"max-age") => {
                fields::number(age).map(seconds)
            }
            (name, _) => name.eq_ignore_ascii_case(b"no-cache").then_some(Duration::ZERO),
        };
        let directives = [CACHE_CONTROL, PRAGMA].map(|name| fields::members(&self.fields, name));
        directives.into_iter().flatten().filter_map(age).min().unwrap_or(Duration::MAX)
    }

    /// Returns `None` if the URL means something different on every machine. A URL that means
    /// something different on every network is shared only within the region. `variant` is empty
    /// unless the response varies.
    pub(super) fn keys(&self, peer: &Peer, variant: &[u8]) -> Option<RequestKeys> {
        let (host, address) =
            (self.to.host.trim_end_matches('.'), self.to.host.parse::<IpAddr>().ok());
        let is_own =
            address.map_or(host == "localhost" || host.ends_with(".localhost"), is_of_this_machine);
        if is_own && self.shared_destination(peer).is_for_others {
            return None;
        }
        let is_private = match address.map(|address| address.to_canonical()) {
            Some(IpAddr::V4(address)) => address.is_private(),
            Some(IpAddr::V6(address)) => address.is_unique_local(),
            None => {
                !host.contains('.')
                    || [".local", ".lan", ".internal", ".home.arpa"]
                        .iter()
                        .any(|it| host.ends_with(it))
            }
        };
        let region =
            peer.region.as_ref().filter(|_| is_private).map_or("", |region| region.as_str());
        let request = format!(
            "{region}\n{}\n{}{}\n",
            self.shared_destination(peer).is_for_others,
            self.to,
            self.target.as_str()
        );
        Some(RequestKeys::of(&[request.as_bytes(), variant].concat()))
    }

    /// Where a fetch for the group goes. Its name may turn out to resolve to this machine.
    pub(super) fn shared_destination(&self, peer: &Peer) -> Destination {
        let is_for_others = self.to.is_for_others || !peer.me.address().ip().is_loopback();
        Destination { is_for_others, ..self.to.clone() }
    }

    pub(super) fn own_request(&self, body: Body) -> Request<Body> {
        let mut request = Request::new(body);
        *request.method_mut() = self.method.clone();
        *request.uri_mut() = self.target.clone().into();
        request.headers_mut().clone_from(&self.fields);
        request
    }

    /// The request for the group. It has nothing that could change the response without being in
    /// its key.
    pub(super) fn shared_request(&self) -> Request<Body> {
        let mut request = self.own_request(Body::empty());
        let headers = request.headers_mut();
        fields::remove_where(headers, |name| {
            privacy::is_withheld(name) || tracking::HEADERS.matches(name.as_str())
        });
        headers.insert(ACCEPT_ENCODING, AcceptEncoding::of(&self.fields).field());
        headers.insert(VIA, VIA_VALUE);
        request
    }
}
