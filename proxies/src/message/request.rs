//! A request once it is known to be for one of our sites: what it asks for, and who asks.

use std::net::IpAddr;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use floodway_http::max_forwards::count_hop;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::privacy::{self, Anonymity};
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::vary::Selector;
use floodway_http::policy::{acme, fields, url};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::{NodeId, ObjectId};
use floodway_overlay::protocol::publish::SwitchId;
use http::header::{ACCEPT, CACHE_CONTROL, CONNECTION, HOST, TRANSFER_ENCODING, UPGRADE};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Version};
use hyper::upgrade::OnUpgrade;
use tokio::time::Instant;

use super::node_fields::FetchMode;
use super::{Standing, cookie};
use crate::site::{Host, Hosts};

pub(crate) struct RequestContext {
    pub host: Arc<Host>,
    /// The request names `<node>.<host>`, as that of a visitor who was handed over does.
    pub is_handed_over: bool,
    pub port: Option<u16>,
    /// In its canonical form.
    pub url: Url,
    pub object: ObjectId,
    /// Set if the request fetches a new copy for this refresh.
    pub refresh: Option<SwitchId>,
    /// Set if it is for the mirror's copy at this node, and not for what the origin has now.
    pub source: Option<NodeId>,
    pub method: Method,
    /// The path and query as they were sent.
    pub target: PathAndQuery,
    /// The end-to-end fields.
    pub headers: HeaderMap,
    pub anonymity: Anonymity,
    pub is_bypassed_by_rule: bool,
    pub caller: Caller,
    /// The protocol that the visitor wants to switch to, and the connection once that is agreed.
    pub upgrade: Option<(HeaderValue, OnUpgrade)>,
    pub arrived: Instant,
    /// How many requests it stands for among the most requested URLs, which are sampled.
    pub weight: u32,
    /// The value of Floodway's own cookie, which is not among the `headers`.
    pub(super) cookie: Option<Bytes>,
    standing: OnceLock<Standing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Visitor(IpAddr),
    /// Another node of the pool.
    Node(FetchMode),
    /// This node, getting a copy before any visitor asks.
    Own,
}

impl Caller {
    pub(crate) fn visitor(self) -> Option<IpAddr> {
        if let Self::Visitor(address) = self { Some(address) } else { None }
    }

    /// Whether it is a node that takes this one for the object's home, or for its way to the origin.
    pub(crate) fn asks_as_home(self) -> bool {
        matches!(self, Self::Node(mode) if mode != FetchMode::Relay)
    }
}

impl RequestContext {
    pub(crate) fn new(
        hosts: &Hosts,
        mut head: Parts,
        scheme: Scheme,
        caller: Caller,
    ) -> Result<Self, Refusal> {
        if head.method == Method::CONNECT {
            return Err(Refusal::Tunnel);
        }
        if fields::members(&head.headers, TRANSFER_ENCODING).count() > 1 {
            return Err(Refusal::AmbiguousLength);
        }
        let authority = authority(&head)?;
        let name = url::host_name(authority);
        let port = url::split_port(authority).1.parse().ok();
        let host = hosts.find(&name);
        let host = host.filter(|host| scheme == Scheme::Http || host.site.settings.tls.is_some());
        let host = host.ok_or(Refusal::UnknownSite)?.clone();
        let is_handed_over = name != host.name.as_str();
        if matches!(caller, Caller::Visitor(_)) && hosts.has_looped(&head.headers, &host) {
            return Err(Refusal::Loop);
        }
        let target = origin_form(&head).ok_or(Refusal::BadHost)?;
        let upgrade = upgrade(&mut head);
        fields::strip_hop_by_hop(&mut head.headers);
        let cookie = cookie::take(&mut head.headers);
        if matches!(caller, Caller::Visitor(_)) {
            count_hop(&head.method, &mut head.headers)?;
        }

        let settings = &host.site.settings.cache;
        let as_sent = Url::new(scheme, host.name.as_str(), &target);
        let (is_bypassed_by_rule, url) = (settings.bypasses(&as_sent), as_sent.canonical(settings));
        Ok(Self {
            object: ObjectId::of(url.as_str()),
            anonymity: Anonymity::of(&head.headers, url.path(), settings),
            is_bypassed_by_rule,
            refresh: None,
            source: None,
            method: head.method,
            headers: head.headers,
            host,
            is_handed_over,
            port,
            url,
            target,
            caller,
            upgrade,
            arrived: Instant::now(),
            weight: 1,
            cookie,
            standing: OnceLock::new(),
        })
    }

    /// The same visitor's request for the whole page, as if they had no cookies. It keeps their turn.
    pub(crate) fn without_cookies(&self) -> Self {
        let mut headers = self.headers.clone();
        fields::remove_where(&mut headers, privacy::is_withheld);
        Self {
            host: self.host.clone(),
            url: self.url.clone(),
            method: self.method.clone(),
            target: self.target.clone(),
            headers,
            anonymity: Anonymity::Anonymous,
            upgrade: None,
            source: None,
            cookie: self.cookie.clone(),
            standing: self.standing().into(),
            ..*self
        }
    }

    pub(crate) fn standing(&self) -> Standing {
        *self.standing.get_or_init(|| Standing::of(self))
    }

    pub(crate) fn selector(&self) -> Selector<'_> {
        Selector { headers: &self.headers, anonymous: self.anonymity == Anonymity::Anonymous }
    }

    /// Returns why no copy could ever answer this request, or `None` if one could.
    pub(crate) fn bypass_reason(&self, has_body: bool) -> Option<BypassReason> {
        if !matches!(self.method, Method::GET | Method::HEAD) {
            Some(BypassReason::Method)
        } else if self.upgrade.is_some() {
            Some(BypassReason::Upgrade)
        } else if has_body {
            Some(BypassReason::RequestBody)
        } else if acme::is_http_01(self.url.path()) {
            Some(BypassReason::Challenge)
        } else if self.is_bypassed_by_rule {
            Some(BypassReason::Rule)
        } else if self.headers.get(ACCEPT).is_some_and(|types| types == "text/event-stream") {
            Some(BypassReason::Stream)
        } else {
            None
        }
    }

    /// Returns why this request may not begin a fill, or `None` if it may.
    pub(crate) fn no_fill_reason(&self) -> Option<BypassReason> {
        match self.anonymity {
            Anonymity::Personal(reason) => Some(reason),
            _ => self.has_directive("no-store").then_some(BypassReason::RequestNoStore),
        }
    }

    pub(crate) fn is_only_if_cached(&self) -> bool {
        matches!(self.caller, Caller::Node(FetchMode::CopyOnly | FetchMode::Mirror))
            || self.has_directive("only-if-cached")
    }

    /// Whether this is another node that cannot reach the origin, and so takes a stale copy.
    pub(crate) fn accepts_stale(&self) -> bool {
        self.caller == Caller::Node(FetchMode::CopyOnly) && self.has_directive("max-stale")
    }

    /// Whether this is a visitor's GET without TLS, so that the body reaches the socket unchanged.
    pub(crate) fn is_plain_http_get(&self) -> bool {
        self.url.scheme() == Scheme::Http
            && self.method == Method::GET
            && matches!(self.caller, Caller::Visitor(_))
    }

    fn has_directive(&self, directive: &str) -> bool {
        fields::lists(&self.headers, CACHE_CONTROL, directive)
    }
}

/// RFC 9112 §3.2: a full URL as the target wins over `Host`, of which there must be one.
fn authority(head: &Parts) -> Result<&str, Refusal> {
    let mut fields = head.headers.get_all(HOST).iter();
    match (head.uri.authority(), fields.next(), fields.next()) {
        (_, _, Some(_)) => Err(Refusal::BadHost),
        (Some(authority), ..) => Ok(authority.as_str()),
        (None, Some(field), _) => field.to_str().map_err(|_| Refusal::BadHost),
        (None, None, _) if head.version == Version::HTTP_10 => Err(Refusal::UnknownSite),
        (None, None, _) => Err(Refusal::BadHost),
    }
}

/// Returns the target as a path that begins with a slash. Only `OPTIONS` may ask about `*`
/// (RFC 9112 §3.2.4).
fn origin_form(head: &Parts) -> Option<PathAndQuery> {
    let target = head.uri.path_and_query()?;
    match target.as_str().as_bytes() {
        [b'/', ..] => Some(target.clone()),
        [b'?', ..] => format!("/{}", target.as_str()).parse().ok(),
        b"*" if head.method == Method::OPTIONS => Some(target.clone()),
        _ => None,
    }
}

/// An upgrade to another version of HTTP is ignored, since its tunnel would bypass every rule here.
fn upgrade(head: &mut Parts) -> Option<(HeaderValue, OnUpgrade)> {
    let protocols = head.headers.get(UPGRADE)?;
    let is_http = |protocol: &[u8]| {
        let name = fields::cut(protocol, b'/').0;
        ["h2c", "h2", "http", "tls"].iter().any(|http| name.eq_ignore_ascii_case(http.as_bytes()))
    };
    let wanted = fields::lists(&head.headers, CONNECTION, "upgrade")
        && !fields::members(&head.headers, UPGRADE).any(is_http);
    wanted.then(|| protocols.clone()).zip(head.extensions.remove())
}
