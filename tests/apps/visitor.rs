//! A scripted visitor, who keeps one connection and the cookies that they are given.

use std::collections::BTreeMap;
use std::io::Read;
use std::net::TcpStream;
use std::sync::Arc;

use bytes::Bytes;
use floodway_http::tls::crypto_provider;
use http::header::{CONTENT_ENCODING, COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderName, Request};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::runtime::{Builder, Runtime};
use tokio_rustls::TlsConnector;

use crate::common::namespaces::Host;
use crate::common::pool::SITE;
use crate::common::wait::DEADLINE;
use crate::site::{ORIGIN_PORT, Scheme, Site};

const BROWSER_HEADERS: [(&str, &str); 5] = [
    ("host", SITE),
    ("user-agent", "Mozilla/5.0"),
    ("accept", "text/html,application/xhtml+xml,application/xml;q=0.9,*/*;q=0.8"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.9"),
];

pub(crate) struct Visitor {
    runtime: Runtime,
    connection: SendRequest<Empty<Bytes>>,
    headers: HeaderMap,
    pub(crate) cookies: BTreeMap<String, String>,
}

impl Visitor {
    pub(crate) fn at(site: &Site, node: &Host) -> Self {
        match site.scheme {
            Scheme::Http => Self::connect(site, node, 80, None),
            Scheme::Https => Self::connect(site, node, 443, Some(connector(site))),
        }
    }

    /// Asks the web server, and not the pool.
    pub(crate) fn at_origin(site: &Site) -> Self {
        let scheme = if site.scheme == Scheme::Https { "https" } else { "http" };
        Self::connect(site, &site.home, ORIGIN_PORT, None).header("x-forwarded-proto", scheme)
    }

    fn connect(site: &Site, host: &Host, port: u16, tls: Option<TlsConnector>) -> Self {
        let stream = site.visitors.block_on(async { TcpStream::connect((host.address, port)) });
        let stream = stream.unwrap();
        stream.set_nonblocking(true).unwrap();
        stream.set_nodelay(true).unwrap();
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let connection = within_deadline(&runtime, async {
            let stream = tokio::net::TcpStream::from_std(stream).unwrap();
            let Some(tls) = tls else { return handshake(stream).await };
            handshake(tls.connect(SITE.try_into().unwrap(), stream).await.unwrap()).await
        });
        let visitor =
            Self { runtime, connection, headers: HeaderMap::new(), cookies: BTreeMap::new() };
        BROWSER_HEADERS.iter().fold(visitor, |visitor, (name, value)| visitor.header(name, value))
    }

    pub(crate) fn header(mut self, name: &'static str, value: &str) -> Self {
        self.headers.insert(HeaderName::from_static(name), value.parse().unwrap());
        self
    }

    pub(crate) fn cookie(mut self, name: &str, value: &str) -> Self {
        self.cookies.insert(name.into(), value.into());
        self
    }

    pub(crate) fn get(&mut self, path: &str) -> Page {
        let mut request = Request::get(path).body(Empty::new()).unwrap();
        *request.headers_mut() = self.headers.clone();
        if !self.cookies.is_empty() {
            let pairs = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
            request.headers_mut().insert(COOKIE, Vec::from_iter(pairs).join("; ").parse().unwrap());
        }
        let page = within_deadline(&self.runtime, async {
            self.connection.ready().await.unwrap();
            let (head, body) = self.connection.send_request(request).await.unwrap().into_parts();
            let body = body.collect().await.unwrap().to_bytes();
            Page { status: head.status.as_u16(), headers: head.headers, body }
        });
        for field in page.headers.get_all(SET_COOKIE) {
            let pair = field.to_str().unwrap().split(';').next().unwrap();
            let (name, value) = pair.split_once('=').unwrap();
            self.cookies.insert(name.into(), value.into());
        }
        page
    }
}

fn within_deadline<F: Future>(runtime: &Runtime, work: F) -> F::Output {
    runtime.block_on(async { tokio::time::timeout(DEADLINE, work).await }).expect("no answer")
}

async fn handshake(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
) -> SendRequest<Empty<Bytes>> {
    let (sender, connection) = http1::handshake(TokioIo::new(stream)).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn connector(site: &Site) -> TlsConnector {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(site.visitors.path("site.crt")).unwrap()).unwrap();
    let builder = ClientConfig::builder_with_provider(crypto_provider());
    let builder = builder.with_safe_default_protocol_versions().unwrap();
    Arc::new(builder.with_root_certificates(roots).with_no_client_auth()).into()
}

pub(crate) struct Page {
    pub(crate) status: u16,
    pub(crate) headers: HeaderMap,
    /// As it was sent, which may be compressed.
    pub(crate) body: Bytes,
}

impl Page {
    pub(crate) fn coding(&self) -> &str {
        self.headers.get(CONTENT_ENCODING).map_or("identity", |coding| coding.to_str().unwrap())
    }

    pub(crate) fn text(&self) -> String {
        let (mut body, mut text) = (&self.body[..], String::new());
        let decoded = match self.coding() {
            "identity" => body.read_to_string(&mut text),
            "gzip" => flate2::read::GzDecoder::new(body).read_to_string(&mut text),
            "br" => brotli::Decompressor::new(body, 4096).read_to_string(&mut text),
            other => panic!("an unknown coding: {other}"),
        };
        decoded.unwrap();
        text
    }

    /// For the message of a failed check.
    pub(crate) fn head(&self) -> String {
        format!("{} {:?}", self.status, self.headers)
    }
}
