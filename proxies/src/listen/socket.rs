//! A connection's socket, noting in its [`Activity`] what passes, and closing with care.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use super::admission::Seat;
use super::patience::Activity;
use crate::Stream;

const TOO_SLOW: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\
    Content-Type: text/plain\r\nContent-Length: 30\r\n\r\nThe request came too slowly.\r\n";

pub(super) struct Socket<S> {
    stream: S,
    activity: Arc<Activity>,
    /// Makes the close a reset. TLS needs none: its close without notice says the same.
    reset: fn(&S),
    _seat: Option<Seat>,
}

impl Socket<TcpStream> {
    pub(super) fn plain(stream: TcpStream, seat: Seat) -> Self {
        let mut socket = Self::new(stream, Some(seat));
        socket.reset = |stream| drop(stream.set_zero_linger());
        socket
    }
}

impl<S> Socket<S> {
    pub(super) fn new(stream: S, seat: Option<Seat>) -> Self {
        Self { stream, activity: Arc::default(), reset: |_| {}, _seat: seat }
    }

    pub(super) fn activity(&self) -> &Arc<Activity> {
        &self.activity
    }

    fn note_written(&self, written: io::Result<usize>) -> Poll<io::Result<usize>> {
        Poll::Ready(written.inspect(|&count| {
            self.activity.written.fetch_add(count as u64, Relaxed);
        }))
    }
}

impl<S> Drop for Socket<S> {
    fn drop(&mut self) {
        if self.activity.must_reset.load(Relaxed) {
            (self.reset)(&self.stream);
        }
    }
}

impl<S: Stream> AsyncRead for Socket<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, activity, .. } = self.get_mut();
        let mut stream = Pin::new(stream);
        if activity.open.load(Relaxed) > 0 || activity.has_ended() {
            return stream.poll_read(cx, buf);
        }
        let mut head = activity.head.lock();
        if head.is_given_up() {
            let _ = stream.as_mut().poll_write(cx, TOO_SLOW);
            let _ = stream.poll_flush(cx);
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let before = buf.filled().len();
        ready!(stream.poll_read(cx, buf))?;
        head.read(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncWrite for Socket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write(cx, bytes));
        self.note_written(written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.note_written(written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    /// Reads on after closing (RFC 9112 §9.6). A socket that is dropped with unread bytes sends a
    /// reset, which can destroy the very response that says why they were not read.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.activity.lingering.load(Relaxed) {
            ready!(Pin::new(&mut self.stream).poll_shutdown(cx))?;
            self.activity.lingering.store(true, Relaxed);
        }
        let mut unwanted = [0; 4 << 10];
        while !self.activity.has_ended() {
            let mut unwanted = ReadBuf::new(&mut unwanted);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut unwanted));
            if read.is_err() || unwanted.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
