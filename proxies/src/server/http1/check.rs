//! Any bytes, however they are split, get the responses that hyper alone would send.

#![allow(clippy::unwrap_used, reason = "a check reports by panicking")]

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use floodway_http::descriptors::quotas;
use floodway_http::policy::url::Scheme;
use floodway_http::refusal::Refusal;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use memchr::memmem;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::runtime;
use tokio::time::timeout;

use crate::server::exchange::Connection;
use crate::server::socket::Socket;
use crate::server::{Remote, Server};

/// The clock is paused, so this passes only when nothing else can happen.
const UNTIL_IDLE: Duration = Duration::from_millis(200);

/// Each conversation has a new server from `start`. Returns whether any response was a hit.
pub(crate) fn against_hyper(input: &[u8], start: impl AsyncFn() -> Arc<Server>) -> bool {
    // The two may otherwise be at different points in an unfinished line that is invalid.
    let input = Bytes::from([input, b"\r\n\r\n"].concat());
    let mut has_hit = false;
    for size in [usize::MAX, 7] {
        let [ours, hypers] =
            [false, true].map(|is_hyper_alone| converse(start(), &input, size, is_hyper_alone));
        has_hit |= memmem::find(&ours, b"; hit; ").is_some();
        // Only this refusal is not hyper's, which has dropped the length by then.
        if memmem::find(&ours, Refusal::AmbiguousLength.as_str().as_bytes()).is_none() {
            assert_eq!(without_dates(&ours), without_dates(&hypers), "in pieces of {size}");
        }
    }
    has_hit
}

/// Returns what the visitor is sent, with a mark where the connection is closed.
fn converse(
    server: impl Future<Output = Arc<Server>>,
    input: &Bytes,
    size: usize,
    is_hyper_alone: bool,
) -> Vec<u8> {
    let output = Arc::<Mutex<Vec<u8>>>::default();
    let visitor = Visitor { input: input.clone(), size, output: output.clone(), is_full: false };
    let runtime = runtime::Builder::new_current_thread().enable_time().start_paused(true).build();
    let has_ended = runtime.unwrap().block_on(async {
        let server = server.await;
        let remote = Remote::Visitor { address: [192, 0, 2, 1].into(), scheme: Scheme::Http };
        let connect =
            |activity| Arc::new(Connection { server, remote, activity, drain: Arc::default() });
        if is_hyper_alone {
            let connection = connect(Arc::default());
            let service = service_fn(move |request| connection.clone().exchange(request));
            let serving = super::builder(remote).serve_connection(TokioIo::new(visitor), service);
            timeout(UNTIL_IDLE, serving.with_upgrades()).await.is_ok()
        } else {
            let socket = Socket::new(visitor, quotas().visitors.take().unwrap());
            let connection = connect(socket.activity().clone());
            timeout(UNTIL_IDLE, super::serve(socket, connection)).await.is_ok()
        }
    });
    let mut output = std::mem::take(&mut *output.lock());
    if has_ended && !output.ends_with(CLOSED) {
        output.extend(CLOSED);
    }
    output
}

/// hyper dates a refusal by the real clock.
fn without_dates(output: &[u8]) -> Vec<String> {
    let lines = output.split(|&byte| byte == b'\n');
    let undated = lines.map(|line| if line.starts_with(b"date: ") { b"date" } else { line });
    undated.map(|line| line.escape_ascii().to_string()).collect()
}

const CLOSED: &[u8] = b"(closed)";

/// Sends its input and then waits. It takes a few bytes at a time, with a pause between.
struct Visitor {
    input: Bytes,
    size: usize,
    output: Arc<Mutex<Vec<u8>>>,
    is_full: bool,
}

impl AsRawFd for Visitor {
    fn as_raw_fd(&self) -> RawFd {
        -1
    }
}

impl AsyncRead for Visitor {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let length = self.size.min(self.input.len()).min(buf.remaining());
        buf.put_slice(&self.input.split_to(length));
        if length == 0 { Poll::Pending } else { Poll::Ready(Ok(())) }
    }
}

impl AsyncWrite for Visitor {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if std::mem::take(&mut self.is_full) {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let length = bytes.len().min(self.size.saturating_mul(40));
        self.output.lock().extend(&bytes[..length]);
        self.is_full = length < bytes.len();
        Poll::Ready(Ok(length))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.output.lock().extend(CLOSED);
        Poll::Ready(Ok(()))
    }
}
