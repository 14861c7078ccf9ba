//! Tries a site's own address while DNS sends visitors there and nothing would divert them.

use std::net::SocketAddr;

use floodway_overlay::{Answer, Pin, SiteName};
use futures_util::future::join_all;
use tokio::time::{MissedTickBehavior, interval};

use crate::config::{Config, Site};
use crate::node::Pool;
use crate::node::knock::{self, PERIOD};

/// Runs on a DNS node until its next reload.
pub(super) async fn run(pool: Pool) {
    let (config, mut rounds) = (pool.config(), interval(PERIOD));
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        rounds.tick().await;
        join_all(config.sites.iter().map(|(name, site)| check(&pool, &config, name, site))).await;
    }
}

async fn check(pool: &Pool, config: &Config, name: &SiteName, site: &Site) {
    let accepts = if is_due(pool, name, site) {
        let ports = [config.ports.http].into_iter().chain(site.https.then_some(config.ports.https));
        let on_port = |port| site.direct.iter().map(move |&ip| SocketAddr::new(ip, port));
        knock::any_accepts(ports.flat_map(on_port).collect()).await
    } else {
        None
    };
    pool.chronicle().findings(name).note_direct_check(name, accepts);
}

/// In calm times the monitor vouches for the site, and a node behind the same NAT may have no way
/// to its public address.
fn is_due(pool: &Pool, name: &SiteName, site: &Site) -> bool {
    let is_watched = site.monitor.as_ref().is_some_and(|it| pool.sees_as_up(&it.rules.node));
    pool.dns_answer(name) == Some(Answer::Direct)
        && (!is_watched || pool.pin_of(name) == Pin::Direct || pool.state(name).is_diverted())
}
