//! A TCP connection that writes by the cheapest system call for the job.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::{AsRawFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::net::{SendAncillaryBuffer, SendFlags, send, sendmsg};
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

/// What a socket takes before it can send it. Linux would take megabytes for each slow reader.
/// Bytes in flight do not count, so this does not slow a fast link.
pub const MAX_UNSENT: u32 = 64 << 10;

pub struct Tcp(pub TcpStream);

type Written = Poll<io::Result<usize>>;

impl Tcp {
    /// The kernel's estimate. Unlike the time that `connect` took, it does not grow on a busy machine.
    pub fn round_trip_time(&self) -> Option<Duration> {
        let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
        // SAFETY: the structure is all integers, and the call writes at most `length` bytes of it.
        #[expect(unsafe_code, reason = "no crate wraps this option")]
        let (result, info) = unsafe {
            let mut info: libc::tcp_info = std::mem::zeroed();
            let (socket, into) = (self.as_raw_fd(), (&raw mut info).cast());
            (libc::getsockopt(socket, libc::IPPROTO_TCP, libc::TCP_INFO, into, &mut length), info)
        };
        (result == 0 && info.tcpi_rtt > 0).then(|| Duration::from_micros(info.tcpi_rtt.into()))
    }

    /// Writes bytes that are to share a packet with those of the next write.
    pub fn poll_write_more(&self, cx: &mut Context<'_>, slices: &[IoSlice<'_>]) -> Written {
        self.poll_send(cx, slices, SendFlags::MORE)
    }

    /// Sends a part of `file` with `sendfile`, which does not copy it.
    pub fn poll_write_file(&self, cx: &mut Context<'_>, file: &File, part: Range<u64>) -> Written {
        let (mut offset, length) = (part.start, (part.end - part.start) as usize);
        self.when_writable(cx, || rustix::fs::sendfile(&self.0, file, Some(&mut offset), length))
    }

    /// Uses `send` and `sendmsg`. Tokio would use `writev`, which also goes through the kernel's
    /// file layer.
    fn poll_send(&self, cx: &mut Context<'_>, slices: &[IoSlice<'_>], flags: SendFlags) -> Written {
        let flags = flags | SendFlags::NOSIGNAL;
        self.when_writable(cx, || match slices {
            [only] => send(&self.0, only, flags),
            _ => sendmsg(&self.0, slices, &mut SendAncillaryBuffer::default(), flags),
        })
    }

    fn when_writable(
        &self,
        cx: &mut Context<'_>,
        mut write: impl FnMut() -> rustix::io::Result<usize>,
    ) -> Written {
        loop {
            ready!(self.0.poll_write_ready(cx))?;
            match self.0.try_io(Interest::WRITABLE, || Ok(write()?)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                written => return Poll::Ready(written),
            }
        }
    }
}

impl AsRawFd for Tcp {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}

/// Measures the bytes written to a socket that its reader has not yet acknowledged. Writes alone do
/// not show a reader's progress: the kernel accepts megabytes at once and then nothing for a long
/// time, even while the bytes leave steadily.
#[derive(Default)]
pub struct SendQueue(Mutex<Option<RawFd>>);

impl SendQueue {
    /// [`Self::detach`] must be called before the socket is closed.
    pub fn attach(&self, socket: &impl AsRawFd) {
        *self.0.lock() = Some(socket.as_raw_fd());
    }

    pub fn detach(&self) {
        *self.0.lock() = None;
    }

    pub fn bytes(&self) -> u64 {
        let (socket, mut bytes) = (self.0.lock(), 0 as libc::c_int);
        if let Some(socket) = *socket {
            // SAFETY: this request writes one integer, and the lock keeps the socket open.
            #[expect(unsafe_code, reason = "no crate wraps this request")]
            let _ = unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &mut bytes) };
        }
        bytes.unsigned_abs().into()
    }
}

impl AsyncRead for Tcp {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buf)
    }
}

impl AsyncWrite for Tcp {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Written {
        self.poll_send(cx, &[IoSlice::new(bytes)], SendFlags::empty())
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Written {
        self.poll_send(cx, slices, SendFlags::empty())
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
