//! A request once it is known to be for one of our sites: what it asks for, and who asks.

use std::net::IpAddr;
use std::sync::Arc;

use floodway_http::max_forwards::count_hop;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::vary::Selector;
use floodway_http::policy::{challenge, fields, url};
use floodway_http::refusal::Refusal;
use floodway_overlay::{ObjectId, SwitchId};
use http::header::{
    ACCEPT, CACHE_CONTROL, CONNECTION, HOST, IF_MATCH, IF_UNMODIFIED_SINCE, TRANSFER_ENCODING,
    UPGRADE,
};
use http::request::Parts;
use http::uri::PathAndQuery;
use http::{HeaderMap, HeaderValue, Method, Version};
use hyper::upgrade::OnUpgrade;

use crate::peer::Errand;
use crate::refresh::staged_object;
use crate::site::{Host, Hosts};

pub(crate) struct Ask {
    pub host: Arc<Host>,
    /// It asked for `<node>.<host>`, as a visitor who was handed over does.
    pub is_under_node: bool,
    pub port: Option<u16>,
    /// In its canonical form.
    pub url: Url,
    pub object: ObjectId,
    /// The refresh that it is made for.
    pub refresh: Option<SwitchId>,
    pub method: Method,
    /// The path and query as they were sent.
    pub target: PathAndQuery,
    /// The end-to-end fields.
    pub headers: HeaderMap,
    pub standing: Anonymity,
    pub caller: Caller,
    /// The protocol that it wants to switch to, and its connection once that is agreed.
    pub upgrade: Option<(HeaderValue, OnUpgrade)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Caller {
    Visitor(IpAddr),
    Peer(Errand),
    /// This node, getting a copy before any visitor asks.
    Own,
}

impl Caller {
    pub(crate) fn visitor(self) -> Option<IpAddr> {
        if let Self::Visitor(address) = self { Some(address) } else { None }
    }
}

impl Ask {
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
        let is_under_node = name != host.name.as_str();
        if matches!(caller, Caller::Visitor(_)) && hosts.has_looped(&head.headers, &host) {
            return Err(Refusal::Loop);
        }
        let target = origin_form(&head).ok_or(Refusal::BadHost)?;
        let upgrade = upgrade(&mut head);
        fields::strip_hop_by_hop(&mut head.headers);
        if matches!(caller, Caller::Visitor(_)) {
            count_hop(&head.method, &mut head.headers)?;
        }

        let settings = &host.site.settings.cache;
        let url = Url::new(scheme, host.name.as_str(), &target).canonical(settings);
        Ok(Self {
            object: ObjectId::of(url.as_str()),
            standing: Anonymity::of(&head.headers, url.path(), &settings.ignore_cookies),
            refresh: None,
            method: head.method,
            headers: head.headers,
            host,
            is_under_node,
            port,
            url,
            target,
            caller,
            upgrade,
        })
    }

    pub(crate) fn stage_for(&mut self, refresh: SwitchId) {
        (self.object, self.refresh) = (staged_object(refresh, &self.url), Some(refresh));
    }

    pub(crate) fn selector(&self) -> Selector<'_> {
        Selector { headers: &self.headers, anonymous: self.standing == Anonymity::Anonymous }
    }

    /// Why no copy could answer it, if none could.
    pub(crate) fn why_never_shared(&self, has_body: bool) -> Option<BypassReason> {
        let has = |name| self.headers.contains_key(name);
        if !matches!(self.method, Method::GET | Method::HEAD) {
            Some(BypassReason::Method)
        } else if self.upgrade.is_some() {
            Some(BypassReason::Upgrade)
        } else if has_body {
            Some(BypassReason::RequestBody)
        } else if challenge::is_http_01(self.url.path()) {
            Some(BypassReason::Challenge)
        } else if self.url.rule(&self.host.site.settings.cache).is_some_and(|rule| rule.bypass) {
            Some(BypassReason::Rule)
        } else if has(IF_MATCH) || has(IF_UNMODIFIED_SINCE) {
            // RFC 9111 §4.3.2: these are for the origin alone to evaluate.
            Some(BypassReason::Precondition)
        } else if self.headers.get(ACCEPT).is_some_and(|types| types == "text/event-stream") {
            Some(BypassReason::Stream)
        } else {
            None
        }
    }

    /// Why it may not begin a fill, if it may not.
    pub(crate) fn why_no_fill(&self) -> Option<BypassReason> {
        match self.standing {
            Anonymity::Personal(why) => Some(why),
            _ => self.directs("no-store").then_some(BypassReason::RequestNoStore),
        }
    }

    pub(crate) fn wants_only_a_copy(&self) -> bool {
        self.caller == Caller::Peer(Errand::Copy) || self.directs("only-if-cached")
    }

    /// Whether it is from a peer whose own way to the origin has failed.
    pub(crate) fn wants_cover(&self) -> bool {
        self.caller == Caller::Peer(Errand::Copy) && self.directs("max-stale")
    }

    /// Whether a body would reach its socket as it is, with no TLS in between.
    pub(crate) fn wants_the_body_in_plain(&self) -> bool {
        self.url.scheme() == Scheme::Http
            && self.method == Method::GET
            && matches!(self.caller, Caller::Visitor(_))
    }

    fn directs(&self, directive: &str) -> bool {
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

/// A path that begins with a slash. Only `OPTIONS` may ask about `*` (RFC 9112 §3.2.4).
fn origin_form(head: &Parts) -> Option<PathAndQuery> {
    let target = head.uri.path_and_query()?;
    match target.as_str().as_bytes() {
        [b'/', ..] => Some(target.clone()),
        [b'?', ..] => format!("/{}", target.as_str()).parse().ok(),
        b"*" if head.method == Method::OPTIONS => Some(target.clone()),
        _ => None,
    }
}

/// An upgrade to another kind of HTTP would be a way round every rule here, and is ignored.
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
