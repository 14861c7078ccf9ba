//! How nodes reach each other: mutual TLS 1.3 on the overlay port, keyed by the pool's secret.
//!
//! Each connection has one [`Purpose`], so that a large body never delays a heartbeat.
//!
//! - `credentials`: certificates derived from the secret, and the [`Identity`] that they prove.
//! - `dial` opens connections. `listen` accepts them, with `client_hello` and `refusals`.
//! - `frame`: how messages are delimited on a connection.
//! - `mesh` and `outbox`: one-way control messages between nodes, which may be lost.
//! - [`rpc`]: requests that get a reply.

mod client_hello;
mod credentials;
mod dial;
mod frame;
mod listen;
mod mesh;
mod outbox;
mod purpose;
mod refusals;
pub(crate) mod rpc;
#[cfg(test)]
mod tests;

pub(crate) use credentials::{Credentials, Identity};
pub(crate) use dial::{DialError, Dialer};
pub(crate) use listen::{Accepted, listen, max_pending};
pub(crate) use mesh::Mesh;
pub(crate) use purpose::Purpose;
pub(crate) use refusals::Refusals;

/// An authenticated connection, whichever end dialled it.
pub(crate) type Stream = tokio_rustls::TlsStream<tokio::net::TcpStream>;
