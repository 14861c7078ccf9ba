//! An HTTP/1.1 client for one server, which keeps its connections and uses them again.
//!
//! - [`origin`]: makes such a client for a site's own server.
//! - [`happy_eyeballs`]: connects to a server that has several addresses.

pub mod happy_eyeballs;
pub mod origin;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::AUTHORIZATION;
use http::{HeaderMap, Request, Response};
use hyper::client::conn::http1::{Builder, SendRequest};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::body::Body;
use crate::descriptors::{self, quotas};
use crate::net::Stream;
use crate::net::yield_before_write::YieldBeforeWrite;
use crate::policy::fields;

const MAX_IDLE_CONNECTIONS: usize = 64;
const MAX_IDLE: Duration = Duration::from_secs(30);
/// A request that cannot be repeated avoids connections that the server may be about to close.
const MAX_IDLE_UNREPEATABLE: Duration = Duration::from_secs(1);
/// This is also the size of a read. A few reads wait in memory for each slow visitor of an uncached
/// body.
const MAX_RESPONSE_HEAD: usize = 64 << 10;
const MAX_RESPONSE_FIELDS: usize = 256;

type Dial = Box<dyn Fn() -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync>;

pub struct Client {
    dial: Dial,
    /// Each connection with the time at which it became idle, the newest last.
    idle: Mutex<VecDeque<(SendRequest<Body>, Instant)>>,
}

impl Client {
    pub fn new(dial: Dial) -> Arc<Self> {
        Arc::new(Self { dial, idle: Mutex::default() })
    }

    /// A server may close a kept connection just as a request is sent. A safe request is then sent
    /// again on a new connection. Any other request is not, since the server may have acted on it
    /// (RFC 9112 §9.3.1).
    pub async fn send(self: Arc<Self>, mut request: Request<Body>) -> io::Result<Response<Body>> {
        if authenticates_the_connection(request.headers()) {
            let response = Box::pin(self.connect()).await?.send_request(request).await;
            return Ok(response.map_err(io::Error::other)?.map(Body::Incoming));
        }
        let spare = clone_if_repeatable(&request);
        let max_idle = if spare.is_some() { MAX_IDLE } else { MAX_IDLE_UNREPEATABLE };
        if let Some(mut kept) = self.take_idle(max_idle) {
            match kept.try_send_request(request).await {
                Ok(response) => return Ok(self.keep(kept, response)),
                Err(mut failed) => {
                    let spare = spare.filter(|_| !failed.error().is_parse());
                    let again = failed.take_message().or(spare);
                    request = again.ok_or_else(|| io::Error::other(failed.into_error()))?;
                }
            }
        }
        let mut connection = Box::pin(self.connect()).await?;
        let response = connection.send_request(request).await.map_err(io::Error::other)?;
        Ok(self.keep(connection, response))
    }

    async fn connect(&self) -> io::Result<SendRequest<Body>> {
        let descriptor = descriptors::take_outbound()?;
        let stream = TokioIo::new(YieldBeforeWrite::new((self.dial)().await?));
        let (sender, connection) = Builder::new()
            .title_case_headers(true)
            // RFC 9112 §5.1 and §5.2 tell a proxy to repair these two faults in a response.
            .allow_spaces_after_header_name_in_responses(true)
            .allow_obsolete_multiline_headers_in_responses(true)
            .max_buf_size(MAX_RESPONSE_HEAD)
            .max_headers(MAX_RESPONSE_FIELDS)
            .handshake(stream)
            .await
            .map_err(io::Error::other)?;
        tokio::spawn(connection.with_upgrades().map(|_| drop(descriptor)));
        Ok(sender)
    }

    fn take_idle(&self, max_idle: Duration) -> Option<SendRequest<Body>> {
        let (mut idle, now) = (self.idle.lock(), Instant::now());
        while idle.pop_front_if(|(_, since)| now - *since >= MAX_IDLE).is_some() {}
        std::iter::from_fn(|| idle.pop_back_if(|(_, since)| now - *since < max_idle))
            .find_map(|(connection, _)| (!connection.is_closed()).then_some(connection))
    }

    /// Keeps the connection for reuse once the response's body has been read. A short body has been
    /// read already.
    fn keep(
        self: Arc<Self>,
        mut connection: SendRequest<Body>,
        response: Response<hyper::body::Incoming>,
    ) -> Response<Body> {
        if connection.is_ready() {
            self.put_idle(connection);
        } else {
            tokio::spawn(async move {
                if connection.ready().await.is_ok() {
                    self.put_idle(connection);
                }
            });
        }
        response.map(Body::Incoming)
    }

    fn put_idle(&self, connection: SendRequest<Body>) {
        // Idle connections to one server must leave descriptors for other servers.
        let outbound = &quotas().outbound;
        if outbound.used() > outbound.limit / 2 {
            return;
        }
        let mut idle = self.idle.lock();
        if idle.len() == MAX_IDLE_CONNECTIONS {
            idle.pop_front();
        }
        idle.push_back((connection, Instant::now()));
    }
}

/// After NTLM or Negotiate (RFC 4559 §6), a server may treat every later request on the connection
/// as the same user's. So that connection must not be used again.
fn authenticates_the_connection(request: &HeaderMap) -> bool {
    request.get_all(AUTHORIZATION).iter().any(|credentials| {
        let scheme = fields::cut(credentials.as_bytes(), b' ').0;
        scheme.eq_ignore_ascii_case(b"ntlm") || scheme.eq_ignore_ascii_case(b"negotiate")
    })
}

fn clone_if_repeatable(request: &Request<Body>) -> Option<Request<Body>> {
    let Body::Whole(bytes) = request.body() else { return None };
    request.method().is_safe().then(|| {
        let mut spare = Request::new(Body::Whole(bytes.clone()));
        *spare.method_mut() = request.method().clone();
        *spare.uri_mut() = request.uri().clone();
        *spare.headers_mut() = request.headers().clone();
        spare
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::fixtures::head;

    #[test]
    fn only_ntlm_and_negotiate_authenticate_a_connection() {
        for (value, claims) in [("NTLM abc", true), ("negotiate abc", true), ("Basic ntlm", false)]
        {
            let request = head(&format!("Authorization: {value}"));
            assert_eq!(authenticates_the_connection(&request), claims, "{value}");
        }
    }
}
