//! Connects to each proxy's public ports as a visitor would, and tells the proxy how that went.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floodway_overlay::event::Event;
use floodway_overlay::names::NodeId;
use floodway_overlay::protocol::reports::PublicPort;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::pool::{Events, Pool};
use crate::config::{Config, Node};

/// The time between checks, and the time-out of each. It allows for a lost SYN to be sent again.
pub(super) const PERIOD: Duration = Duration::from_secs(2);

pub(super) struct PortChecks {
    others: BTreeMap<NodeId, Vec<IpAddr>>,
    ports: Vec<(PublicPort, u16)>,
}

impl PortChecks {
    pub(super) fn new(config: &Config, me: &Node) -> Self {
        let others = config.nodes.values().filter(|node| node.name != me.name);
        let mut ports = vec![(PublicPort::Http, config.ports.http)];
        if config.sites.values().any(|site| site.https) {
            ports.push((PublicPort::Https, config.ports.https));
        }
        Self {
            others: others.map(|node| (node.name.clone(), node.addresses.clone())).collect(),
            ports,
        }
    }

    /// Checks this node's share of the live proxies regularly, and a proxy that comes up at once.
    pub(super) async fn run(self, mut events: Events, pool: Pool) {
        let mut rounds = interval(PERIOD);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut checks = FuturesUnordered::new();
        loop {
            let only = tokio::select! {
                _ = rounds.tick() => None,
                event = events.next() => match event {
                    Some(Event::Up(node)) => Some(node),
                    Some(_) => continue,
                    None => return,
                },
                Some(()) = checks.next() => continue,
            };
            let proxies = pool.ask(|driver, _| driver.member.port_check_targets()).await;
            let is_due = |node| proxies.contains(node) && only.as_ref().is_none_or(|it| it == node);
            for (node, addresses) in self.others.iter().filter(|(node, _)| is_due(node)) {
                checks.extend(self.ports.iter().map(|&kind| check(&pool, node, addresses, kind)));
            }
        }
    }
}

async fn check(pool: &Pool, node: &NodeId, addresses: &[IpAddr], (kind, port): (PublicPort, u16)) {
    let sockets = addresses.iter().map(|&ip| SocketAddr::new(ip, port));
    if let Some(accepted) = any_accepts(sockets.collect()).await {
        let node = node.clone();
        pool.tell(move |driver, _| driver.member.report_port_check(&node, kind, accepted));
    }
}

/// One address is enough: this node may simply have no route to the other family. Returns
/// `None` if every attempt failed for a reason on this node.
pub(super) async fn any_accepts(sockets: Vec<SocketAddr>) -> Option<bool> {
    let connect = |socket| timeout(PERIOD, TcpStream::connect(socket));
    let mut attempts: FuturesUnordered<_> = sockets.into_iter().map(connect).collect();
    let mut is_closed = false;
    while let Some(outcome) = attempts.next().await {
        match outcome.unwrap_or_else(|late| Err(late.into())) {
            Ok(_) => return Some(true),
            Err(error) => is_closed |= is_from_the_far_end(&error),
        }
    }
    is_closed.then_some(false)
}

/// Other errors, such as a lack of descriptors, say nothing about the far end.
fn is_from_the_far_end(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionRefused, HostUnreachable, TimedOut};
    matches!(error.kind(), ConnectionRefused | HostUnreachable | TimedOut)
}
