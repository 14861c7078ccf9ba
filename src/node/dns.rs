//! The `dns` role: a name server that answers as the pool steers it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_dns::{Catalog, Server, UdpPort};
use floodway_overlay::{Answer, SiteName};
use futures_util::FutureExt;
use prometheus::Registry;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::Pool;
use super::ports::{self, Port};
use super::probe::Prober;
use crate::config::{Config, Node};

/// How long a starting node lets queries wait while it looks for its diverted sites' proxies.
/// Answering at once would send each of those resolvers to the origin for a whole TTL.
const FIRST_ANSWER_WAIT: Duration = Duration::from_secs(1);

type Answers = watch::Receiver<BTreeMap<SiteName, Answer>>;

pub(super) struct NameServer {
    catalog: Arc<Catalog>,
    server: Server,
    udp: Vec<UdpPort>,
    tcp: Vec<TcpListener>,
    sites: Vec<SiteName>,
    prober: Prober,
}

impl NameServer {
    pub(super) fn bind(config: &Config, node: &Node, registry: &Registry) -> Result<Self> {
        let catalog = config.catalog.clone().context("the zones were not loaded for this node")?;
        Ok(Self {
            server: Server::new(catalog.clone(), registry)?,
            catalog,
            udp: ports::each(node, config.ports.dns, Port::Dns, ports::udp)?,
            tcp: ports::each(node, config.ports.dns, Port::Dns, ports::tcp)?,
            sites: config.sites.keys().cloned().collect(),
            prober: Prober::new(config),
        })
    }

    pub(super) fn start(mut self, pool: &Pool, tasks: &mut JoinSet<()>) {
        self.sites.retain(|site| pool.state(site).is_diverted());
        let ready = first_answers(self.catalog.clone(), pool.answers(), self.sites).shared();
        for socket in self.udp {
            let server = self.server.clone();
            tasks.spawn(ready.clone().then(|()| server.serve_udp(socket)));
        }
        for socket in self.tcp {
            let server = self.server.clone();
            tasks.spawn(ready.clone().then(|()| server.serve_tcp(socket)));
        }
        let mut answers = pool.answers();
        tasks.spawn(ready.then(async move |()| {
            while answers.changed().await.is_ok() {
                steer(&self.catalog, &mut answers);
            }
        }));
        tasks.spawn(self.prober.run(pool.events(), pool.clone()));
    }
}

async fn first_answers(catalog: Arc<Catalog>, mut answers: Answers, diverted: Vec<SiteName>) {
    let found = answers.wait_for(|known| diverted.iter().all(|site| known.contains_key(site)));
    // With no proxy to be found, direct is the right answer after all.
    let _ = timeout(FIRST_ANSWER_WAIT, found).await;
    steer(&catalog, &mut answers);
}

fn steer(catalog: &Catalog, answers: &mut Answers) {
    for (site, answer) in answers.borrow_and_update().iter() {
        catalog.set(site, answer);
    }
}
