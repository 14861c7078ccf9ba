//! Connects to each proxy's public ports as a visitor would, and tells the proxy how that went.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use floodway_overlay::{Door, Event, NodeId};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::net::TcpStream;
use tokio::time::{MissedTickBehavior, interval, timeout};

use super::pool::{Events, Pool};
use crate::config::{Config, Node};

/// Also how long a knock may take, which leaves time for a lost SYN to be sent again.
pub(super) const PERIOD: Duration = Duration::from_secs(2);

pub(super) struct Knocker {
    others: BTreeMap<NodeId, Vec<IpAddr>>,
    doors: Vec<(Door, u16)>,
}

impl Knocker {
    pub(super) fn new(config: &Config, me: &Node) -> Self {
        let others = config.nodes.values().filter(|node| node.name != me.name);
        let mut doors = vec![(Door::Http, config.ports.http)];
        if config.sites.values().any(|site| site.https) {
            doors.push((Door::Https, config.ports.https));
        }
        Self {
            others: others.map(|node| (node.name.clone(), node.addresses.clone())).collect(),
            doors,
        }
    }

    /// Knocks at its share of the live proxies in turn, and at one that has just come up at once.
    pub(super) async fn run(self, mut events: Events, pool: Pool) {
        let mut rounds = interval(PERIOD);
        rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut knocks = FuturesUnordered::new();
        loop {
            let only = tokio::select! {
                _ = rounds.tick() => None,
                event = events.next() => match event {
                    Some(Event::Up(node)) => Some(node),
                    Some(_) => continue,
                    None => return,
                },
                Some(()) = knocks.next() => continue,
            };
            let proxies = pool.to_knock_at();
            let is_due = |node| proxies.contains(node) && only.as_ref().is_none_or(|it| it == node);
            for (node, addresses) in self.others.iter().filter(|(node, _)| is_due(node)) {
                knocks.extend(self.doors.iter().map(|&door| knock(&pool, node, addresses, door)));
            }
        }
    }
}

async fn knock(pool: &Pool, node: &NodeId, addresses: &[IpAddr], (door, port): (Door, u16)) {
    let sockets = addresses.iter().map(|&ip| SocketAddr::new(ip, port));
    if let Some(accepted) = any_accepts(sockets.collect()).await {
        pool.knocked(node, door, accepted);
    }
}

/// One address is enough: this node may simply have no route to the other family. `None` if it
/// cannot tell.
pub(super) async fn any_accepts(sockets: Vec<SocketAddr>) -> Option<bool> {
    let connect = |socket| timeout(PERIOD, TcpStream::connect(socket));
    let mut attempts: FuturesUnordered<_> = sockets.into_iter().map(connect).collect();
    let mut is_shut = false;
    while let Some(outcome) = attempts.next().await {
        match outcome.unwrap_or_else(|late| Err(late.into())) {
            Ok(_) => return Some(true),
            Err(error) => is_shut |= is_the_far_ends(&error),
        }
    }
    is_shut.then_some(false)
}

/// Other errors, such as a want of descriptors, say nothing about the far end.
fn is_the_far_ends(error: &io::Error) -> bool {
    use ErrorKind::{ConnectionRefused, HostUnreachable, TimedOut};
    matches!(error.kind(), ConnectionRefused | HostUnreachable | TimedOut)
}
