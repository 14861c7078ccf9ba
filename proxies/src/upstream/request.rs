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
use futures_util::FutureExt;
use http::header::{CACHE_CONTROL, HOST, VIA};
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Body as _;
use tokio::time::{Instant, timeout};

use super::nodes::NodeClients;
use super::unstoppable::Unstoppable;
use super::upload::Upload;
use crate::message::node_fields::{self, FetchMode};
use crate::origin_limit::{OriginPermit, RequestClass};
use crate::site::{Host, Site};

/// A node that waits for the origin is given this much longer than the origin itself.
const RELAY_MARGIN: Duration = Duration::from_secs(5);

pub(crate) struct UpstreamRequest {
    host: Arc<Host>,
    request: Request<Body>,
    pub(super) class: RequestClass,
}

impl UpstreamRequest {
    pub(crate) fn new(
        host: &Arc<Host>,
        scheme: Scheme,
        mut request: Request<Body>,
        class: RequestClass,
    ) -> Self {
        let headers = request.headers_mut();
        headers.insert(HOST, host.field.clone());
        headers.insert(X_FORWARDED_PROTO, HeaderValue::from_static(scheme.as_str()));
        let via = headers.contains_key(VIA).then(|| {
            let hops = headers.get_all(VIA).iter().chain([&host.via]).map(HeaderValue::as_bytes);
            HeaderValue::from_bytes(&hops.collect::<Vec<_>>().join(&b", "[..])).ok()
        });
        headers.insert(VIA, via.flatten().unwrap_or_else(|| host.via.clone()));
        Self { host: host.clone(), request, class }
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
        mode.write(self.request.headers_mut());
        let client = clients.get(node).ok_or(Refusal::Unreachable)?;
        let limit = self.host.site.settings.origin_limit;
        let time_limit = limit.wait + limit.timeout + RELAY_MARGIN;
        self.exchange(client, node.as_str(), async { Ok(None) }, time_limit).await
    }

    /// Waits for a permit first, unless `queue` requests are waiting already.
    pub(super) async fn send_to_origin(mut self, queue: usize) -> Result<Response<Body>, Refusal> {
        node_fields::strip(self.request.headers_mut());
        let client = self.host.origin.clone().ok_or(Refusal::Unreachable)?;
        let (site, class) = (self.host.site.clone(), self.class);
        let limit = site.settings.origin_limit;
        let acquire_permit = async move {
            let permit = site.limiter.acquire(class, queue, limit.wait).await;
            let permit = permit.inspect_err(|_| site.log_full_queue())?;
            site.metrics.origin_requests.inc();
            Ok(Some(permit))
        };
        let mut response =
            self.exchange(client, "the origin", acquire_permit, limit.timeout).await?;
        node_fields::strip(response.headers_mut());
        Ok(response)
    }

    /// The permit is held, and `time_limit` runs, from the end of the request's body to the head of
    /// the response.
    async fn exchange(
        mut self,
        client: Arc<Client>,
        server: &str,
        acquire_permit: impl Future<Output = Result<Option<OriginPermit>, Refusal>> + Send + 'static,
        time_limit: Duration,
    ) -> Result<Response<Body>, Refusal> {
        let host = &self.host;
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
            Some(permit) => {
                let answer = timeout(time_limit, permit.hold(answer)).map(|answer| answer?);
                Unstoppable::new(report_origin_answer(host.site.clone(), answer)).await
            }
            None => timeout(time_limit, answer).map(|answer| answer?).await,
        };
        accept_answer(host, server, answer)
    }
}

/// Waits for the origin's answer, and reports it to the metrics and to the site's monitor.
async fn report_origin_answer(
    site: Arc<Site>,
    answer: impl Future<Output = io::Result<Response<Body>>>,
) -> io::Result<Response<Body>> {
    let asked = Instant::now();
    let answer = answer.await;
    let (status, after) = (answer.as_ref().ok().map(Response::status), asked.elapsed());
    site.metrics.count_origin_answer(status, after);
    if let Some(monitor) = site.monitor() {
        monitor.origin_answered(status, after);
    }
    answer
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
    *response.version_mut() = http::Version::default();
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        fields::strip_hop_by_hop(response.headers_mut());
        fields::normalize_content_length(response.headers_mut());
        alt_svc::strip_own(response.headers_mut(), host.site.names().map(|name| name.as_str()));
    }
    Ok(response)
}
