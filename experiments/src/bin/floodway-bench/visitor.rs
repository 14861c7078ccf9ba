//! An HTTP client that compares every byte with the origin's, which the load tools do not.

use std::cell::RefCell;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use futures_util::future::try_join_all;
use http::header::{CONTENT_LENGTH, HOST};
use http::{Request, Response, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::NamedGroup;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::environment::SITE;
use crate::origin::Object;
use crate::server::{Server, TIMEOUT};
use crate::tls;

pub(crate) const CONNECTIONS: u64 = 64;

/// What any browser sends, and so what a server has to parse.
pub(crate) const FIELDS: [(&str, &str); 4] = [
    ("User-Agent", "Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"),
    ("Accept", "*/*"),
    ("Accept-Language", "en-US,en;q=0.5"),
    ("Accept-Encoding", "gzip, deflate, br, zstd"),
];

pub(crate) fn with_usual_fields<'a>(
    own: &'a [(&'a str, &'a str)],
) -> impl Iterator<Item = (&'a str, &'a str)> {
    let usual = FIELDS.into_iter().filter(|(name, _)| own.iter().all(|(own, _)| own != name));
    usual.chain(own.iter().copied())
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Protocol {
    Plain,
    /// HTTP/1.1 over TLS.
    Tls,
    /// With this many requests at once on each connection.
    Http2(u32),
}

impl Protocol {
    pub(crate) fn alpn(self) -> &'static str {
        if matches!(self, Self::Http2(_)) { "h2" } else { "http/1.1" }
    }
}

/// One connection.
pub(crate) enum Visitor {
    Http1(http1::SendRequest<Empty<Bytes>>),
    Http2(http2::SendRequest<Empty<Bytes>>),
}

impl Visitor {
    pub(crate) async fn connect(server: &Server, protocol: Protocol) -> Result<Self> {
        let stream = TcpStream::connect(server.web_address(protocol)).await?;
        stream.set_nodelay(true)?;
        if protocol == Protocol::Plain {
            return Self::over(stream, protocol).await;
        }
        let tls = tls::connector(protocol.alpn(), NamedGroup::X25519, Arc::default())?;
        let handshake = tls.connect(SITE.try_into()?, stream);
        Self::over(timeout(TIMEOUT, handshake).await??, protocol).await
    }

    async fn over(
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        protocol: Protocol,
    ) -> Result<Self> {
        let stream = TokioIo::new(stream);
        if let Protocol::Http2(_) = protocol {
            let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(connection);
            Ok(Self::Http2(sender))
        } else {
            let (sender, connection) = http1::handshake(stream).await?;
            tokio::spawn(connection);
            Ok(Self::Http1(sender))
        }
    }

    pub(crate) async fn fetch(&mut self, object: Object) -> Result<()> {
        let fetched = async { timeout(TIMEOUT, self.exchange(object)).await? };
        fetched.await.with_context(|| format!("GET {}", object.path()))
    }

    /// `fields` take the place of the usual ones of the same name.
    pub(crate) async fn get(
        &mut self,
        path: &str,
        fields: &[(&str, &str)],
    ) -> Result<Response<Incoming>> {
        let get =
            with_usual_fields(fields).fold(Request::builder(), |get, it| get.header(it.0, it.1));
        Ok(match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(get.uri(path).header(HOST, SITE).body(Empty::new())?).await?
            }
            Self::Http2(sender) => {
                let get = get.uri(format!("https://{SITE}{path}"));
                sender.send_request(get.body(Empty::new())?).await?
            }
        })
    }

    async fn exchange(&mut self, object: Object) -> Result<()> {
        let response = self.get(&object.path(), &[]).await?;
        ensure!(response.status() == StatusCode::OK, "the status is {}", response.status());
        let length = response.headers().get(CONTENT_LENGTH);
        ensure!(length == Some(&object.bytes.into()), "the stated length is {length:?}");
        let body = response.collect().await?.to_bytes();
        ensure!(body == object.body(), "the body is not the origin's");
        Ok(())
    }
}

/// Fetches the objects over many connections at once, and returns how many reached the origin.
pub(crate) async fn fetch_all(
    server: &Server,
    protocol: Protocol,
    objects: impl IntoIterator<Item = Object>,
) -> Result<u64> {
    let (objects, before) = (RefCell::new(objects.into_iter()), server.origin.asked());
    let next = || objects.borrow_mut().next();
    try_join_all((0..CONNECTIONS).map(|_| async {
        let mut visitor = Visitor::connect(server, protocol).await?;
        while let Some(object) = next() {
            visitor.fetch(object).await?;
        }
        anyhow::Ok(())
    }))
    .await?;
    Ok(server.origin.asked() - before)
}
