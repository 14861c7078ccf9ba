//! Whether each node's ports are open at each of its addresses, and it is the node that answers.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::time::Duration;

use floodway_overlay::names::SiteName;
use floodway_overlay::roster::Role;
use futures_util::future::join_all;
use hickory_proto::rr::RecordType;
use http::Request;
use http::header::HOST;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::cli::doctor::clients::dns::{self, Question};
use crate::cli::doctor::clients::http::send;
use crate::cli::doctor::clients::is_local_failure;
use crate::cli::doctor::findings::Finding;
use crate::cli::doctor::live_pool::LivePool;
use crate::config::{Config, Node};
use crate::text::list;

const TIMEOUT: Duration = Duration::from_secs(6);

/// What a node listens for. The admin port is left out, since it is meant to be unreachable.
#[derive(Clone, Copy)]
enum Service {
    DnsUdp,
    DnsTcp,
    Http,
    Https,
    Overlay,
}

impl Service {
    fn all_of(node: &Node, config: &Config) -> Vec<Self> {
        let served = || config.sites.iter().filter(|(name, _)| config.serves(&node.name, name));
        let services = [
            (Self::DnsUdp, node.has(Role::Dns)),
            (Self::DnsTcp, node.has(Role::Dns)),
            (Self::Http, served().next().is_some()),
            (Self::Https, served().any(|(_, site)| site.https)),
            (Self::Overlay, true),
        ];
        services
            .into_iter()
            .filter_map(|(service, is_needed)| is_needed.then_some(service))
            .collect()
    }

    fn label_transport_and_port(self, config: &Config) -> (&'static str, &'static str, u16) {
        match self {
            Self::DnsUdp => ("DNS", "UDP", config.ports.dns),
            Self::DnsTcp => ("DNS", "TCP", config.ports.dns),
            Self::Http => ("HTTP", "TCP", config.ports.http),
            Self::Https => ("HTTPS", "TCP", config.ports.https),
            Self::Overlay => ("overlay", "TCP", config.ports.overlay),
        }
    }

    /// Returns `false` if some other server answers.
    async fn is_answered_by(
        self,
        node: &Node,
        address: SocketAddr,
        site: &SiteName,
    ) -> io::Result<bool> {
        let question = Question::direct(dns::name(site.as_str())?, RecordType::SOA);
        match self {
            Self::DnsUdp => Ok(question.over_udp(address).await?.metadata.authoritative),
            Self::DnsTcp => Ok(question.over_tcp(address).await?.metadata.authoritative),
            Self::Http => names_itself(node, TcpStream::connect(address).await?).await,
            Self::Https | Self::Overlay => TcpStream::connect(address).await.map(|_| true),
        }
    }
}

pub(crate) async fn check(pool: &LivePool<'_>) -> Vec<Finding> {
    join_all(pool.nodes().map(|node| check_node(pool.config, node))).await.concat()
}

async fn check_node(config: &Config, node: &Node) -> Vec<Finding> {
    let services = Service::all_of(node, config);
    let site = config.sites.keys().next().expect("a pool has a site");
    let targets =
        node.addresses.iter().flat_map(|&ip| services.iter().map(move |&service| (ip, service)));
    let problems = join_all(targets.map(async |(ip, service)| {
        let (label, transport, port) = service.label_transport_and_port(config);
        let address = SocketAddr::new(ip, port);
        let outcome = timeout(TIMEOUT, service.is_answered_by(node, address, site)).await;
        let what = format!("{label} at {transport} {address}");
        match outcome.unwrap_or_else(|_| Err(ErrorKind::TimedOut.into())) {
            Ok(true) => None,
            Ok(false) => Some(Finding::failure(
                format!("another server answers {what}."),
                "Stop that server, or forward the port to the node, or correct the node's `address`.",
            )),
            Err(error) if is_local_failure(&error) => {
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
    let mut findings: Vec<_> = problems.await.into_iter().flatten().collect();
    if !findings.iter().any(Finding::is_failure) {
        let open = services.iter().map(|service| service.label_transport_and_port(config));
        let open = list(open.map(|(label, transport, port)| format!("{label} {transport} {port}")));
        findings.insert(0, Finding::good(format!("open: {open}.")));
    }
    findings.into_iter().map(|finding| finding.at(&node.name)).collect()
}

/// A node names itself in `Cache-Status` even when it refuses an unknown host, and such a request
/// never reaches an origin.
async fn names_itself(node: &Node, stream: TcpStream) -> io::Result<bool> {
    let Ok(answer) = send(stream, Request::get("/").header(HOST, "doctor.invalid")).await else {
        return Ok(false);
    };
    let status = answer.headers().get("cache-status").and_then(|value| value.to_str().ok());
    let sender = status.and_then(|status| status.split(';').next());
    Ok(sender.is_some_and(|sender| sender.trim_matches('"') == node.name.as_str()))
}
