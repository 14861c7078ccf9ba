//! The loopback addresses and ports of the demo's nodes, and their pool file.

use std::fmt::Write;
use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::time::Duration;

use anyhow::{Context, Result};

use crate::cli::demo::site;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Node {
    pub(crate) name: &'static str,
    role: &'static str,
    /// The last byte of its address.
    host: u8,
}

pub(crate) const SHIELD: Node = Node { name: "shield", role: "monitor", host: 1 };
pub(crate) const DNS: Node = Node { name: "dns", role: "dns", host: 2 };
pub(crate) const PROXIES: [Node; 4] = [
    Node { name: "kyoto", role: "proxy", host: 3 },
    Node { name: "osaka", role: "proxy", host: 4 },
    Node { name: "nara", role: "proxy", host: 5 },
    Node { name: "kobe", role: "proxy", host: 6 },
];
/// The proxy that is killed when half of the visitors have come.
pub(crate) const KILLED_PROXY: Node = PROXIES[1];
const ORIGIN_HOST: u8 = 100;

/// Far shorter than the defaults, so that the demo takes only seconds.
pub(crate) const TTL: Duration = Duration::from_secs(2);
pub(crate) const RELEASE_AFTER: Duration = Duration::from_secs(3);
/// Requests a second.
pub(crate) const TRIGGER_RATE: u32 = 100;

pub(crate) fn nodes() -> impl Iterator<Item = Node> {
    [SHIELD, DNS].into_iter().chain(PROXIES)
}

#[derive(Clone, Copy)]
pub(crate) enum Port {
    Dns,
    Http,
    Overlay,
    Admin,
}

/// A `127.x.y` network and consecutive ports, chosen at random so that demos can run side by side.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    network: [u8; 2],
    first_port: u16,
}

impl Layout {
    pub(crate) fn find_free() -> Result<Self> {
        let attempt = || {
            let layout = Self::random();
            layout.try_ports().map(|()| layout)
        };
        (0..20).fold(attempt(), |found, _| found.or_else(|_| attempt())).context(
            "found no free ports on 127.x.y.z; the demo needs all of 127.0.0.0/8 on the loopback \
             interface, as Linux has it by default",
        )
    }

    /// The ports lie below those that Linux gives to outgoing connections.
    fn random() -> Self {
        let network = [rand::random_range(1..255), rand::random()];
        Self { network, first_port: rand::random_range(2000..3000) * 10 }
    }

    fn try_ports(&self) -> io::Result<()> {
        for node in nodes() {
            for port in [Port::Dns, Port::Http, Port::Overlay, Port::Admin] {
                TcpListener::bind(self.socket(node, port))?;
                UdpSocket::bind(self.socket(node, port))?;
            }
        }
        Ok(())
    }

    fn host(&self, host: u8) -> IpAddr {
        Ipv4Addr::new(127, self.network[0], self.network[1], host).into()
    }

    pub(crate) fn origin(&self) -> IpAddr {
        self.host(ORIGIN_HOST)
    }

    pub(crate) fn ip(&self, node: Node) -> IpAddr {
        self.host(node.host)
    }

    pub(crate) fn port(&self, port: Port) -> u16 {
        self.first_port + port as u16
    }

    pub(crate) fn socket(&self, node: Node, port: Port) -> SocketAddr {
        SocketAddr::new(self.ip(node), self.port(port))
    }

    pub(crate) fn pool_file(&self, secret_file: &str, origin: SocketAddr) -> String {
        let [dns, http, overlay, admin] =
            [Port::Dns, Port::Http, Port::Overlay, Port::Admin].map(|port| self.port(port));
        let nodes = nodes().fold(String::new(), |mut lines, node| {
            let (Node { name, role, .. }, address) = (node, self.ip(node));
            let _ = write!(lines, "\n  {name}: {{address: {address}, roles: [{role}]}}");
            lines
        });
        let (site, shield) = (site::NAME, SHIELD.name);
        let (ttl, after) = (TTL.as_secs(), RELEASE_AFTER.as_secs());
        format!(
            "\
secret_file: {secret_file}
ports: {{dns: {dns}, http: {http}, overlay: {overlay}, admin: {admin}}}
nodes:{nodes}
sites:
  {site}:
    origin: http://{origin}
    monitor: {{node: {shield}}}
    # Short times suit a demo. A real site does better with the defaults.
    ttl: {ttl}s
    trigger: {{rate: {TRIGGER_RATE}, window: 1s}}
    release: {{after: {after}s}}
"
        )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_layout_with_one_port_taken_is_not_free() {
        let layout = Layout::find_free().unwrap();
        let _taken = UdpSocket::bind(layout.socket(DNS, Port::Dns)).unwrap();
        assert_eq!(layout.try_ports().unwrap_err().kind(), io::ErrorKind::AddrInUse);
    }
}
