//! Opens a node's ports, keeps them for the process that follows it, and says what to do about one that will not open.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::thread;
use std::time::{Duration, Instant};

use floodway_dns::transport::UdpPort;
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tracing::{info, warn};

use crate::config::Node;
use crate::process::systemd;

/// Connections that wait to be accepted. A crowd arrives faster than a loaded node accepts it.
const BACKLOG: i32 = 4096;

/// How long systemd gets to close its copy of a socket.
const CLOSING_TIME: Duration = Duration::from_secs(2);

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

/// A node's sockets. It takes over each that it has inherited, and opens the others.
#[derive(Default)]
pub(super) struct Ports {
    /// Those that nothing has asked for yet.
    inherited: Vec<Socket>,
    /// A duplicate of each that is in use, for the next process.
    in_use: Vec<Socket>,
}

impl Ports {
    pub(super) fn new(inherited: Vec<Socket>) -> Self {
        // Each that is still wanted is stored again.
        systemd::remove_stored_sockets();
        Self { inherited, in_use: Vec::new() }
    }

    /// Opens one port on each of the node's `listen` addresses, with [`Self::tcp`] or [`Self::udp`].
    pub(super) fn each<S>(
        &mut self,
        node: &Node,
        number: u16,
        port: Port,
        open: fn(&mut Self, SocketAddr, Port) -> Result<S, BindError>,
    ) -> Result<Vec<S>, BindError> {
        node.listen.iter().map(|&ip| open(self, SocketAddr::new(ip, number), port)).collect()
    }

    pub(super) fn tcp(
        &mut self,
        address: SocketAddr,
        port: Port,
    ) -> Result<TcpListener, BindError> {
        explain("TCP", address, port, || {
            let socket = self.bound(address, Type::STREAM)?;
            socket.listen(BACKLOG)?;
            socket.set_nonblocking(true)?;
            TcpListener::from_std(self.keep(socket)?.into())
        })
    }

    pub(super) fn udp(&mut self, address: SocketAddr, port: Port) -> Result<UdpPort, BindError> {
        explain("UDP", address, port, || {
            let socket = self.bound(address, Type::DGRAM)?;
            UdpPort::new(self.keep(socket)?.into())
        })
    }

    /// Closes the inherited sockets that the pool file has no use for.
    pub(super) fn close_unused(&mut self) {
        self.inherited.drain(..).for_each(close);
    }

    /// Runs `open`. If that fails, no port that it has opened stays open.
    pub(super) fn all_or_none<T, E>(
        &mut self,
        open: impl FnOnce(&mut Self) -> Result<T, E>,
    ) -> Result<T, E> {
        let before = self.in_use.len();
        let opened = open(self);
        if opened.is_err() && self.in_use.len() > before {
            self.in_use.truncate(before);
            systemd::remove_stored_sockets();
            self.in_use.iter().for_each(|socket| systemd::store_socket(socket.as_fd()));
        }
        opened
    }

    /// No process will follow, so each port is to close when its listener does.
    pub(super) fn release(&mut self) {
        systemd::remove_stored_sockets();
        self.in_use.clear();
    }

    pub(super) fn into_sockets(self) -> Vec<Socket> {
        self.in_use
    }

    fn bound(&mut self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        let address_of =
            |socket: &Socket| local_address(socket).filter(|_| socket.r#type().ok() == Some(kind));
        if let Some(index) = self.inherited.iter().position(|it| address_of(it) == Some(address)) {
            return Ok(self.inherited.swap_remove(index));
        }
        // `listen` has changed from a wildcard, or to one.
        let is_in_the_way =
            |socket: &mut Socket| address_of(socket).is_some_and(|other| overlap(address, other));
        let closed = self.inherited.extract_if(.., is_in_the_way).map(close).count();
        let deadline = Instant::now() + if closed > 0 { CLOSING_TIME } else { Duration::ZERO };
        loop {
            match bind(address, kind) {
                Err(error) if error.kind() == ErrorKind::AddrInUse && Instant::now() < deadline => {
                    thread::sleep(CLOSING_TIME / 100);
                }
                bound => return bound,
            }
        }
    }

    fn keep(&mut self, socket: Socket) -> io::Result<Socket> {
        self.in_use.push(socket.try_clone()?);
        systemd::store_socket(socket.as_fd());
        Ok(socket)
    }
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        // So that `::` and `0.0.0.0` can both be listed.
        socket.set_only_v6(true)?;
    }
    // Without this, a start would have to wait for the last run's connections to leave TIME_WAIT.
    socket.set_reuse_address(kind == Type::STREAM)?;
    socket.bind(&address.into())?;
    Ok(socket)
}

fn local_address(socket: &Socket) -> Option<SocketAddr> {
    socket.local_addr().ok()?.as_socket()
}

/// Whether two different addresses cannot both be bound.
fn overlap(one: SocketAddr, other: SocketAddr) -> bool {
    let has_wildcard = one.ip().is_unspecified() || other.ip().is_unspecified();
    one.port() == other.port() && one.is_ipv4() == other.is_ipv4() && has_wildcard
}

fn close(inherited: Socket) {
    let address = local_address(&inherited).map_or("no IP address".into(), |it| it.to_string());
    warn!("closing an inherited socket ({address}), which the pool file does not give this node");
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
    use tokio::net::{TcpStream, UdpSocket};

    use super::*;

    const ANY_PORT: &str = "127.0.0.1:0";

    #[tokio::test]
    async fn a_taken_port_is_named_with_its_key() {
        let mut ports = Ports::default();
        let first = ports.tcp(ANY_PORT.parse().unwrap(), Port::Overlay).unwrap();
        let address = first.local_addr().unwrap();
        let error = ports.tcp(address, Port::Overlay).unwrap_err().to_string();
        let start =
            format!("cannot listen on TCP {address} (`ports.overlay`): the port is already");
        assert!(error.starts_with(&start), "{error}");

        let first = UdpSocket::bind(ANY_PORT).await.unwrap();
        let error = ports.udp(first.local_addr().unwrap(), Port::Dns).unwrap_err().to_string();
        assert!(error.contains("change `ports.dns`"), "{error}");
    }

    #[tokio::test]
    async fn an_inherited_socket_is_used_for_its_own_address_and_transport_alone() {
        let mut old = Ports::default();
        let address = old.tcp(ANY_PORT.parse().unwrap(), Port::Dns).unwrap().local_addr().unwrap();
        let unused = old.tcp(ANY_PORT.parse().unwrap(), Port::Http).unwrap().local_addr().unwrap();
        let waiting = TcpStream::connect(address).await.unwrap();

        let mut new = Ports::new(old.into_sockets());
        let _ = new.udp(address, Port::Dns);
        let (_, from) = new.tcp(address, Port::Dns).unwrap().accept().await.unwrap();
        assert_eq!(from, waiting.local_addr().unwrap());
        new.close_unused();
        assert!(
            new.inherited.is_empty()
                && new.in_use.iter().all(|it| local_address(it) != Some(unused))
        );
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
