//! One request and its response on a connection, from the head to the last byte, with what is
//! counted and logged on the way.

use std::convert::Infallible;
use std::future::ready;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::net::drain::Drain;
use floodway_http::policy::fields;
use floodway_http::policy::fields::{CACHE_STATUS, X_FORWARDED_PROTO};
use floodway_http::policy::url::Scheme;
use floodway_http::refusal::Refusal;
use futures_util::FutureExt;
use futures_util::future::Either;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{HeaderValue, Method, Request, Response, StatusCode, Version};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::timeouts::Activity;
use super::{Remote, Server, tunnel};
use crate::message::node_fields::{self, FetchMode};
use crate::message::{CacheStatus, Caller, Reply, RequestContext};
use crate::metrics::access_log::Entry;
use crate::pages;
use crate::pipeline::PlainHit;
use crate::site::Site;

/// A visitor who leaves sooner than this has moved on, and does not count as having given up.
const GIVE_UP_AFTER: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub server: Arc<Server>,
    pub remote: Remote,
    pub activity: Arc<Activity>,
    pub drain: Arc<Drain>,
}

/// Lives as long as the exchange does, and ends up as the body of its response.
pub(super) struct Exchange {
    connection: Arc<Connection>,
    began: Instant,
    version: Version,
    /// Set for visitors only. What other nodes fetch is not a site's traffic.
    site: Option<Arc<Site>>,
    entry: Option<Box<Entry>>,
    body: Body,
    is_waiting: bool,
    is_endless: bool,
    pending: Pending,
}

/// What a visitor still needs in order to count as served.
#[derive(Clone, Copy, PartialEq)]
enum Pending {
    Head,
    Body,
    /// The outcome has been counted, or the body has no end.
    Nothing,
}

impl Connection {
    /// The exchange begins at this call, before hyper can have read any further head. Only a request
    /// that may have to wait pays for a large future.
    pub(super) fn exchange(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> impl Future<Output = Result<Response<Exchange>, Infallible>> + Send {
        let (mut head, body) = request.into_parts();
        let (body, method, version) = (Body::Incoming(body), head.method.clone(), head.version);
        let Remote::Visitor { address, scheme } = self.remote else {
            let exchange = Exchange::begin(self, version, Instant::now()).waiting();
            let answering = async move {
                let reply = exchange.connection.answer_node(head, body).await;
                Ok(exchange.finish(&method, reply.response))
            };
            return Either::Right(answering.boxed());
        };
        if method == Method::CONNECT
            && let Some(reply) = tunnel::open(&self, &mut head, address)
        {
            let exchange = Exchange::begin(self, version, Instant::now());
            return Either::Left(ready(Ok(exchange.finish(&method, reply.response))));
        }
        let mut entry = self.server.access_log.begin(&head, address);
        let has_two_lengths = self.activity.has_two_lengths.load(Relaxed);
        let mut request = if has_two_lengths && head.headers.contains_key(TRANSFER_ENCODING) {
            Err(Refusal::AmbiguousLength)
        } else {
            RequestContext::new(&self.server.sites.hosts(), head, scheme, Caller::Visitor(address))
        };
        // In HTTP/1 such a hit has been looked for already.
        if let Ok(request) = &mut request
            && version == Version::HTTP_2
            && body.is_end_stream()
            && let Some(hit) = self.server.pipeline.find_plain_hit(request)
            && let Some((mut exchange, body)) = self.begin_hit(request, &hit, version, &mut entry)
        {
            exchange.body = body;
            return Either::Left(ready(Ok(hit
                .into_response(&self.server.node)
                .map(|()| exchange))));
        }
        let began = request.as_ref().map_or_else(|_| Instant::now(), |request| request.arrived);
        let mut exchange = Exchange::begin(self, version, began).waiting();
        let answering = async move {
            let response = exchange.answer_visitor(&mut request, body, address, entry).await;
            Ok(exchange.finish(&method, response))
        };
        Either::Right(answering.boxed())
    }

    /// Counts a hit and returns the body to send, unless that would have to wait.
    pub(super) fn begin_hit(
        self: &Arc<Self>,
        request: &mut RequestContext,
        hit: &PlainHit,
        version: Version,
        entry: &mut Option<Box<Entry>>,
    ) -> Option<(Exchange, Body)> {
        let Self { server, activity, .. } = &**self;
        let body = if request.method == Method::HEAD { Body::empty() } else { hit.body()? };
        let body = server.egress.try_schedule(request, &activity.share, hit.headers(), body)?;
        // A small body is written at once, unless hyper has it. Any other counts as it is sent.
        let is_at_once = version != Version::HTTP_2 && matches!(body, Body::Whole(_));
        let bytes = if is_at_once { body.size_hint().lower() } else { 0 };
        request.weight = request.host.site.metrics.count_hit(&request.url, bytes, request.arrived);
        server.pipeline.count_plain_hit(request, hit);
        activity.note_site(&request.host.site);
        let mut exchange = Exchange::begin(self.clone(), version, request.arrived);
        exchange.site = (!is_at_once).then(|| request.host.site.clone());
        exchange.pending = Pending::Nothing;
        exchange.entry = entry.take().map(|mut entry| {
            let cache_status = CacheStatus::Hit.field(&server.node, Some(hit.ttl));
            entry.cache_status = String::from_utf8_lossy(cache_status.as_bytes()).into();
            entry.bytes = bytes;
            entry
        });
        Some((exchange, body))
    }

    async fn answer_node(&self, head: Parts, body: Body) -> Reply {
        let is_https = head.headers.get(X_FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        let scheme = if is_https { Scheme::Https } else { Scheme::Http };
        let caller = Caller::Node(FetchMode::read(&head.headers));
        let request = RequestContext::new(&self.server.sites.hosts(), head, scheme, caller);
        let mut reply = match request {
            Ok(mut request) => self.server.pipeline.answer_node(&mut request, body).await,
            Err(refusal) => refusal.into(),
        };
        if let CacheStatus::Refused(refusal) = reply.cache_status {
            node_fields::write_refusal(refusal, reply.response.headers_mut());
        }
        reply
    }
}

impl Exchange {
    fn begin(connection: Arc<Connection>, version: Version, began: Instant) -> Self {
        connection.activity.begin_exchange();
        Self {
            connection,
            began,
            version,
            site: None,
            entry: None,
            body: Body::empty(),
            is_waiting: false,
            is_endless: false,
            pending: Pending::Head,
        }
    }

    fn waiting(mut self) -> Self {
        self.set_waiting(true);
        self
    }

    fn finish(mut self, method: &Method, mut response: Response<Body>) -> Response<Self> {
        self.set_waiting(false);
        self.prepare_for_closing(method, &mut response);
        response.map(|body| {
            if method != Method::HEAD {
                self.body = body;
            }
            self
        })
    }

    async fn answer_visitor(
        &mut self,
        request: &mut Result<RequestContext, Refusal>,
        body: Body,
        address: IpAddr,
        mut entry: Option<Box<Entry>>,
    ) -> Response<Body> {
        let Connection { server, activity, .. } = &*self.connection;
        let mut reply = match request {
            Ok(request) => {
                let site = self.site.insert(request.host.site.clone());
                // Counted on arrival, so that the monitor sees the crowd even if the origin hangs.
                request.weight = site.metrics.count_request(self.began);
                activity.note_site(site);
                let reply = server.pipeline.answer(request, body).await;
                let mut reply =
                    server.egress.schedule(request, address, &activity.share, reply).await;
                if let CacheStatus::Refused(refusal) = reply.cache_status {
                    let (own, RequestContext { method, target, headers, .. }) =
                        (&site.settings.pages, &*request);
                    pages::error::present(
                        refusal,
                        own,
                        method,
                        target.as_str(),
                        headers,
                        &mut reply.response,
                    );
                }
                let (source, status) = (reply.cache_status.source(), reply.response.status());
                let is_served = site.metrics.count_response(
                    &request.url,
                    request.weight,
                    source,
                    status,
                    self.began.elapsed(),
                );
                let is_in_memory =
                    matches!(reply.response.body(), Body::Whole(_) | Body::Memfd(..));
                let is_hit = reply.cache_status == CacheStatus::Hit && status == StatusCode::OK;
                activity.has_hit.store(is_hit && is_in_memory, Relaxed);
                // A whole body cannot break off or keep its visitor waiting.
                let may_fail =
                    is_served && !is_in_memory && !fields::is_endless(reply.response.headers());
                self.pending = if may_fail { Pending::Body } else { Pending::Nothing };
                reply
            }
            Err(refusal) => {
                server.unknown_site_refusals.inc();
                (*refusal).into()
            }
        };
        // Only closing the connection can end such a body. With this version set, hyper does not
        // offer keep-alive.
        if self.version == Version::HTTP_10
            && !reply.response.headers().contains_key(CONTENT_LENGTH)
        {
            *reply.response.version_mut() = Version::HTTP_10;
        }
        let cache_status = reply.cache_status.field(&server.node, reply.ttl);
        if let Some(entry) = &mut entry {
            entry.status = reply.response.status();
            entry.cache_status = String::from_utf8_lossy(cache_status.as_bytes()).into();
        }
        self.entry = entry;
        reply.response.headers_mut().append(CACHE_STATUS, cache_status);
        reply.response
    }

    /// Tells an HTTP/1 client if this response is the connection's last. Notes a response that a
    /// drain cannot wait for.
    fn prepare_for_closing(&mut self, method: &Method, response: &mut Response<Body>) {
        let Connection { activity, drain, .. } = &*self.connection;
        let is_tunnel = method == Method::CONNECT && response.status().is_success()
            || response.status() == StatusCode::SWITCHING_PROTOCOLS;
        if is_tunnel {
            activity.is_tunnel.store(true, Relaxed);
        }
        let is_last = drain.has_begun() || activity.is_closing.load(Relaxed);
        if is_last && !is_tunnel && self.version != Version::HTTP_2 {
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        let is_in_memory = matches!(response.body(), Body::Whole(_) | Body::Memfd(..));
        if !is_in_memory && fields::is_endless(response.headers()) {
            self.is_endless = true;
            activity.endless.fetch_add(1, Relaxed);
        }
    }

    fn set_waiting(&mut self, is_waiting: bool) {
        let waiting = &self.connection.activity.waiting;
        match (std::mem::replace(&mut self.is_waiting, is_waiting), is_waiting) {
            (false, true) => drop(waiting.fetch_add(1, Relaxed)),
            (true, false) => drop(waiting.fetch_sub(1, Relaxed)),
            _ => {}
        }
    }

    fn note_cut_short(&mut self) {
        // In HTTP/1.0 a plain close may be how a whole body ends.
        if self.version == Version::HTTP_10 {
            self.connection.activity.must_reset.store(true, Relaxed);
        }
        let pending = std::mem::replace(&mut self.pending, Pending::Nothing);
        if let Some(site) = self.site.as_ref().filter(|_| pending == Pending::Body) {
            site.metrics.count_cut_short();
        }
    }

    pub(super) fn note_sent(&mut self, bytes: u64) {
        if let Some(site) = &self.site {
            site.metrics.count_sent(bytes);
        }
        if let Some(entry) = &mut self.entry {
            entry.bytes += bytes;
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(site) = self.site.as_ref().filter(|_| self.is_waiting)
            && self.pending != Pending::Nothing
            && self.began.elapsed() >= GIVE_UP_AFTER
        {
            site.metrics.count_gave_up(self.pending == Pending::Body);
        }
        self.set_waiting(false);
        if self.is_endless {
            self.connection.activity.endless.fetch_sub(1, Relaxed);
        }
        self.connection.activity.open.fetch_sub(1, Relaxed);
        if let Some(mut entry) = self.entry.take() {
            entry.duration = self.began.elapsed();
            self.connection.server.access_log.write(*entry);
        }
    }
}

impl hyper::body::Body for Exchange {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        let polled = Pin::new(&mut self.body).poll_frame(cx);
        self.set_waiting(polled.is_pending());
        match &polled {
            Poll::Ready(Some(Ok(frame))) => {
                self.note_sent(frame.data_ref().map_or(0, Bytes::len) as u64)
            }
            Poll::Ready(Some(Err(_))) => self.note_cut_short(),
            _ => {}
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
