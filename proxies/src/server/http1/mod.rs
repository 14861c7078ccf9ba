//! Runs an HTTP/1 connection. `hit` answers a visitor's plain hits, and hyper all other requests.
//!
//! hyper has the socket from the first other request until it has itself answered a hit. So a run of
//! either kind is parsed once, and a connection that is idle after a hit holds none of hyper's
//! buffers. `framing` tells the requests apart meanwhile.

#[cfg(any(test, feature = "checks"))]
pub(crate) mod check;
pub(super) mod framing;
mod hit;

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;

use floodway_http::net::Stream;
use floodway_http::net::yield_before_write::YieldBeforeWrite;
use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::exchange::Connection;
use super::socket::Socket;
use super::{MAX_HEAD, Remote};

/// Room for what another node adds to the largest head that a visitor may send.
const NODE_ALLOWANCE: usize = 4 << 10;
const MAX_NODE_FIELDS: usize = 128;

pub(super) async fn serve(
    mut socket: Socket<impl Stream>,
    connection: Arc<Connection>,
) -> Option<()> {
    loop {
        match connection.remote {
            Remote::Visitor { address, scheme } => {
                hit::serve(&mut socket, &connection, address, scheme).await.ok()?;
                if socket.framing.buffer.is_empty() {
                    return Box::pin(socket.shutdown()).await.ok();
                }
            }
            Remote::Node => socket.framing.release_all(),
        }
        socket = Box::pin(serve_with_hyper(socket, &connection)).await?;
    }
}

/// Gives the socket back after a hit, unless the connection has ended.
async fn serve_with_hyper<S: Stream>(
    socket: Socket<S>,
    connection: &Arc<Connection>,
) -> Option<Socket<S>> {
    let (activity, handler) = (&connection.activity, connection.clone());
    let service = service_fn(move |request| handler.clone().exchange(request));
    let socket = TokioIo::new(YieldBeforeWrite::new(socket));
    let mut serving = builder(connection.remote).serve_connection(socket, service).with_upgrades();
    let mut is_shut = false;
    let has_ended = poll_fn(|cx| {
        if !is_shut && activity.is_shut.load(Relaxed) {
            is_shut = true;
            Pin::new(&mut serving).graceful_shutdown();
        }
        match Pin::new(&mut serving).poll(cx) {
            Poll::Ready(_) => Poll::Ready(true),
            Poll::Pending if !is_shut && activity.take_flushed_hit() => Poll::Ready(false),
            Poll::Pending => Poll::Pending,
        }
    });
    let parts = if has_ended.await { None } else { serving.into_parts() }?;
    let mut socket = parts.io.into_inner().into_inner();
    socket.framing.restart(&parts.read_buf);
    Some(socket)
}

fn builder(remote: Remote) -> Builder {
    let mut builder = Builder::new();
    builder.header_read_timeout(None).max_buf_size(MAX_HEAD + NODE_ALLOWANCE);
    match remote {
        Remote::Visitor { .. } => builder.max_header_size(MAX_HEAD),
        Remote::Node => builder.max_headers(MAX_NODE_FIELDS),
    };
    builder
}
