//! The one thing that a peer needs from the network between peers.

use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::future::BoxFuture;

/// What a request is for. A transport keeps the two apart, so that chunks never delay a message.
#[derive(Clone, Copy)]
pub enum Traffic {
    /// The directory's messages, and pings. They are answered at once.
    Messages,
    /// Requests for chunks. Each download that is followed as it arrives keeps one waiting.
    Chunks,
}

/// Carries requests to the other peers of the group, and to nobody else.
pub trait Transport: Send + Sync + 'static {
    /// Returns what `Peer::answer_peer` returns at that address. The caller sets the time-out.
    fn call<'a>(
        &'a self,
        to: SocketAddr,
        traffic: Traffic,
        request: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Bytes>>;
}

/// A network on which nobody ever answers.
#[cfg(test)]
pub(crate) struct Silent;

#[cfg(test)]
impl Transport for Silent {
    fn call(&self, _: SocketAddr, _: Traffic, _: &[u8]) -> BoxFuture<'_, io::Result<Bytes>> {
        Box::pin(std::future::pending())
    }
}
