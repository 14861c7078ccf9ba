//! The `dns` role: a name server that answers as the pool steers it.
//!
//! A DNS node also tries each site's own address: by a [`direct_check`] for the status, and by a
//! [`direct_probe`] when the site's monitor is silent.

pub(super) mod direct_check;
pub(super) mod direct_probe;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_dns::answer::CookieSecrets;
use floodway_dns::server::Server;
use floodway_dns::transport::{UdpPort, tcp, udp};
use floodway_dns::zone::Catalog;
use futures_util::FutureExt;
use parking_lot::Mutex;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::acme;
use super::pool::{DnsAnswers, Pool};
use super::ports::{Port, Ports};
use crate::config::{Config, Node};

/// How long a starting node lets queries wait while it looks for its diverted sites' proxies.
/// Answering at once would send each of those resolvers to the origin for a whole TTL.
const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(1);

/// A name server that has its ports, and answers nothing yet.
pub(super) struct BoundNameServer {
    server: Server,
    udp: Vec<UdpPort>,
    tcp: Vec<TcpListener>,
}

impl BoundNameServer {
    pub(super) fn bind(
        config: &Config,
        node: &Node,
        ports: &mut Ports,
        registry: &Registry,
    ) -> Result<Self> {
        let catalog = config.catalog.clone().context("the zones were not loaded for this node")?;
        Ok(Self {
            server: Server::new(catalog, registry)?,
            udp: ports.each(node, config.ports.dns, Port::Dns, Ports::udp)?,
            tcp: ports.each(node, config.ports.dns, Port::Dns, Ports::tcp)?,
        })
    }

    pub(super) fn start(self, pool: &Pool, tasks: &mut JoinSet<()>) -> NameServer {
        let answers = Arc::new(Mutex::new(pool.feeds().dns_answers.subscribe()));
        let name_server = NameServer { server: self.server.clone(), pool: pool.clone(), answers };
        name_server.configure();
        let ready = name_server.clone().first_answers().shared();
        for socket in self.udp {
            let server = self.server.clone();
            tasks.spawn(ready.clone().then(|()| udp::serve(server, socket)));
        }
        for socket in self.tcp {
            let server = self.server.clone();
            tasks.spawn(ready.clone().then(|()| tcp::serve(server, socket)));
        }
        tasks.spawn(acme::order(pool.clone(), self.server));
        let (mut changes, steered) = (pool.feeds().dns_answers.subscribe(), name_server.clone());
        tasks.spawn(ready.then(async move |()| {
            while changes.changed().await.is_ok() {
                steered.steer(None);
            }
        }));
        name_server
    }
}

#[derive(Clone)]
pub(super) struct NameServer {
    server: Server,
    pool: Pool,
    /// Locked while the answers are applied, so that none goes to a catalog that is being replaced.
    answers: Arc<Mutex<watch::Receiver<DnsAnswers>>>,
}

impl NameServer {
    /// Takes up the pool's new settings and these zones, without a moment in which a diverted site
    /// is direct.
    pub(super) fn serve(&self, catalog: Arc<Catalog>) {
        self.configure();
        self.steer(Some(catalog));
    }

    fn configure(&self) {
        let config = self.pool.config();
        let secrets = &config.secrets;
        let others = secrets.accepted().skip(1).map(cookie_secret);
        self.server
            .set_cookie_secrets(CookieSecrets::new(cookie_secret(secrets.presented()), others));
        self.server.set_rate_limit(config.dns_rate_limit);
    }

    async fn first_answers(self) {
        let pool = &self.pool;
        let (snapshot, mut answers) =
            (pool.snapshot().clone(), pool.feeds().dns_answers.subscribe());
        let diverted = snapshot.sites.keys().filter(|site| snapshot.is_diverted(site));
        let diverted: Vec<_> = diverted.collect();
        let found = answers.wait_for(|known| diverted.iter().all(|&site| known.contains_key(site)));
        // With no proxy to be found, direct is the right answer after all.
        let _ = timeout(FIRST_ANSWER_WAIT, found).await;
        self.steer(None);
    }

    fn steer(&self, new: Option<Arc<Catalog>>) {
        let answers = self.answers.lock();
        let catalog = new.unwrap_or_else(|| self.server.catalog());
        for (site, (answer, by_region)) in answers.borrow().iter() {
            catalog.set_by_region(site, answer, by_region);
        }
        self.server.set_catalog(catalog);
    }
}

fn cookie_secret(pool_secret: &[u8]) -> [u8; 16] {
    let key = blake3::derive_key("floodway dns cookie v1", pool_secret);
    std::array::from_fn(|index| key[index])
}
