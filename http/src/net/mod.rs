//! Connections, below HTTP.
//!
//! - [`drain`]: accepts connections, and lets them all end before the process does.
//! - [`tcp`]: a socket with cheap writes and `sendfile`.
//! - [`yield_before_write`]: batches the reads and writes of a thread's connections.

pub mod drain;
pub mod tcp;
pub mod yield_before_write;

use tokio::io::{AsyncRead, AsyncWrite};

/// A connection of any kind.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for S {}
