//! Asks a site's own address whether it still answers, when its monitor no longer does.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_overlay::event::Event;
use floodway_overlay::names::SiteName;
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::timeout;
use tracing::debug;

use crate::config::Config;
use crate::node::pool::{Events, Pool};
use crate::probe;

/// No longer than the time between probes, so that a site has one at a time.
const TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) struct DirectProbes {
    /// Where to ask, and for which page.
    direct: BTreeMap<SiteName, (Vec<SocketAddr>, String)>,
}

impl DirectProbes {
    pub(crate) fn new(config: &Config) -> Self {
        let sites = config.sites.iter().filter_map(|(name, site)| {
            let addresses = site.direct.iter().map(|&ip| SocketAddr::new(ip, config.ports.http));
            Some((name.clone(), (addresses.collect(), site.monitor.as_ref()?.probe.clone())))
        });
        Self { direct: sites.collect() }
    }

    /// Makes each probe that the pool asks for, and tells it of those that fail.
    pub(crate) async fn run(self, mut events: Events, pool: Pool) {
        let probe = async |site: SiteName| {
            // A reload may have added the site, and is then about to restart this task.
            let Some((addresses, target)) = self.direct.get(&site) else { return };
            if !answers(&site, target, addresses).await {
                pool.tell(move |driver, now| driver.member.handle_failed_direct_probe(now, &site));
            }
        };
        let mut probes = FuturesUnordered::new();
        loop {
            tokio::select! {
                event = events.next() => match event {
                    Some(Event::ProbeDirect(site)) => probes.push(probe(site)),
                    Some(_) => {}
                    None => return,
                },
                Some(()) = probes.next() => {}
            }
        }
    }
}

/// One address is enough: this node may simply have no route to the other family.
async fn answers(site: &SiteName, target: &str, addresses: &[SocketAddr]) -> bool {
    let ask = async |address: SocketAddr| {
        let server = Origin { host: address.ip().to_string(), port: address.port(), tls: None };
        timeout(TIMEOUT, probe::ask(&server, site, target, false)).await
    };
    let mut attempts: FuturesUnordered<_> = addresses.iter().copied().map(ask).collect();
    while let Some(outcome) = attempts.next().await {
        match outcome.unwrap_or_else(|late| Err(late.to_string())) {
            Ok(()) => return true,
            Err(error) => debug!(%site, %error, "a probe failed"),
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpListener;

    use super::*;

    /// Sends `reply` once it is asked for `example.org`, and then keeps the connection open.
    async fn server(reply: &'static str) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(async move {
            let mut lines = BufReader::new(listener.accept().await.unwrap().0).lines();
            while let Ok(Some(line)) = lines.next_line().await {
                if line == "Host: example.org" {
                    lines.get_mut().write_all(reply.as_bytes()).await.unwrap();
                }
            }
        });
        address
    }

    const NOT_FOUND: &str = "HTTP/1.1 404 Not Found\r\ncontent-length: 9999\r\n\r\nunfinished";
    const UNAVAILABLE: &str = "HTTP/1.1 503 Unavailable\r\ncontent-length: 0\r\n\r\n";

    #[tokio::test]
    async fn any_head_under_500_from_any_address_is_an_answer() {
        let addresses = [server(UNAVAILABLE).await, server("").await, server(NOT_FOUND).await];
        assert!(answers(&"example.org".parse().unwrap(), "/", &addresses).await);
    }

    #[tokio::test]
    async fn an_error_nonsense_or_silence_is_none() {
        let addresses = [server(UNAVAILABLE).await, server("hello\r\n").await, server("").await];
        assert!(!answers(&"example.org".parse().unwrap(), "/", &addresses).await);
    }
}
