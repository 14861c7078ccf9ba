//! Carries a peer's requests to the other peers, over the link.

use std::future::pending;
use std::io;
use std::net::SocketAddr;

use bytes::Bytes;
use floodway_peer::group::transport::{Traffic, Transport};
use futures_util::future::BoxFuture;

use crate::link::rpc::{Client, Connection};
use crate::link::{Dialer, Purpose};

/// Calls to one peer at once.
const MAX_MESSAGE_CALLS: usize = 8;
const MAX_CHUNK_CALLS: usize = 64;

pub(super) struct PeerTransport {
    dialer: Dialer,
    messages: Client<SocketAddr>,
    chunks: Client<SocketAddr>,
}

impl PeerTransport {
    pub(super) fn new(dialer: Dialer) -> Self {
        Self {
            dialer,
            messages: Client::new(MAX_MESSAGE_CALLS),
            chunks: Client::new(MAX_CHUNK_CALLS),
        }
    }

    async fn dial(&self, to: SocketAddr) -> io::Result<Connection> {
        let stream = self.dialer.dial_address(to, Purpose::Peer).await.map_err(io::Error::other)?;
        // A peer never reloads its secret, so no connection is ever revoked.
        Ok(Connection::new(stream, pending()))
    }
}

impl Transport for PeerTransport {
    fn call<'a>(
        &'a self,
        to: SocketAddr,
        traffic: Traffic,
        request: &'a [u8],
    ) -> BoxFuture<'a, io::Result<Bytes>> {
        let client = match traffic {
            Traffic::Messages => &self.messages,
            Traffic::Chunks => &self.chunks,
        };
        Box::pin(async move { client.call(&to, request, self.dial(to)).await })
    }
}
