//! Takes a request towards the origin: through the shield if there is one, and within the limit.

mod gate;
mod unstoppable;
mod upload;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
pub(crate) use floodway_http::client::Client;
use floodway_http::policy::fields::X_FORWARDED_PROTO;
use floodway_http::policy::url::Scheme;
use floodway_http::policy::{alt_svc, fields};
use floodway_http::refusal::Refusal;
use floodway_overlay::{NodeId, Sharers};
use futures_util::FutureExt;
use http::header::{CACHE_CONTROL, HOST, VIA};
use http::{HeaderValue, Request, Response, StatusCode};
use hyper::body::Body as _;
use tokio::time::{Instant, timeout};

pub(crate) use self::gate::Place;
pub(crate) use self::gate::{Class, Gate};
use self::unstoppable::Unstoppable;
use self::upload::Upload;
use crate::peer::{self, Errand};
use crate::proxy::Proxy;
use crate::site::{Host, Site};

/// Added to what the origin is allowed, when waiting for a node that waits for the origin.
const RELAY_MARGIN: Duration = Duration::from_secs(5);

/// A request on its way up.
pub(crate) struct Outbound {
    host: Arc<Host>,
    request: Request<Body>,
    class: Class,
}

/// Who is next on the way to the origin.
pub(crate) enum Upstream {
    /// With this node's part of the queue.
    Origin {
        queue: usize,
    },
    Shield(NodeId),
    /// The proxy whose places at the origin this one uses.
    Gateway(NodeId),
}

impl Outbound {
    pub(crate) fn new(
        host: &Arc<Host>,
        scheme: Scheme,
        mut request: Request<Body>,
        class: Class,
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

    /// Lets a peer answer with a copy that could only cover for a failing origin.
    pub(crate) fn taking_stale(mut self) -> Self {
        self.request.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("max-stale"));
        self
    }

    pub(crate) async fn send(self, proxy: &Proxy, to: Upstream) -> Result<Response<Body>, Refusal> {
        let errand = if self.class == Class::Fill { Errand::Fill } else { Errand::Pass };
        match to {
            Upstream::Origin { queue } => self.send_to_origin(queue).await,
            // A shield may fall silent under the crowd, and there is no other to wait for.
            Upstream::Shield(node) => {
                peer::open(Box::pin(self.send_to_peer(proxy, &node, errand)).await?)
            }
            Upstream::Gateway(node) => tokio::select! {
                response = Box::pin(self.send_to_peer(proxy, &node, errand)) => peer::open(response?),
                () = proxy.pool.silent(&node) => Err(Refusal::Unreachable),
            },
        }
    }

    /// Fails only if the peer does not answer. What it answers is for [`peer::open`] to read.
    pub(crate) async fn send_to_peer(
        mut self,
        proxy: &Proxy,
        node: &NodeId,
        errand: Errand,
    ) -> Result<Response<Body>, Refusal> {
        errand.write(self.request.headers_mut());
        let client = proxy.setup.load().peers.get(node).ok_or(Refusal::Unreachable)?.clone();
        let limit = self.host.site.settings.origin_limit;
        let patience = limit.wait + limit.timeout + RELAY_MARGIN;
        self.exchange(client, node.as_str(), async { Ok(None) }, patience).await
    }

    async fn send_to_origin(mut self, queue: usize) -> Result<Response<Body>, Refusal> {
        peer::strip(self.request.headers_mut());
        let client = self.host.origin.clone().ok_or(Refusal::Unreachable)?;
        let (site, class) = (self.host.site.clone(), self.class);
        let limit = site.settings.origin_limit;
        let admission = async move {
            let place = site.gate.enter(class, queue, limit.wait).await;
            let place = place.inspect_err(|_| site.complain_of_overflow())?;
            site.metrics.origin_requests.inc();
            Ok(Some(place))
        };
        let mut response = self.exchange(client, "the origin", admission, limit.timeout).await?;
        peer::strip(response.headers_mut());
        Ok(response)
    }

    /// A request holds its place, and `patience` runs, from the end of its body to the head of
    /// its response.
    async fn exchange(
        mut self,
        client: Arc<Client>,
        whom: &str,
        admission: impl Future<Output = Result<Option<Place>, Refusal>> + Send + 'static,
        patience: Duration,
    ) -> Result<Response<Body>, Refusal> {
        let host = &self.host;
        let upload = if self.request.body().is_end_stream() {
            *self.request.body_mut() = Body::empty();
            None
        } else {
            Box::pin(Upload::begin(&mut self.request)).await?
        };
        let mut answer = client.send(self.request).boxed();
        let place = match upload {
            None => admission.await?,
            Some(upload) => tokio::select! {
                biased;
                Ok(relayed) = upload.relay(admission) => match relayed {
                    // The server stopped reading, and may be saying why.
                    Err(Refusal::Unreachable) => None,
                    relayed => relayed?,
                },
                early = &mut answer => return received(host, whom, early),
            },
        };
        let answer = match place {
            // A visitor who leaves does not stop the origin's work, so the place must outlive them.
            Some(place) => {
                let answer = timeout(patience, place.hold(answer)).map(|answer| answer?);
                Unstoppable::new(at_the_origin(host.site.clone(), answer)).await
            }
            None => timeout(patience, answer).map(|answer| answer?).await,
        };
        received(host, whom, answer)
    }
}

/// Waits for the origin's answer, and tells the site's monitor how that went.
async fn at_the_origin(
    site: Arc<Site>,
    answer: impl Future<Output = io::Result<Response<Body>>>,
) -> io::Result<Response<Body>> {
    let asked = Instant::now();
    let answer = answer.await;
    let (status, after) = (answer.as_ref().ok().map(Response::status), asked.elapsed());
    site.metrics.count_origin_answer(status, after);
    if let Some(watcher) = site.watcher() {
        watcher.origin_answered(status, after);
    }
    answer
}

fn received(
    host: &Host,
    whom: &str,
    answer: io::Result<Response<Body>>,
) -> Result<Response<Body>, Refusal> {
    let mut response = answer.map_err(|error| {
        host.site.complain(format_args!("no answer from {whom}"), &error);
        if error.kind() == io::ErrorKind::TimedOut {
            Refusal::TimedOut
        } else {
            Refusal::Unreachable
        }
    })?;
    *response.version_mut() = http::Version::default();
    if response.status() != StatusCode::SWITCHING_PROTOCOLS {
        fields::strip_hop_by_hop(response.headers_mut());
        fields::mend_content_length(response.headers_mut());
        alt_svc::strip_own(response.headers_mut(), host.site.names().map(|name| name.as_str()));
    }
    Ok(response)
}

impl Upstream {
    /// A shield has the whole limit. Without one the live proxies split it, and if there are more
    /// of them than places, those without go through the others.
    pub(crate) fn of(proxy: &Proxy, site: &Site) -> Self {
        let limit = site.settings.origin_limit;
        match &site.settings.shield {
            Some(shield) if *shield == proxy.node => Self::Origin { queue: limit.queue },
            Some(shield) => Self::Shield(shield.clone()),
            None => {
                let proxies = proxy.pool.proxies();
                let sharers = Sharers::new(&proxies, limit.in_flight);
                match sharers.gateway(&proxy.node) {
                    Some(gateway) => Self::Gateway(gateway.clone()),
                    None => Self::Origin { queue: sharers.part(limit.queue, &proxy.node) },
                }
            }
        }
    }
}
