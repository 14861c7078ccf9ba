//! One GET on a connection of its own, as a new visitor makes it.

use std::net::SocketAddr;

use anyhow::Result;
use bytes::Bytes;
use http::header::{CONNECTION, HOST};
use http::request::Builder;
use http::{Request, Response};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

/// Fails if the connection does, which includes a body that is cut short.
pub(crate) async fn get(server: SocketAddr, host: &str, path: &str) -> Result<Response<Bytes>> {
    send(server, Request::get(path).header(HOST, host)).await
}

pub(crate) async fn send(server: SocketAddr, request: Builder) -> Result<Response<Bytes>> {
    let request = request.header(CONNECTION, "close").body(Empty::<Bytes>::new())?;
    let stream = TcpStream::connect(server).await?;
    let (mut sender, connection) = http1::handshake(TokioIo::new(stream)).await?;
    let exchange = async move {
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
    };
    // The connection's errors reach the exchange too.
    tokio::join!(exchange, connection).0
}
