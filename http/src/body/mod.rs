//! The body type of all requests and responses.
//!
//! - [`memfd`]: a body in a memory file, for `sendfile`.
//! - [`timeout`]: a body that fails if its sender stalls or is too slow.
//! - [`min_rate`]: what counts as too slow.

pub mod memfd;
pub mod min_rate;
pub mod timeout;

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::stream::{BoxStream, Stream, StreamExt, TryStreamExt};
use http_body_util::BodyExt;
use hyper::body::{Frame, Incoming, SizeHint};

use self::memfd::Memfd;
use self::timeout::TimeoutBody;

/// A memory file is sent in pieces, because a piece counts as sent as soon as the connection has
/// it, even if the visitor then leaves.
const MEMFD_PIECE_SIZE: usize = 1 << 20;

/// An error in a body aborts its message, so that a part is never taken for the whole.
pub enum Body {
    Whole(Bytes),
    /// Bytes that are a part of this file.
    Memfd(Arc<Memfd>, Bytes),
    Incoming(Incoming),
    Timeout(Box<TimeoutBody>),
    Stream(BoxStream<'static, io::Result<Frame<Bytes>>>),
}

impl Body {
    pub fn empty() -> Self {
        Self::Whole(Bytes::new())
    }

    pub fn of_pieces(pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self::Stream(pieces.map_ok(Frame::data).boxed())
    }

    /// Returns the next bytes, or `None` at the end. Trailers are skipped.
    pub async fn piece(&mut self) -> io::Result<Option<Bytes>> {
        while let Some(frame) = self.frame().await.transpose()? {
            if let Some(piece) = frame.into_data().ok().filter(|piece| !piece.is_empty()) {
                return Ok(Some(piece));
            }
        }
        Ok(None)
    }

    /// Fails if it has more than `limit` bytes. Each piece is copied and let go, since a body from
    /// disk gives no piece while the last is held.
    pub async fn read_to_end(mut self, limit: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while let Some(piece) = self.piece().await? {
            if bytes.len() + piece.len() > limit {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            bytes.extend_from_slice(&piece);
        }
        Ok(bytes)
    }

    /// Puts back bytes that were read from the front.
    pub fn prepend(self, front: Bytes) -> Self {
        let front = futures_util::stream::iter((!front.is_empty()).then(|| Ok(Frame::data(front))));
        Self::Stream(front.chain(http_body_util::BodyStream::new(self)).boxed())
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        match self.get_mut() {
            Self::Whole(bytes) if bytes.is_empty() => Poll::Ready(None),
            Self::Whole(bytes) => Poll::Ready(Some(Ok(Frame::data(std::mem::take(bytes))))),
            Self::Memfd(_, bytes) => {
                let piece = bytes.split_to(bytes.len().min(MEMFD_PIECE_SIZE));
                Poll::Ready((!piece.is_empty()).then(|| Ok(Frame::data(piece))))
            }
            Self::Incoming(body) => Pin::new(body).poll_frame(cx).map_err(io::Error::other),
            Self::Timeout(inner) => inner.poll_frame(cx),
            Self::Stream(frames) => frames.poll_next_unpin(cx),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(bytes) | Self::Memfd(_, bytes) => bytes.is_empty(),
            Self::Incoming(body) => body.is_end_stream(),
            Self::Timeout(inner) => inner.body.is_end_stream(),
            Self::Stream(_) => false,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(bytes) | Self::Memfd(_, bytes) => SizeHint::with_exact(bytes.len() as u64),
            Self::Incoming(body) => body.size_hint(),
            Self::Timeout(inner) => inner.body.size_hint(),
            Self::Stream(_) => SizeHint::default(),
        }
    }
}
