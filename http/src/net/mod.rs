//! Connections, below HTTP.

pub mod tcp;
pub mod yielding;

use tokio::io::{AsyncRead, AsyncWrite};

/// A connection of any kind.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}
