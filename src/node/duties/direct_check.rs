//! Tries a site's own address while DNS sends visitors there and nothing shows that they arrive.

use std::net::SocketAddr;

use floodway_overlay::{Answer, Pin, SiteName};
use futures_util::future::join_all;
use tokio::time::{MissedTickBehavior, interval};

use crate::config::{Config, Site};
use crate::node::port_check::PERIOD;
use crate::node::{Pool, port_check};

/// A site that is merely without visitors is tried in one round of this many, while it accepts.
const IDLE_ROUNDS: u32 = 15;
/// Requests a second. The status shows less as 0.0.
const IDLE_RATE: f64 = 0.05;

/// Runs on a DNS node until its next reload.
pub(super) async fn run(pool: Pool) {
    let (config, mut rounds) = (pool.config(), interval(PERIOD));
    rounds.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for round in (0..IDLE_ROUNDS).cycle() {
        rounds.tick().await;
        let checks =
            config.sites.iter().map(|(name, site)| check(&pool, &config, name, site, round));
        join_all(checks).await;
    }
}

async fn check(pool: &Pool, config: &Config, name: &SiteName, site: &Site, round: u32) {
    let checks = pool.chronicle().checks(name);
    let is_idle_and_due =
        || pool.rate(name) < IDLE_RATE && (round == 0 || checks.direct_accepts() == Some(false));
    let is_direct = pool.dns_answer(name) == Some(Answer::Direct);
    let accepts = if is_direct && (is_left_there(pool, name, site) || is_idle_and_due()) {
        let ports = [config.ports.http].into_iter().chain(site.https.then_some(config.ports.https));
        let on_port = |port| site.direct.iter().map(move |&ip| SocketAddr::new(ip, port));
        port_check::any_accepts(ports.flat_map(on_port).collect()).await
    } else {
        None
    };
    checks.note_direct_check(name, accepts);
}

/// Whether nothing would divert the site's visitors from its own address.
fn is_left_there(pool: &Pool, name: &SiteName, site: &Site) -> bool {
    let is_watched = site.monitor.as_ref().is_some_and(|it| pool.sees_as_up(&it.rules.node));
    !is_watched || pool.pin_of(name) == Pin::Direct || pool.state(name).is_diverted()
}
