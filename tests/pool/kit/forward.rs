//! A forwarded port, as a router or a tunnel makes. No pool file shows it.

use std::net::SocketAddr;

use tokio::io::copy_bidirectional;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;

use super::tls::runtime;

pub(crate) struct Forwarder {
    pub(crate) address: SocketAddr,
    _runtime: Runtime,
}

impl Forwarder {
    /// Port 0 in `from` is any free one.
    pub(crate) fn start(from: impl Into<SocketAddr>, to: impl Into<SocketAddr>) -> Self {
        let (runtime, to) = (runtime(), to.into());
        let listener = runtime.block_on(TcpListener::bind(from.into())).unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(async move {
            while let Ok((mut near, _)) = listener.accept().await {
                tokio::spawn(async move {
                    copy_bidirectional(&mut near, &mut TcpStream::connect(to).await?).await
                });
            }
        });
        Self { address, _runtime: runtime }
    }
}
