//! Whether each node's ports are open at each of its addresses, and it is the node that answers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::{Role, SiteName};
use futures_util::future::join_all;
use hickory_proto::rr::RecordType;
use http::Request;
use http::header::HOST;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::dns::{self, Question};
use super::findings::Finding;
use super::{Patient, fetching, list};
use crate::config::{Config, Node};

const PATIENCE: Duration = Duration::from_secs(6);

/// The admin port is not among them: it is meant to be out of reach.
#[derive(Clone, Copy)]
enum Door {
    DnsUdp,
    DnsTcp,
    Http,
    Https,
    Overlay,
}

impl Door {
    fn all_of(node: &Node, config: &Config) -> Vec<Self> {
        let served = || config.sites.iter().filter(|(name, _)| config.serves(&node.name, name));
        let doors = [
            (Self::DnsUdp, node.has(Role::Dns)),
            (Self::DnsTcp, node.has(Role::Dns)),
            (Self::Http, served().next().is_some()),
            (Self::Https, served().any(|(_, site)| site.https)),
            (Self::Overlay, true),
        ];
        doors.into_iter().filter_map(|(door, is_needed)| is_needed.then_some(door)).collect()
    }

    fn parts(self, config: &Config) -> (&'static str, &'static str, u16) {
        match self {
            Self::DnsUdp => ("DNS", "UDP", config.ports.dns),
            Self::DnsTcp => ("DNS", "TCP", config.ports.dns),
            Self::Http => ("HTTP", "TCP", config.ports.http),
            Self::Https => ("HTTPS", "TCP", config.ports.https),
            Self::Overlay => ("overlay", "TCP", config.ports.overlay),
        }
    }

    /// `false` if some other server answers.
    async fn knock(self, node: &Node, address: SocketAddr, site: &SiteName) -> io::Result<bool> {
        let question = Question::direct(dns::name(site.as_str())?, RecordType::SOA);
        match self {
            Self::DnsUdp => Ok(question.over_udp(address).await?.metadata.authoritative),
            Self::DnsTcp => Ok(question.over_tcp(address).await?.metadata.authoritative),
            Self::Http => signs_its_answers(node, TcpStream::connect(address).await?).await,
            Self::Https | Self::Overlay => TcpStream::connect(address).await.map(|_| true),
        }
    }
}

pub(super) async fn check(patient: &Patient<'_>) -> Vec<Finding> {
    join_all(patient.nodes().map(|node| check_node(patient.config, node))).await.concat()
}

async fn check_node(config: &Config, node: &Node) -> Vec<Finding> {
    let doors = Door::all_of(node, config);
    let site = config.sites.keys().next().expect("a pool has a site");
    let knocks = node.addresses.iter().flat_map(|&ip| doors.iter().map(move |&door| (ip, door)));
    let faults = join_all(knocks.map(async |(ip, door)| {
        let (service, transport, port) = door.parts(config);
        let address = SocketAddr::new(ip, port);
        let outcome = timeout(PATIENCE, door.knock(node, address, site)).await;
        let what = format!("{service} at {transport} {address}");
        match outcome.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())) {
            Ok(true) => None,
            Ok(false) => Some(Finding::failure(
                format!("another server answers {what}."),
                "Stop that server, or forward the port to the node, or correct the node's `address`.",
            )),
            Err(error) if is_this_machines(&error) => {
                Some(Finding::skipped(format!("this machine has no route to {ip}.")))
            }
            Err(error) => Some(Finding::failure(
                format!("no {what}: {error}."),
                format!(
                    "Open {transport} port {port} in its firewall and its provider's, and see that \
                     its `listen` takes in that address. Behind NAT, forward the port."
                ),
            )),
        }
    }));
    let mut findings: Vec<_> = faults.await.into_iter().flatten().collect();
    if !findings.iter().any(Finding::is_failure) {
        let open = doors.iter().map(|door| door.parts(config));
        let open =
            list(open.map(|(service, transport, port)| format!("{service} {transport} {port}")));
        findings.insert(0, Finding::good(format!("open: {open}.")));
    }
    findings.into_iter().map(|finding| finding.at(&node.name)).collect()
}

/// As when it has no IPv6, which says nothing about the node.
pub(super) fn is_this_machines(error: &io::Error) -> bool {
    let lacks_family = error.raw_os_error() == Some(rustix::io::Errno::AFNOSUPPORT.raw_os_error());
    lacks_family
        || matches!(error.kind(), ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable)
}

/// A node names itself in `Cache-Status` even when it refuses a host, which costs no origin anything.
async fn signs_its_answers(node: &Node, stream: TcpStream) -> io::Result<bool> {
    let Ok(answer) = fetching::send(stream, Request::get("/").header(HOST, "doctor.invalid")).await
    else {
        return Ok(false);
    };
    let status = answer.headers().get("cache-status").and_then(|value| value.to_str().ok());
    let signer = status.and_then(|status| status.split(';').next());
    Ok(signer.is_some_and(|signer| signer.trim_matches('"') == node.name.as_str()))
}
