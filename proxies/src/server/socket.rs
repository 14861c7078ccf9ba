//! A connection's socket. It reads by its [`Framing`], notes what passes in its [`Activity`], and
//! closes without losing the last response.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::num::NonZeroUsize;
use std::os::fd::AsRawFd;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use floodway_http::body::memfd::Memfd;
use floodway_http::net::Stream;
use floodway_http::net::tcp::Tcp;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::connections::ConnectionPermit;
use super::frames::Frames;
use super::http1::framing::Framing;
use super::timeouts::Activity;

const TOO_SLOW: &[u8] = b"HTTP/1.1 408 Request Timeout\r\nConnection: close\r\n\
    Content-Type: text/plain\r\nContent-Length: 30\r\n\r\nThe request came too slowly.\r\n";

const READ_SIZE: usize = 8 << 10;

type Written = Poll<io::Result<usize>>;

pub(super) struct Socket<S> {
    stream: S,
    activity: Arc<Activity>,
    /// Returns the TCP connection, unless TLS is in between.
    plain: fn(&S) -> Option<&Tcp>,
    pub framing: Framing,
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
        let mut socket = Self::with_activity(activity, stream, Some(Frames::default()), permit);
        socket.framing.release_all();
        socket
    }

    fn with_activity(
        activity: Arc<Activity>,
        stream: S,
        frames: Option<Frames>,
        _permit: ConnectionPermit,
    ) -> Self {
        activity.send_queue.attach(&stream);
        Self { stream, activity, plain: |_| None, framing: Framing::new(), frames, _permit }
    }
}

impl<S> Socket<S> {
    pub(super) fn activity(&self) -> &Arc<Activity> {
        &self.activity
    }

    /// Notes the result of a write of `slices`.
    fn note_written(&mut self, slices: &[IoSlice<'_>], written: Written) -> Written {
        self.activity.is_write_blocked.store(written.is_pending(), Relaxed);
        let count = ready!(written)?;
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
        Poll::Ready(Ok(count))
    }
}

impl<S: Stream> Socket<S> {
    /// Reads more of a head. Returns false if no more will come.
    pub(super) fn read_more(&mut self) -> impl Future<Output = io::Result<bool>> {
        poll_fn(|cx| match self.activity.is_shut.load(Relaxed) {
            true => Poll::Ready(Ok(false)),
            false => self.poll_read_more(cx),
        })
    }

    fn poll_read_more(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let Self { stream, activity, framing, .. } = self;
        let mut stream = Pin::new(stream);
        if activity.is_head_given_up.load(Relaxed) {
            let _ = stream.as_mut().poll_write(cx, TOO_SLOW);
            let _ = stream.poll_flush(cx);
            return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
        }
        let mut room = [MaybeUninit::uninit(); READ_SIZE];
        loop {
            let mut read = ReadBuf::uninit(&mut room);
            let polled = stream.as_mut().poll_read(cx, &mut read);
            activity.is_in_head.store(polled.is_pending() && framing.is_in_head(), Relaxed);
            ready!(polled)?;
            if read.filled().is_empty() || framing.push(read.filled()) {
                return Poll::Ready(Ok(!read.filled().is_empty()));
            }
        }
    }

    /// Writes `head` and then `body`, which is all of `memfd`. Without TLS the body is not copied.
    pub(super) async fn write_file(
        &mut self,
        mut head: &[u8],
        memfd: &Memfd,
        mut body: Bytes,
        mut note_sent: impl FnMut(u64),
    ) -> io::Result<()> {
        while !body.is_empty() {
            let written = poll_fn(|cx| {
                let slices = [IoSlice::new(head), IoSlice::new(&body)];
                let written = match (self.plain)(&self.stream) {
                    Some(tcp) if !head.is_empty() => tcp.poll_write_more(cx, &slices[..1]),
                    Some(tcp) => tcp.poll_write_file(cx, memfd.file(), memfd.last(body.len())),
                    None => Pin::new(&mut self.stream).poll_write_vectored(cx, &slices),
                };
                self.note_written(&slices, written)
            });
            let written = NonZeroUsize::new(written.await?).ok_or(io::ErrorKind::WriteZero)?.get();
            let of_head = written.min(head.len());
            head.advance(of_head);
            body.advance(written - of_head);
            note_sent((written - of_head) as u64);
        }
        Ok(())
    }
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
        let this = self.get_mut();
        if this.activity.is_tunnel.load(Relaxed) {
            this.framing.release_all();
        }
        while this.framing.released == 0 {
            if this.framing.release_next() {
                this.activity.has_two_lengths.store(this.framing.has_two_lengths, Relaxed);
            } else if !ready!(this.poll_read_more(cx))? {
                this.framing.release_all();
            }
        }
        let Framing { buffer, released, .. } = &mut this.framing;
        let (before, most) = (buf.filled().len(), (buf.remaining() as u64).min(*released) as usize);
        if buffer.is_empty() {
            ready!(Pin::new(&mut this.stream).poll_read(cx, buf))?;
            // What is beyond the end of a body belongs to the next request.
            let end = buf.filled().len().min(before + most);
            buffer.extend_from_slice(&buf.filled()[end..]);
            buf.set_filled(end);
        } else {
            buf.put_slice(&buffer[..most.min(buffer.len())]);
            buffer.advance(buf.filled().len() - before);
        }
        *released -= (buf.filled().len() - before) as u64;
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
        self.note_written(&[IoSlice::new(bytes)], written)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, slices);
        self.note_written(slices, written)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
        self.activity.note_flush();
        Poll::Ready(Ok(()))
    }

    /// Reads on after closing (RFC 9112 §9.6). A socket that is dropped with unread bytes sends a
    /// reset, which can destroy the very response that says why they were not read.
    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.activity.is_shut.store(true, Relaxed);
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
