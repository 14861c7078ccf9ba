//! A connection's socket. It notes what passes in its [`Activity`], and closes without losing the
//! last response.

use std::io::{self, IoSlice};
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use floodway_http::body::memfd::Memfd;
use floodway_http::net::Stream;
use floodway_http::net::tcp::Tcp;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connections::ConnectionPermit;
use super::frames::Frames;
use super::timeouts::Activity;

const TOO_SLOW: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\
    Content-Type: text/plain\r\nContent-Length: 30\r\n\r\nThe request came too slowly.\r\n";

pub(super) struct Socket<S> {
    stream: S,
    activity: Arc<Activity>,
    /// Returns the TCP connection, unless TLS is in between.
    plain: fn(&S) -> Option<&Tcp>,
    /// Set for HTTP/2.
    frames: Option<Frames>,
    _permit: ConnectionPermit,
}

impl Socket<Tcp> {
    pub(super) fn plain(stream: Tcp, permit: ConnectionPermit) -> Self {
        let mut socket = Self::new(stream, permit);
        socket.plain = |tcp| Some(tcp);
        socket
    }
}

impl<S: AsRawFd> Socket<S> {
    pub(super) fn new(stream: S, permit: ConnectionPermit) -> Self {
        Self::with_activity(Arc::default(), stream, None, permit)
    }

    pub(super) fn multiplexed(
        activity: Arc<Activity>,
        stream: S,
        permit: ConnectionPermit,
    ) -> Self {
        Self::with_activity(activity, stream, Some(Frames::default()), permit)
    }

    fn with_activity(
        activity: Arc<Activity>,
        stream: S,
        frames: Option<Frames>,
        _permit: ConnectionPermit,
    ) -> Self {
        activity.send_queue.attach(&stream);
        Self { stream, activity, plain: |_| None, frames, _permit }
    }
}

impl<S> Socket<S> {
    pub(super) fn activity(&self) -> &Arc<Activity> {
        &self.activity
    }

    /// Notes that the first `count` bytes of `slices` have been written.
    fn note_written(&mut self, slices: &[IoSlice<'_>], count: usize) -> usize {
        let of_responses = self.frames.as_mut().map_or(count, |frames| {
            let mut left = count;
            let parts = slices.iter().map(|slice| {
                let part = &slice[..left.min(slice.len())];
                left -= part.len();
                frames.count(part)
            });
            parts.sum()
        });
        self.activity.written.fetch_add(of_responses as u64, Relaxed);
        count
    }
}

/// hyper knows nothing of files, but it passes on a body's bytes without copying them. So a slice
/// that points into `memfd` is sent from that file, after the slices before it. Returns `None` if
/// no slice does.
fn poll_write_around(
    memfd: &Memfd,
    tcp: &Tcp,
    cx: &mut Context<'_>,
    slices: &[IoSlice<'_>],
) -> Option<Poll<io::Result<usize>>> {
    let mut parts = slices.iter().enumerate();
    Some(match parts.find_map(|(index, slice)| Some((index, memfd.locate(slice)?)))? {
        (0, part) => tcp.poll_write_file(cx, memfd.file(), part),
        (index, _) => tcp.poll_write_more(cx, &slices[..index]),
    })
}

impl<S> Drop for Socket<S> {
    /// TLS needs no reset, since a close without `close_notify` says the same.
    fn drop(&mut self) {
        self.activity.send_queue.detach();
        if self.activity.must_reset.load(Relaxed)
            && let Some(Tcp(stream)) = (self.plain)(&self.stream)
        {
            let _ = stream.set_zero_linger();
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
        let written = Pin::new(&mut self.stream).poll_write(cx, bytes);
        self.activity.is_write_blocked.store(written.is_pending(), Relaxed);
        written.map_ok(|count| self.note_written(&[IoSlice::new(bytes)], count))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let from_file = (self.plain)(&self.stream).and_then(|tcp| {
            let memfd = self.activity.memfd.lock().upgrade()?;
            poll_write_around(&memfd, tcp, cx, slices)
        });
        let written =
            from_file.unwrap_or_else(|| Pin::new(&mut self.stream).poll_write_vectored(cx, slices));
        self.activity.is_write_blocked.store(written.is_pending(), Relaxed);
        written.map_ok(|count| self.note_written(slices, count))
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
        let mut discarded = [0; 4 << 10];
        while !self.activity.has_ended() {
            let mut discarded = ReadBuf::new(&mut discarded);
            let read = ready!(Pin::new(&mut self.stream).poll_read(cx, &mut discarded));
            if read.is_err() || discarded.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(Ok(()))
    }
}
