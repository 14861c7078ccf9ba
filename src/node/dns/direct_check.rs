//! Tries a site's own address while DNS sends visitors there and nothing shows that they arrive.

use std::net::SocketAddr;
use std::sync::Arc;

use floodway_overlay::event::DnsAnswer;
use floodway_overlay::names::SiteName;
use floodway_overlay::protocol::divert::Pin;
use futures_util::future::join_all;
use tokio::time::{MissedTickBehavior, interval};

use crate::config::{Config, Site};
use crate::node::history::History;
use crate::node::pool::{Pool, Snapshot};
use crate::node::port_check::{self, PERIOD};

/// A site that only has no visitors is tried once in this many rounds, as long as it accepts.
const IDLE_ROUNDS: u32 = 15;
/// Requests a second. The status shows a lower rate as 0.0.
const IDLE_RATE: f64 = 0.05;

/// Runs on a DNS node until its next reload.
pub(crate) async fn run(pool: Pool, history: Arc<History>) {
    let (config, mut rounds) = (pool.config(), interval(PERIOD));
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for round in (0..IDLE_ROUNDS).cycle() {
        rounds.tick().await;
        let check = async |(name, site)| {
            let checks = history.checks(name);
            let is_idle_round = round == 0 || checks.direct_accepts() == Some(false);
            let is_due = is_due(&pool, name, site, is_idle_round).await;
            checks
                .note_direct_check(name, if is_due { accepts(&config, site).await } else { None });
        };
        join_all(config.sites.iter().map(check)).await;
    }
}

async fn is_due(pool: &Pool, name: &SiteName, site: &Site, is_idle_round: bool) -> bool {
    if matches!(pool.feeds().dns_answers.borrow().get(name), Some((DnsAnswer::Proxies(_), _))) {
        return false;
    }
    if stays_direct(&pool.snapshot(), name, site) {
        return true;
    }
    let name = name.clone();
    is_idle_round && pool.ask(move |driver, _| driver.member.request_rate(&name)).await < IDLE_RATE
}

/// Whether nothing would move the site's visitors away from its own address, even if that is dead.
fn stays_direct(pool: &Snapshot, name: &SiteName, site: &Site) -> bool {
    let is_monitored = site.monitor.as_ref().is_some_and(|it| pool.is_up(&it.rules.node));
    let is_pinned = pool.sites.get(name).is_some_and(|site| site.pin == Pin::Direct);
    !is_monitored || is_pinned || pool.is_diverted(name)
}

async fn accepts(config: &Config, site: &Site) -> Option<bool> {
    let ports = [config.ports.http].into_iter().chain(site.https.then_some(config.ports.https));
    let on_port = |port| site.direct.iter().map(move |&ip| SocketAddr::new(ip, port));
    port_check::any_accepts(ports.flat_map(on_port).collect()).await
}
