//! Opens a node's ports, and says what to do about one that will not open.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use floodway_dns::transport::UdpPort;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tracing::info;

use crate::config::Node;

/// Connections that wait to be accepted. A crowd arrives faster than a loaded node accepts it.
const BACKLOG: i32 = 4096;

/// What a port is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Port {
    Dns,
    Http,
    Https,
    Overlay,
    Admin,
}

impl Port {
    /// Its key under `ports` in the pool file.
    fn key(self) -> &'static str {
        match self {
            Self::Dns => "dns",
            Self::Http => "http",
            Self::Https => "https",
            Self::Overlay => "overlay",
            Self::Admin => "admin",
        }
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot listen on {transport} {address} (`ports.{}`): {}", port.key(), self.advice())]
pub(super) struct BindError {
    transport: &'static str,
    address: SocketAddr,
    port: Port,
    cause: io::Error,
}

impl BindError {
    fn advice(&self) -> String {
        let (key, ip, number) = (self.port.key(), self.address.ip(), self.address.port());
        match self.cause.kind() {
            ErrorKind::AddrInUse => format!(
                "the port is already in use. Stop the program that has it \
                 (`sudo ss -tulpn 'sport = :{number}'` names it), or change `ports.{key}`."
            ),
            ErrorKind::PermissionDenied => format!(
                "the port is privileged. Allow it with `sudo setcap cap_net_bind_service=+ep \
                 $(command -v floodway)`, or `AmbientCapabilities=CAP_NET_BIND_SERVICE` under \
                 systemd, or set `ports.{key}` to 1024 or above."
            ),
            ErrorKind::AddrNotAvailable if self.port == Port::Admin => {
                format!("{ip} is not an address of this machine. Set the node's `admin` to one.")
            }
            ErrorKind::AddrNotAvailable => format!(
                "{ip} is not an address of this machine. Check that `--node` names this machine; \
                 behind NAT, set the node's `listen` to its own address."
            ),
            _ => self.cause.to_string(),
        }
    }
}

/// Opens one port on each of the node's `listen` addresses, with [`tcp`] or [`udp`].
pub(super) fn each<S>(
    node: &Node,
    number: u16,
    port: Port,
    open: fn(SocketAddr, Port) -> Result<S, BindError>,
) -> Result<Vec<S>, BindError> {
    node.listen.iter().map(|&ip| open(SocketAddr::new(ip, number), port)).collect()
}

pub(super) fn tcp(address: SocketAddr, port: Port) -> Result<TcpListener, BindError> {
    explain("TCP", address, port, || {
        let socket = socket(address, Type::STREAM)?;
        // Without this, a restart would have to wait for the last run's connections to leave TIME_WAIT.
        socket.set_reuse_address(true)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    })
}

pub(super) fn udp(address: SocketAddr, port: Port) -> Result<UdpPort, BindError> {
    explain("UDP", address, port, || {
        let socket = socket(address, Type::DGRAM)?;
        socket.bind(&address.into())?;
        UdpPort::new(socket.into())
    })
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        // So that `::` and `0.0.0.0` can both be listed.
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    Ok(socket)
}

fn explain<S>(
    transport: &'static str,
    address: SocketAddr,
    port: Port,
    open: impl FnOnce() -> io::Result<S>,
) -> Result<S, BindError> {
    let socket = open().map_err(|cause| BindError { transport, address, port, cause })?;
    info!("listening on {transport} {address} ({})", port.key());
    Ok(socket)
}

#[cfg(test)]
mod tests {
    use tokio::net::UdpSocket;

    use super::*;

    const ANY_PORT: &str = "127.0.0.1:0";

    #[tokio::test]
    async fn a_taken_port_is_named_with_its_key() {
        let first = tcp(ANY_PORT.parse().unwrap(), Port::Overlay).unwrap();
        let address = first.local_addr().unwrap();
        let error = tcp(address, Port::Overlay).unwrap_err().to_string();
        let start =
            format!("cannot listen on TCP {address} (`ports.overlay`): the port is already");
        assert!(error.starts_with(&start), "{error}");

        let first = UdpSocket::bind(ANY_PORT).await.unwrap();
        let error = udp(first.local_addr().unwrap(), Port::Dns).unwrap_err().to_string();
        assert!(error.contains("change `ports.dns`"), "{error}");
    }

    #[test]
    fn each_other_refusal_has_its_own_fix() {
        for (port, kind, fix) in [
            (Port::Dns, ErrorKind::PermissionDenied, "cap_net_bind_service"),
            (Port::Dns, ErrorKind::AddrNotAvailable, "the node's `listen`"),
            (Port::Admin, ErrorKind::AddrNotAvailable, "the node's `admin`"),
        ] {
            let address = "127.0.0.1:53".parse().unwrap();
            let error = BindError { transport: "TCP", address, port, cause: kind.into() };
            assert!(error.to_string().contains(fix), "{error}");
        }
    }
}
