//! Connects to a site's own server.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Limited};
use rustix::net::sockopt;
use rustls::pki_types::ServerName;
use tokio::net::lookup_host;
use tokio_rustls::TlsConnector;

use super::Client;
use super::happy_eyeballs::HappyEyeballs;
use crate::body::Body;
use crate::net::Stream;
use crate::net::tcp::Tcp;
use crate::tls;
use crate::tls::Authorities;

/// For each of the origin's addresses.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);

/// What a connection has received is lost when it is closed early, as a fetch is that meets a part.
/// Left alone, Linux lets that grow to many megabytes. An origin that is [`NEAR`] needs only this
/// much to send at a gigabit a second.
const NEAR_RECEIVE_BUFFER: usize = 256 << 10;
const NEAR: Duration = Duration::from_millis(2);

/// The site's own web server.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    /// A host name, or an IP address without brackets.
    pub host: String,
    pub port: u16,
    /// `Some` if the origin speaks HTTPS. It holds the authorities to trust besides the system's.
    pub tls: Option<Authorities>,
}

impl Origin {
    /// Makes one request outside the cache, on a new connection, and drops the response's body.
    /// Over HTTPS the server must prove the name `host`.
    pub async fn call(&self, host: &str, request: Request<Bytes>) -> io::Result<StatusCode> {
        Ok(origin_client(self, host).send(request.map(Body::Whole)).await?.status())
    }

    /// Like [`Self::call`], but returns the whole response. Fails if the body exceeds `limit`
    /// bytes.
    pub async fn exchange(
        &self,
        host: &str,
        request: Request<Bytes>,
        limit: usize,
    ) -> io::Result<Response<Bytes>> {
        let (head, body) =
            origin_client(self, host).send(request.map(Body::Whole)).await?.into_parts();
        let body = Limited::new(body, limit).collect().await.map_err(io::Error::other)?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

/// Returns a client for `origin`. Over HTTPS it sends `host` in SNI and checks the certificate
/// against `host`, not against the origin's own name.
pub fn origin_client(origin: &Origin, host: &str) -> Arc<Client> {
    let connector = Arc::new(Connector {
        origin: origin.clone(),
        server_name: host.into(),
        tls_connector: origin.tls.as_ref().map(tls::connector),
        addresses: HappyEyeballs::new(CONNECT_TIMEOUT),
        is_near: AtomicBool::new(false),
    });
    Client::new(Box::new(move || connector.clone().connect().boxed()))
}

struct Connector {
    origin: Origin,
    server_name: String,
    tls_connector: Option<TlsConnector>,
    addresses: HappyEyeballs,
    /// Once set it stays, since a full link makes a near origin seem far.
    is_near: AtomicBool,
}

impl Connector {
    async fn connect(self: Arc<Self>) -> io::Result<Box<dyn Stream>> {
        let found = lookup_host((self.origin.host.as_str(), self.origin.port)).await?.collect();
        let stream = Tcp(self.addresses.connect(found).await?);
        let seems_near = stream.round_trip_time().is_some_and(|time| time <= NEAR);
        if self.is_near.fetch_or(seems_near, Relaxed) || seems_near {
            sockopt::set_socket_recv_buffer_size(&stream.0, NEAR_RECEIVE_BUFFER)?;
        }
        let Some(tls_connector) = &self.tls_connector else { return Ok(Box::new(stream)) };
        let name = ServerName::try_from(self.server_name.clone()).map_err(io::Error::other)?;
        Ok(Box::new(tls_connector.connect(name, stream).await?))
    }
}
