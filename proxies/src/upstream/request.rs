//! One request to the origin or to another node, up to the head of its response.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::client::Client;
use floodway_http::policy::fields::X_FORWARDED_PROTO;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{alt_svc, fields};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use floodway_overlay::scheduler::{OriginResult, Priority, QueueLimit, Rank};
use futures_util::FutureExt;
use http::header::{CACHE_CONTROL, HOST, RETRY_AFTER, VIA};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use hyper::body::Body as _;
use tokio::time::{Instant, sleep, timeout};

use super::nodes::NodeClients;
use super::read_ahead::hold_until_finished;
use super::unstoppable::Unstoppable;
use super::upload::Upload;
use crate::message::node_fields::{self, FetchMode};
use crate::origin_limit::{BackoffKey, OriginPermit, Urgency};
use crate::pages;
use crate::site::{Host, Site};

/// A node that waits for the origin is given this much longer than the origin itself.
const RELAY_MARGIN: Duration = Duration::from_secs(5);
/// Most fills end within this time, and then the other node need not hear of their new waiters.
const PROMOTION_PAUSE: Duration = Duration::from_millis(250);

/// How long the origin took to begin a response. Only a response that this node got from the origin
/// itself has this among its extensions.
#[derive(Clone, Copy)]
pub(crate) struct OriginTime(pub Duration);

pub(crate) struct UpstreamRequest {
    host: Arc<Host>,
    request: Request<Body>,
    urgency: Urgency,
}

impl UpstreamRequest {
    pub(crate) fn new(
        host: &Arc<Host>,
        scheme: Scheme,
        mut request: Request<Body>,
        urgency: Urgency,
    ) -> Self {
        let headers = request.headers_mut();
        headers.insert(HOST, host.field.clone());
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(scheme.as_str()));
        let via = headers.contains_key(VIA).then(|| {
            let hops = headers.get_all(VIA).iter().chain([&host.via]).map(HeaderValue::as_bytes);
            HeaderValue::from_bytes(&hops.collect::<Vec<_>>().join(&b", "[..])).ok()
        });
        headers.insert(VIA, via.flatten().unwrap_or_else(|| host.via.clone()));
        Self { host: host.clone(), request, urgency }
    }

    /// Lets another node answer with a stale copy that it would send only if the origin failed.
    pub(crate) fn accepting_stale(mut self) -> Self {
        self.request.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-stale"));
        self
    }

    pub(super) async fn send_to_node(
        mut self,
        clients: &NodeClients,
        node: &NodeId,
        mode: FetchMode,
    ) -> Result<Response<Body>, Refusal> {
        let priority = self.urgency.priority().ok_or(Refusal::Busy)?;
        mode.write(self.request.headers_mut());
        node_fields::write_priority(self.request.headers_mut(), priority);
        let client = clients.get(node).ok_or(Refusal::Unreachable)?;
        let limit = self.host.site.settings.origin_limit;
        let time_limit = limit.wait + limit.timeout + RELAY_MARGIN;
        let interest = self.pass_interest_on(client.clone(), priority);
        tokio::select! {
            biased;
            answer = self.exchange(client, node.as_str(), async { Ok(None) }, time_limit) => answer,
            () = interest => Err(Refusal::Busy),
        }
    }

    /// Tells the other node when a fill has become more urgent. Ends if nobody wants the fill any
    /// more while the origin is short of time, so that the other node drops it too.
    fn pass_interest_on(
        &self,
        client: Arc<Client>,
        mut told: Priority,
    ) -> impl Future<Output = ()> + use<> {
        let (mut urgency, host) = (self.urgency.clone(), self.host.clone());
        let (uri, scheme) =
            (self.request.uri().clone(), self.request.headers()[X_FORWARDED_PROTO].clone());
        async move {
            loop {
                urgency.changed_from(told).await;
                if urgency.priority().is_none() && host.site.limiter.is_saturated() {
                    return;
                }
                sleep(PROMOTION_PAUSE).await;
                let Some(priority) = urgency.priority().filter(|&priority| priority != told) else {
                    continue;
                };
                told = priority;
                // A request for a copy alone begins no fill, but it promotes any that is under way.
                let mut notice = Request::new(Body::empty());
                (*notice.method_mut(), *notice.uri_mut()) = (Method::HEAD, uri.clone());
                let headers = notice.headers_mut();
                headers.extend([(HOST, host.field.clone()), (X_FORWARDED_PROTO, scheme.clone())]);
                FetchMode::CopyOnly.write(headers);
                node_fields::write_priority(headers, priority);
                let _ = timeout(RELAY_MARGIN, client.clone().send(notice)).await;
            }
        }
    }

    /// Waits for a permit first, unless `queue` requests are waiting already.
    pub(super) async fn send_to_origin(mut self, queue: usize) -> Result<Response<Body>, Refusal> {
        node_fields::strip(self.request.headers_mut());
        let client = self.host.origin.clone().ok_or(Refusal::Unreachable)?;
        let (site, urgency) = (self.host.site.clone(), self.urgency.clone());
        let priority = urgency.priority().ok_or(Refusal::Busy)?;
        let key = site.limiter.backoff.key(&self.request, priority);
        if priority != Priority::Staff
            && let Some((status, pause)) = site.limiter.backoff.check(key)
        {
            return self.held_back(status, pause);
        }
        let limit = site.settings.origin_limit;
        let acquire_permit = async move {
            let queue = QueueLimit { length: queue, wait: limit.wait };
            let permit = site.limiter.acquire(urgency.clone(), queue).await;
            if matches!(permit, Err(Refusal::Busy)) && urgency.priority().is_some() {
                site.log_full_queue();
            }
            let permit = permit?;
            // A pause may have begun while this request was in the queue.
            if priority != Priority::Staff && !site.limiter.backoff.begin(key) {
                return Err(Refusal::Busy);
            }
            site.metrics.origin_requests.inc();
            Ok(Some((permit, key)))
        };
        let mut response =
            self.exchange(client, "the origin", acquire_permit, limit.timeout).await?;
        node_fields::strip(response.headers_mut());
        Ok(response)
    }

    /// The permit is taken, and `time_limit` begins, at the end of the request's body.
    async fn exchange(
        mut self,
        client: Arc<Client>,
        server: &str,
        acquire_permit: impl Future<Output = Result<Option<(OriginPermit, BackoffKey)>, Refusal>>
        + Send
        + 'static,
        time_limit: Duration,
    ) -> Result<Response<Body>, Refusal> {
        let host = &self.host;
        let is_urgent = self.urgency.priority().is_some_and(|it| it.rank() <= Rank::Popular);
        let quota = host.site.upstream_quota.take();
        if quota.is_none() && !is_urgent {
            return Err(Refusal::Overloaded);
        }
        let upload = if self.request.body().is_end_stream() {
            *self.request.body_mut() = Body::empty();
            None
        } else {
            Box::pin(Upload::begin(&mut self.request)).await?
        };
        let mut answer = client.send(self.request).boxed();
        let permit = match upload {
            None => acquire_permit.await?,
            Some(upload) => tokio::select! {
                biased;
                Ok(relayed) = upload.relay(acquire_permit) => match relayed {
                    // The server stopped reading, and may be saying why.
                    Err(Refusal::Unreachable) => None,
                    relayed => relayed?,
                },
                early = &mut answer => return accept_answer(host, server, early),
            },
        };
        let answer = match permit {
            // A visitor who leaves does not stop the origin's work, so the permit must outlive them.
            Some((permit, key)) => {
                Unstoppable::new(await_origin(host.site.clone(), permit, key, answer)).await
            }
            None => timeout(time_limit, answer).map(|answer| answer?).await,
        };
        accept_answer(host, server, answer)
    }

    /// A 429 is passed on as a response and not as a refusal, which an older node would not know.
    fn held_back(&self, status: StatusCode, pause: Duration) -> Result<Response<Body>, Refusal> {
        if status != StatusCode::TOO_MANY_REQUESTS {
            return Err(Refusal::Busy);
        }
        let (refusal, request) = (Refusal::TooManyRequests, &self.request);
        let (mut response, pages) = (refusal.response(), &self.host.site.settings.pages);
        response.headers_mut().insert(RETRY_AFTER, (pause.as_secs() + 1).into());
        pages::error::present(
            refusal,
            pages,
            request.method(),
            request.uri().path(),
            request.headers(),
            &mut response,
        );
        Ok(response)
    }
}

/// Waits for the origin's answer, and reports it to all that watch the origin.
async fn await_origin(
    site: Arc<Site>,
    mut permit: OriginPermit,
    key: BackoffKey,
    answer: impl Future<Output = io::Result<Response<Body>>>,
) -> io::Result<Response<Body>> {
    let (asked, time_limit) = (Instant::now(), site.settings.origin_limit.timeout);
    permit.result = OriginResult::Failure;
    let answer = timeout(time_limit, permit.hold(answer)).await.map_err(io::Error::from);
    let answer = answer.and_then(|(answer, permit)| Ok((answer?, permit)));
    let (status, after) = (answer.as_ref().ok().map(|(it, _)| it.status()), asked.elapsed());
    site.metrics.count_origin_answer(status, after);
    if let Some(monitor) = site.monitor() {
        monitor.origin_answered(status, after);
    }
    let (mut response, mut permit) = answer?;
    response.extensions_mut().insert(OriginTime(after));
    site.limiter.backoff.note(key, asked, response.status(), response.headers());
    permit.result = match response.status().as_u16() {
        // 429 may be about one visitor, and 501 and 505 are about the request.
        429 | 501 | 505 => OriginResult::Unknown,
        500.. => OriginResult::Failure,
        _ => OriginResult::Success,
    };
    Ok(hold_until_finished(response, permit, time_limit.saturating_sub(after)))
}

/// Logs an error and turns it into a refusal. Removes from a response what is only for this hop.
fn accept_answer(
    host: &Host,
    server: &str,
    answer: io::Result<Response<Body>>,
) -> Result<Response<Body>, Refusal> {
    let mut response = answer.map_err(|error| {
        host.site.log_upstream_error(format_args!("no answer from {server}"), &error);
        if error.kind() == io::ErrorKind::TimedOut {
            Refusal::TimedOut
        } else {
            Refusal::Unreachable
        }
    })?;
    host.site.issued_cookies.note(response.headers());
    *response.version_mut() = http::Version::default();
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        fields::strip_hop_by_hop(response.headers_mut());
        fields::normalize_content_length(response.headers_mut());
        alt_svc::strip_own(response.headers_mut(), host.site.names().map(|name| name.as_str()));
    }
    Ok(response)
}
