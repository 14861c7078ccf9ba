//! Sends a request to one address, as a browser does: over HTTP/1.1 on a connection of its own, or
//! over HTTP/2 on the one that all its requests for that host share.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::error::Error;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use bytes::Bytes;
use floodway_http::tls::crypto_provider;
use h2::Reason;
use http::header::HOST;
use http::uri::Scheme;
use http::{Request, Response, Version};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::common::wait::DEADLINE;
use crate::results::Event;
use crate::world::World;

/// How often a request is sent that the server says it has not processed.
const ATTEMPTS: usize = 5;

type Http2Sender = http2::SendRequest<Empty<Bytes>>;

/// How long a server has to accept, and to send the whole response.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    connect: Duration,
    response: Duration,
}

impl Timeouts {
    /// Soon tries the next address, since a node may be frozen or unplugged.
    pub(crate) const SHORT: Self =
        Self { connect: Duration::from_secs(1), response: Duration::from_secs(6) };
    /// For when no node is, so that a slow machine cannot fail the test.
    pub(crate) const LONG: Self = Self { connect: DEADLINE, response: DEADLINE };
}

/// Its connections end with the runtime that opened them.
pub(crate) struct Client<'a> {
    pub(crate) world: &'a World,
    timeouts: Timeouts,
    tls: ClientConfig,
    shared: RefCell<BTreeMap<(Ipv4Addr, String), Http2Sender>>,
}

impl<'a> Client<'a> {
    pub(crate) fn new(world: &'a World, timeouts: Timeouts) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(world.visitors.path("site.crt")).unwrap()).unwrap();
        let builder = ClientConfig::builder_with_provider(crypto_provider());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let tls = builder.with_root_certificates(roots).with_no_client_auth();
        Self { world, timeouts, tls, shared: RefCell::default() }
    }

    /// The request's URL and version choose the protocol.
    pub(crate) async fn fetch(
        &self,
        address: Ipv4Addr,
        request: Request<Empty<Bytes>>,
    ) -> Result<Response<Bytes>> {
        let host = request.uri().host().unwrap().to_owned();
        let exchange = async {
            let response = match (request.version(), request.uri().scheme()) {
                (Version::HTTP_2, _) => self.send_http2(address, &host, request).await?,
                (_, scheme) if scheme == Some(&Scheme::HTTPS) => {
                    send_http1(self.connect_tls(address, &host, b"http/1.1").await?, request)
                        .await?
                }
                _ => send_http1(self.connect(address, 80).await?, request).await?,
            };
            let (head, body) = response.into_parts();
            let body = body.collect().await.inspect_err(|_| self.world.note(Event::BrokenOff))?;
            Ok(Response::from_parts(head, body.to_bytes()))
        };
        let response = timeout(self.timeouts.response, exchange).await;
        response.inspect_err(|_| drop(self.shared.borrow_mut().remove(&(address, host))))?
    }

    /// Repeats a request only if it is known not to have been processed (RFC 9113 §8.7).
    async fn send_http2(
        &self,
        address: Ipv4Addr,
        host: &str,
        request: Request<Empty<Bytes>>,
    ) -> Result<Response<Incoming>> {
        let key = (address, host.to_owned());
        for _ in 0..ATTEMPTS {
            let open = self.shared.borrow().get(&key).filter(|it| !it.is_closed()).cloned();
            let mut sender = match open {
                Some(sender) => sender,
                None => self.connect_http2(address, host).await?,
            };
            self.shared.borrow_mut().insert(key.clone(), sender.clone());
            let mut failure = match sender.try_send_request(request.clone()).await {
                Ok(response) => return Ok(response),
                Err(failure) => failure,
            };
            self.shared.borrow_mut().remove(&key);
            if failure.take_message().is_none() && !is_unprocessed(failure.error()) {
                return Err(failure.into_error().into());
            }
        }
        bail!("{ATTEMPTS} connections in a row took no request")
    }

    async fn connect_http2(&self, address: Ipv4Addr, host: &str) -> Result<Http2Sender> {
        let stream = TokioIo::new(self.connect_tls(address, host, b"h2").await?);
        let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
        tokio::spawn(connection);
        Ok(sender)
    }

    async fn connect_tls(
        &self,
        address: Ipv4Addr,
        host: &str,
        protocol: &[u8],
    ) -> Result<TlsStream<TcpStream>> {
        let mut config = self.tls.clone();
        config.alpn_protocols = vec![protocol.into()];
        let (name, stream) = (host.to_owned().try_into()?, self.connect(address, 443).await?);
        let stream = TlsConnector::from(Arc::new(config)).connect(name, stream).await?;
        ensure!(stream.get_ref().1.alpn_protocol() == Some(protocol), "another protocol");
        Ok(stream)
    }

    async fn connect(&self, address: Ipv4Addr, port: u16) -> Result<TcpStream> {
        let stream = timeout(self.timeouts.connect, TcpStream::connect((address, port))).await??;
        stream.set_nodelay(true)?;
        Ok(stream)
    }
}

async fn send_http1(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    mut request: Request<Empty<Bytes>>,
) -> Result<Response<Incoming>> {
    let url = request.uri().clone();
    request.headers_mut().insert(HOST, url.host().unwrap().parse()?);
    *request.uri_mut() = url.path().parse()?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    Ok(sender.send_request(request).await?)
}

fn is_unprocessed(error: &hyper::Error) -> bool {
    let Some(error) = error.source().and_then(|it| it.downcast_ref::<h2::Error>()) else {
        return false;
    };
    error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM))
}
