//! Reads a caller's first TLS message. That is all the work that a caller without the secret can
//! cause.

use std::io;

use rustls::server::{Accepted, Acceptor};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

/// TLS allows 64 KiB. A member's takes some 300 bytes, and one with post-quantum keys 2 KiB.
const MAX_LEN: usize = 4 << 10;

pub(super) async fn read_client_hello(socket: &mut TcpStream) -> io::Result<Accepted> {
    let (mut acceptor, mut buffer) = (Acceptor::default(), vec![0; MAX_LEN]);
    let mut unfilled = &mut buffer[..];
    while !unfilled.is_empty() {
        let count = socket.read(unfilled).await?;
        let arrived;
        (arrived, unfilled) = unfilled.split_at_mut(count);
        let mut arrived = &*arrived;
        if arrived.is_empty() {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        while !arrived.is_empty() {
            acceptor.read_tls(&mut arrived)?;
        }
        match acceptor.accept() {
            Ok(Some(hello)) => return Ok(hello),
            Ok(None) => {}
            Err((error, mut alert)) => {
                let mut record = Vec::new();
                alert.write_all(&mut record)?;
                let _ = socket.write_all(&record).await;
                return Err(io::Error::new(io::ErrorKind::InvalidData, error));
            }
        }
    }
    Err(io::Error::new(io::ErrorKind::InvalidData, "its first message is too long"))
}
