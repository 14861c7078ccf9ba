//! Runs an HTTP/2 connection and all its streams as one task, which writes once for each poll.
//!
//! Left alone, hyper spawns a task for each stream, and h2 flushes after each frame of data. A page
//! of ten small files would cost ten tasks and ten system calls, and a large one a call per 16 KiB.

use std::io::{self, IoSlice, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use floodway_http::net::tcp::Tcp;
use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;
use tokio_rustls::server::TlsStream;

type StreamTask = BoxFuture<'static, ()>;

pub(super) struct Multiplexed<C> {
    connection: Pin<Box<C>>,
    /// Bounded by the number of streams that a visitor may open.
    streams: FuturesUnordered<StreamTask>,
    opened: mpsc::UnboundedReceiver<StreamTask>,
    socket: Batched,
}

/// Gives the task the streams that hyper would spawn.
#[derive(Clone)]
pub(super) struct StreamExecutor(mpsc::UnboundedSender<StreamTask>);

/// Leaves what is written in the buffer of rustls, until that is full or the task's poll ends.
#[derive(Clone)]
pub(super) struct Batched(Arc<Mutex<TlsStream<Tcp>>>);

impl AsRawFd for Batched {
    fn as_raw_fd(&self) -> RawFd {
        self.0.lock().as_raw_fd()
    }
}

impl<C> Multiplexed<C> {
    /// `serve` makes hyper's connection.
    pub(super) fn new(
        stream: TlsStream<Tcp>,
        serve: impl FnOnce(Batched, StreamExecutor) -> C,
    ) -> Self {
        let socket = Batched(Arc::new(Mutex::new(stream)));
        let (executor, opened) = mpsc::unbounded_channel();
        let connection = Box::pin(serve(socket.clone(), StreamExecutor(executor)));
        Self { connection, streams: FuturesUnordered::new(), opened, socket }
    }

    pub(super) fn connection(&mut self) -> Pin<&mut C> {
        self.connection.as_mut()
    }
}

impl<C: Future> Future for Multiplexed<C> {
    type Output = ();

    /// A stream that has something to send wakes the connection, which causes another poll.
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let has_ended = self.connection().poll(cx).is_ready();
        while let Ok(stream) = self.opened.try_recv() {
            self.streams.push(stream);
        }
        while let Poll::Ready(Some(())) = self.streams.poll_next_unpin(cx) {}
        let flushed = Pin::new(&mut *self.socket.0.lock()).poll_flush(cx);
        if has_ended || matches!(flushed, Poll::Ready(Err(_))) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }
}

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, stream: F) {
        let _ = self.0.send(Box::pin(stream));
    }
}

impl AsyncRead for Batched {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(cx, buf)
    }
}

impl AsyncWrite for Batched {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut stream = self.0.lock();
        Poll::Ready(match stream.get_mut().1.writer().write_vectored(slices) {
            Ok(0) => {
                ready!(Pin::new(&mut *stream).poll_flush(cx))?;
                stream.get_mut().1.writer().write_vectored(slices)
            }
            written => written,
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(cx)
    }
}
