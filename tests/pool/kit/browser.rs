//! A visitor who speaks HTTP/2, with all its requests on one connection.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::client::conn::http2::{self, SendRequest};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::runtime::Runtime;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::message::Head;
use super::node::Node;
use super::{Authority, HTTPS_PORT, Response, tls};
use crate::common::wait::DEADLINE;

pub(crate) struct Browser {
    host: String,
    connection: SendRequest<Full<Bytes>>,
    runtime: Runtime,
}

impl Browser {
    /// Panics unless the node proves to be `host`, and agrees to HTTP/2.
    pub(crate) fn connect(node: &Node, authority: &Authority, host: &str) -> Self {
        let (runtime, name) = (tls::runtime(), host.to_owned().try_into().unwrap());
        let connection = runtime.block_on(async {
            let stream = TcpStream::connect((node.ip, HTTPS_PORT)).await.unwrap();
            let handshake = TlsConnector::from(authority.client("h2")).connect(name, stream);
            let stream = timeout(DEADLINE, handshake).await.unwrap().unwrap();
            assert_eq!(stream.get_ref().1.alpn_protocol(), Some(&b"h2"[..]));
            let handshake = http2::handshake(TokioExecutor::new(), TokioIo::new(stream));
            let (connection, driver) = handshake.await.unwrap();
            tokio::spawn(driver);
            connection
        });
        Self { host: host.into(), connection, runtime }
    }

    #[track_caller]
    pub(crate) fn get(&self, target: &str, fields: &[(&str, &str)]) -> Response {
        self.send("GET", target, fields, "")().expect("no whole response came")
    }

    /// Returns at once. Calling the returned closure waits for the response, or for its stream to
    /// break.
    pub(crate) fn send(
        &self,
        method: &str,
        target: &str,
        fields: &[(&str, &str)],
        body: &str,
    ) -> impl FnOnce() -> hyper::Result<Response> + use<'_> {
        let url = format!("https://{}:{HTTPS_PORT}{target}", self.host);
        let head = http::Request::builder().method(method).uri(url);
        let head = fields.iter().fold(head, |head, (name, value)| head.header(*name, *value));
        let sent = self.connection.clone().send_request(head.body(body.to_owned().into()).unwrap());
        let reading = self.runtime.spawn(async { timeout(DEADLINE, read(sent)).await });
        || self.runtime.block_on(reading).unwrap().expect("the response never ended")
    }
}

async fn read(
    sent: impl Future<Output = hyper::Result<http::Response<Incoming>>>,
) -> hyper::Result<Response> {
    let (head, body) = sent.await?.into_parts();
    let fields = head.headers.iter();
    let fields: String =
        fields.map(|(name, value)| format!("{name}: {}\r\n", value.to_str().unwrap())).collect();
    let text = format!("HTTP/2 {}\r\n{fields}\r\n", head.status);
    Ok(Response {
        status: head.status.as_u16(),
        head: Head::read(&mut text.as_bytes()).unwrap(),
        body: body.collect().await?.to_bytes().into(),
    })
}
