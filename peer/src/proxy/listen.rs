//! Accepts visitors' connections, and tunnels those that send CONNECT.

use std::convert::Infallible;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::descriptors::quotas;
use floodway_http::max_forwards::count_hop;
use http::header::VIA;
use http::{Method, Request, Response, StatusCode};
use hyper::body::{Body as _, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use rustix::net::sockopt::set_socket_linger;
use tokio::io::copy_bidirectional;
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::sleep;

use super::request::{RequestContext, VIA_VALUE};
use super::upstream::{Destination, text_response};
use super::{Peer, pipeline};

/// Connections at once, tunnels included. More wait in the kernel's queue.
const MAX_VISITORS: usize = 1024;
const MAX_HEAD: usize = 64 << 10;
/// For a request's head, and so also for an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const NOT_FOR_A_PROXY: &str = "This is a Floodway peer. Set it as your HTTP proxy: it takes whole http:// URLs, and CONNECT for the rest.";

/// One connection.
#[derive(Clone)]
struct Visitor {
    peer: Arc<Peer>,
    is_remote: bool,
    permit: Arc<OwnedSemaphorePermit>,
}

impl Peer {
    /// Serves visitors for as long as the future lives.
    pub async fn serve(self: Arc<Self>, listener: TcpListener) {
        let permits = Arc::new(Semaphore::new(MAX_VISITORS.min(quotas().outbound.limit * 3 / 4)));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((stream, from)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let _ = stream.set_nodelay(true);
            let Ok(socket) = stream.as_fd().try_clone_to_owned() else { continue };
            let is_own = from.ip().to_canonical().is_loopback()
                || stream.local_addr().is_ok_and(|it| it.ip() == from.ip());
            let visitor = Visitor { peer: self.clone(), is_remote: !is_own, permit: permit.into() };
            let service = service_fn(move |request| visitor.clone().answer(request));
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
            let connection =
                http.title_case_headers(true).serve_connection(TokioIo::new(stream), service);
            tokio::spawn(async move {
                // A body that is delimited by the end of the connection would look complete. So a
                // broken body ends with a reset.
                if connection.with_upgrades().await.is_err_and(|error| error.is_user()) {
                    let _ = set_socket_linger(&socket, Some(Duration::ZERO));
                }
            });
        }
    }
}

impl Visitor {
    async fn answer(self, request: Request<Incoming>) -> Result<Response<Body>, Infallible> {
        if request.method() == Method::CONNECT {
            return Ok(self.tunnel(request).await);
        }
        let (mut head, body) = request.into_parts();
        if let Err(refusal) = count_hop(&head.method, &mut head.headers) {
            return Ok(refusal.response());
        }
        let Some(context) = RequestContext::of(&self.peer, head, self.is_remote) else {
            return Ok(text_response(StatusCode::BAD_REQUEST, NOT_FOR_A_PROXY.into()));
        };
        let body = (!body.is_end_stream()).then_some(Body::Incoming(body));
        let mut response = pipeline::answer(&self.peer, &context, body).await;
        response.headers_mut().append(VIA, VIA_VALUE);
        Ok(response)
    }

    /// The bytes pass through unchanged, and are not cached.
    async fn tunnel(self, request: Request<Incoming>) -> Response<Body> {
        let Some(to) =
            request.uri().authority().and_then(|it| Destination::of(it, None, self.is_remote))
        else {
            return text_response(
                StatusCode::BAD_REQUEST,
                "CONNECT takes a host and a port.".into(),
            );
        };
        let mut site = match to.connect().await {
            Ok(site) => site,
            Err(error) => return to.unreachable(&error),
        };
        tokio::spawn(async move {
            let _permit = self.permit;
            if let Ok(visitor) = hyper::upgrade::on(request).await {
                let _ = copy_bidirectional(&mut TokioIo::new(visitor), &mut site).await;
            }
        });
        Response::new(Body::empty())
    }
}
