//! The messages of one connection, as raw frames or as JSON, each with a time-out.

use std::io;
use std::time::Duration;

use anyhow::{Context, Result};
use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::time::timeout;

use crate::link::{Stream, frame};

/// How long one protocol waits, and the words in which it reports a failure.
pub(crate) struct Protocol {
    /// For sending or receiving one frame.
    pub(crate) timeout: Duration,
    pub(crate) timed_out: &'static str,
    /// The connection ended where a frame was expected.
    pub(crate) closed: &'static str,
    /// A frame was not the JSON that was expected.
    pub(crate) undecodable: &'static str,
}

/// A connection, or one direction of it, that speaks a [`Protocol`].
///
/// No method is cancel-safe: after one is cancelled, a frame may be half read or half written.
pub(crate) struct Channel<S = Stream> {
    stream: S,
    protocol: &'static Protocol,
}

impl Protocol {
    /// Runs one step of a conversation, and fails if it takes longer than the time-out.
    pub(crate) async fn timed<T, E: From<io::Error>>(
        &self,
        step: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let timed_out = |_| io::Error::new(io::ErrorKind::TimedOut, self.timed_out);
        timeout(self.timeout, step).await.map_err(timed_out)?
    }
}

impl<S> Channel<S> {
    pub(crate) fn new(stream: S, protocol: &'static Protocol) -> Self {
        Self { stream, protocol }
    }
}

impl<S: AsyncWrite + Unpin> Channel<S> {
    pub(crate) async fn send_frame(&mut self, frame: &[u8]) -> io::Result<()> {
        self.protocol.timed(frame::write(&mut self.stream, frame)).await
    }

    pub(crate) async fn send(&mut self, message: &impl Serialize) -> Result<()> {
        Ok(self.send_frame(&serde_json::to_vec(message)?).await?)
    }
}

impl<S: AsyncRead + Unpin> Channel<S> {
    /// Returns `None` if the other end has closed the connection between two frames.
    pub(crate) async fn next_frame(&mut self) -> io::Result<Option<Bytes>> {
        self.protocol.timed(frame::read(&mut self.stream)).await
    }

    /// Like [`Self::next_frame`], but a closed connection is an error.
    pub(crate) async fn receive_frame(&mut self) -> io::Result<Bytes> {
        self.protocol.timed(self.receive_frame_untimed()).await
    }

    pub(crate) async fn receive<T: DeserializeOwned>(&mut self) -> Result<T> {
        self.protocol.timed(self.receive_untimed()).await
    }

    pub(crate) async fn receive_untimed<T: DeserializeOwned>(&mut self) -> Result<T> {
        let frame = self.receive_frame_untimed().await?;
        serde_json::from_slice(&frame).context(self.protocol.undecodable)
    }

    async fn receive_frame_untimed(&mut self) -> io::Result<Bytes> {
        frame::read(&mut self.stream).await?.ok_or_else(|| io::Error::other(self.protocol.closed))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Channel<S> {
    /// Sends one frame and receives one, with no time-out.
    pub(super) async fn exchange_untimed(&mut self, request: &[u8]) -> io::Result<Bytes> {
        frame::write(&mut self.stream, request).await?;
        self.receive_frame_untimed().await
    }

    /// Returns the receiving and the sending half, for use at the same time.
    pub(crate) fn split(self) -> (Channel<ReadHalf<S>>, Channel<WriteHalf<S>>) {
        let (reader, writer) = tokio::io::split(self.stream);
        (Channel::new(reader, self.protocol), Channel::new(writer, self.protocol))
    }

    /// Stops sending, and discards what still arrives for up to `linger`. To close with unread
    /// bytes would reset the connection, and the other end could lose the last reply.
    pub(crate) async fn close(mut self, linger: Duration) -> io::Result<()> {
        self.stream.shutdown().await?;
        let _ = timeout(linger, tokio::io::copy(&mut self.stream, &mut tokio::io::sink())).await;
        Ok(())
    }
}
