//! One request and its response on a connection, from the head to the last byte, with what is
//! counted and logged on the way.

use std::convert::Infallible;
use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::policy::fields;
use floodway_http::policy::fields::{CACHE_STATUS, X_FORWARDED_PROTO};
use floodway_http::policy::url::Scheme;
use floodway_http::refusal::Refusal;
use futures_util::future::poll_immediate;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::request::Parts;
use http::{Method, Request, Response, Version};
use hyper::body::{Frame, Incoming, SizeHint};
use tokio::time::Instant;

use super::Remote;
use super::patience::Activity;
use crate::access_log::Entry;
use crate::ask::{Ask, Caller};
use crate::peer::{self, Errand};
use crate::proxy::Proxy;
use crate::reply::{Reply, Story};
use crate::site::Site;
use crate::{outflow, serve};

/// A visitor who leaves sooner than this has moved on, and has not given up.
const GIVING_UP: Duration = Duration::from_secs(2);

pub(super) struct Connection {
    pub proxy: Arc<Proxy>,
    pub remote: Remote,
    pub activity: Arc<Activity>,
}

/// Lives as long as the exchange does, and ends up as the body of its response.
pub(super) struct Exchange {
    connection: Arc<Connection>,
    began: Instant,
    version: Version,
    /// Set for visitors only. What peers fetch is not a site's traffic.
    site: Option<Arc<Site>>,
    entry: Option<Box<Entry>>,
    body: Body,
    is_waiting: bool,
    owed: Owed,
}

/// What a visitor still needs in order to count as served.
#[derive(Clone, Copy, PartialEq)]
enum Owed {
    Head,
    Body,
    /// The outcome has been counted, or the body has no end.
    Nothing,
}

impl Connection {
    pub(super) async fn exchange(
        self: Arc<Self>,
        request: Request<Incoming>,
    ) -> Result<Response<Exchange>, Infallible> {
        let (head, body) = request.into_parts();
        let (body, is_head) = (Body::Incoming(body), head.method == Method::HEAD);
        let mut exchange = Exchange::begin(self, head.version);
        let reply = match exchange.connection.remote {
            Remote::Visitor { address, scheme } => {
                exchange.answer_visitor(head, body, address, scheme).await
            }
            Remote::Peer => Box::pin(exchange.connection.answer_peer(head, body)).await,
        };
        exchange.set_waiting(false);
        Ok(reply.response.map(|body| {
            if !is_head {
                exchange.body = body;
            }
            exchange
        }))
    }

    async fn answer_peer(&self, head: Parts, body: Body) -> Reply {
        self.activity.head.lock().expect_one();
        let is_https = head.headers.get(X_FORWARDED_PROTO).is_some_and(|scheme| scheme == "https");
        let scheme = if is_https { Scheme::Https } else { Scheme::Http };
        let caller = Caller::Peer(Errand::read(&head.headers));
        let ask = Ask::new(&self.proxy.setup.load().hosts, head, scheme, caller);
        let mut reply = match ask {
            Ok(mut ask) => {
                if let Some(id) = peer::read_refresh(&ask.headers) {
                    ask.stage_for(id);
                }
                if let Some(moment) = peer::read_outdated(&ask.headers) {
                    self.proxy.outdate_before(ask.object, moment);
                }
                if let Some(mark) = peer::read_purge_mark(&ask.headers) {
                    self.proxy.catch_up(&mark, ask.object).await;
                }
                serve::answer(&self.proxy, &mut ask, body).await
            }
            Err(refusal) => refusal.into(),
        };
        if let Story::Refused(refusal) = reply.story {
            peer::write_refusal(refusal, reply.response.headers_mut());
        }
        reply
    }

    fn has_two_lengths(&self, head: &Parts) -> bool {
        head.version != Version::HTTP_2
            && self.activity.head.lock().take_has_length()
            && head.headers.contains_key(TRANSFER_ENCODING)
    }
}

impl Exchange {
    fn begin(connection: Arc<Connection>, version: Version) -> Self {
        let activity = &connection.activity;
        activity.requests.fetch_add(1, Relaxed);
        activity.open.fetch_add(1, Relaxed);
        activity.waiting.fetch_add(1, Relaxed);
        let (began, body) = (Instant::now(), Body::empty());
        Self {
            connection,
            began,
            version,
            site: None,
            entry: None,
            body,
            is_waiting: true,
            owed: Owed::Head,
        }
    }

    async fn answer_visitor(
        &mut self,
        head: Parts,
        body: Body,
        address: IpAddr,
        scheme: Scheme,
    ) -> Reply {
        let Connection { proxy, activity, .. } = &*self.connection;
        let setup = proxy.setup.load();
        let mut entry = setup.log.as_ref().map(|_| Box::new(Entry::begin(&head, address)));
        let ask = if self.connection.has_two_lengths(&head) {
            Err(Refusal::AmbiguousLength)
        } else {
            Ask::new(&setup.hosts, head, scheme, Caller::Visitor(address))
        };
        drop(setup);
        let mut reply = match ask {
            Ok(mut ask) => {
                let site = self.site.insert(ask.host.site.clone());
                // Counted on arrival: a drowning origin must not hide the crowd from its monitor.
                site.requests.fetch_add(1, Relaxed);
                *activity.watcher.lock() = site.watcher();
                let reply = serve::answer(proxy, &mut ask, body).await;
                if let Body::Memfd(sealed, _) = reply.response.body() {
                    *activity.sealed.lock() = Arc::downgrade(sealed);
                }
                let mut admitting = pin!(outflow::admit(proxy, &ask, address, reply));
                let reply = match poll_immediate(&mut admitting).await {
                    Some(reply) => reply,
                    None => {
                        let _queued = proxy.admission.queued.clone();
                        admitting.await
                    }
                };
                let is_served = site.metrics.count_response(&ask.url, &reply, self.began.elapsed());
                // A whole body cannot break off or keep its visitor waiting.
                let may_fail = is_served
                    && !matches!(reply.response.body(), Body::Whole(_) | Body::Memfd(..))
                    && !fields::is_endless(reply.response.headers());
                self.owed = if may_fail { Owed::Body } else { Owed::Nothing };
                reply
            }
            Err(refusal) => {
                proxy.strangers.inc();
                refusal.into()
            }
        };
        // Only the close can end such a body. Told the version, hyper promises no keep-alive.
        if self.version == Version::HTTP_10
            && !reply.response.headers().contains_key(CONTENT_LENGTH)
        {
            *reply.response.version_mut() = Version::HTTP_10;
        }
        let cache_status = reply.cache_status(&proxy.node);
        if let Some(entry) = &mut entry {
            entry.status = reply.response.status();
            entry.cache_status = String::from_utf8_lossy(cache_status.as_bytes()).into();
        }
        self.entry = entry;
        reply.response.headers_mut().append(CACHE_STATUS, cache_status);
        reply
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
        let owed = std::mem::replace(&mut self.owed, Owed::Nothing);
        if let Some(site) = self.site.as_ref().filter(|_| owed == Owed::Body) {
            site.metrics.count_cut_short();
        }
    }

    fn note_sent(&mut self, bytes: u64) {
        if let Some(site) = &self.site {
            site.metrics.sent_bytes.inc_by(bytes);
        }
        if let Some(entry) = &mut self.entry {
            entry.bytes += bytes;
        }
    }
}

impl Drop for Exchange {
    fn drop(&mut self) {
        if let Some(site) = self.site.as_ref().filter(|_| self.is_waiting)
            && self.owed != Owed::Nothing
            && self.began.elapsed() >= GIVING_UP
        {
            site.metrics.count_gave_up(self.owed == Owed::Body);
        }
        self.set_waiting(false);
        self.connection.activity.open.fetch_sub(1, Relaxed);
        if let Some(mut entry) = self.entry.take()
            && let Some(log) = &self.connection.proxy.setup.load().log
        {
            entry.duration = self.began.elapsed();
            log.write(*entry);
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
