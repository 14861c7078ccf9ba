//! Sends HTTP requests, directly or through a node.

use anyhow::Result;
use bytes::Bytes;
use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::names::NodeId;
use http::header::{ACCEPT, HOST, USER_AGENT};
use http::{HeaderValue, Request, Response, request};
use http_body_util::Empty;
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite};

use crate::control::Operator;
use crate::link::Purpose;
use crate::probe;

/// Has `node` pass a request on to the origin, as it would a visitor's.
pub(crate) async fn fetch_through(
    operator: &Operator,
    node: &NodeId,
    url: (&str, &str, &str),
) -> Result<Response<Incoming>> {
    send(operator.dialer.dial(node, Purpose::Http).await?, passed_request(url)).await
}

/// A GET in the form in which nodes pass on a visitor's.
pub(crate) fn passed_request((scheme, host, target): (&str, &str, &str)) -> request::Builder {
    Request::get(target)
        .header(HOST, host)
        .header("x-forwarded-proto", scheme)
        .header("x-forwarded-for", FILL_ADDRESS.to_string())
}

/// Sends a request on a connection of its own.
pub(crate) async fn send(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    request: request::Builder,
) -> Result<Response<Incoming>> {
    let (mut sender, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection);
    let mut request = request.header(USER_AGENT, probe::AGENT).body(Empty::<Bytes>::new())?;
    request.headers_mut().entry(ACCEPT).or_insert(HeaderValue::from_static("*/*"));
    Ok(sender.send_request(request).await?)
}
