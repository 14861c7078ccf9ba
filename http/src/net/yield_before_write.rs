//! A connection that lets the thread's other tasks run between a read and the write that follows.
//!
//! Under load a thread then reads and answers dozens of requests, and sends all the answers
//! afterwards. Our code and the kernel's each stay in the CPU's caches for a whole batch. Otherwise
//! they would evict each other at every request. A lone request waits only for one poll of the
//! runtime's I/O driver.

use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::task::{Context, Poll, Wake, Waker, ready};

use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::Stream;

pub struct YieldBeforeWrite<S> {
    stream: S,
    phase: Phase,
    pause: Arc<Pause>,
}

#[derive(PartialEq)]
enum Phase {
    Writing,
    HasRead,
    Pausing,
}

/// hyper may try a write twice before it returns, so only the runtime's wake-up ends a pause.
#[derive(Default)]
struct Pause {
    is_over: AtomicBool,
    task: AtomicWaker,
}

impl Wake for Pause {
    fn wake(self: Arc<Self>) {
        self.is_over.store(true, Release);
        self.task.wake();
    }
}

impl<S> YieldBeforeWrite<S> {
    pub fn new(stream: S) -> Self {
        Self { stream, phase: Phase::Writing, pause: Arc::default() }
    }

    pub fn into_inner(self) -> S {
        self.stream
    }

    fn poll_pause(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.phase == Phase::HasRead {
            self.phase = Phase::Pausing;
            self.pause.is_over.store(false, Release);
            let waker = Waker::from(self.pause.clone());
            let _ = pin!(tokio::task::yield_now()).poll(&mut Context::from_waker(&waker));
        }
        if self.phase == Phase::Pausing && !self.pause.is_over.load(Acquire) {
            self.pause.task.register(cx.waker());
            if !self.pause.is_over.load(Acquire) {
                return Poll::Pending;
            }
        }
        self.phase = Phase::Writing;
        Poll::Ready(())
    }
}

impl<S: Stream> AsyncRead for YieldBeforeWrite<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut self.stream).poll_read(cx, buf));
        // A read during a pause starts no new pause, or a connection that keeps reading would never
        // write.
        if self.phase == Phase::Writing {
            self.phase = Phase::HasRead;
        }
        Poll::Ready(read)
    }
}

impl<S: Stream> AsyncWrite for YieldBeforeWrite<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_pause(cx));
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_pause(cx));
        Pin::new(&mut self.stream).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;
    use parking_lot::Mutex;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, Join, Repeat, Sink, join, repeat, sink};

    use super::*;

    fn always_readable() -> YieldBeforeWrite<Join<Repeat, Sink>> {
        YieldBeforeWrite::new(join(repeat(0), sink()))
    }

    #[tokio::test]
    async fn all_that_are_ready_read_before_any_writes() {
        let steps = Arc::new(Mutex::new(String::new()));
        let exchange = |steps: Arc<Mutex<String>>| async move {
            let mut connection = always_readable();
            connection.read_u8().await.unwrap();
            steps.lock().push('r');
            for _ in 0..2 {
                assert!(connection.write_u8(0).now_or_never().is_none());
            }
            for _ in 0..2 {
                connection.write_u8(0).await.unwrap();
                steps.lock().push('w');
            }
        };
        join_all([(); 3].map(|()| tokio::spawn(exchange(steps.clone())))).await;
        assert_eq!(*steps.lock(), "rrrwwwwww");
    }

    #[tokio::test]
    async fn reading_on_does_not_prolong_a_pause() {
        let (mut connection, mut written) = (always_readable(), Vec::new());
        for _ in 0..4 {
            connection.read_u8().await.unwrap();
            written.push(connection.write_u8(0).now_or_never().is_some());
            tokio::task::yield_now().await;
        }
        assert_eq!(written, [false, true, false, true]);
    }
}
