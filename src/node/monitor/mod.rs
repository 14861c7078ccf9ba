//! The `monitor` role: a site's eyes and hands.
//!
//! It sees the site from inside its shield, or by [`watching`] its [`log`], and keeps a [`tally`]
//! either way. It tells the pool how the origin fares, makes each [`probe`], and does the
//! [`pushing`]. When to divert and release is the overlay's decision.

pub(crate) mod byte_smoothing;
pub(crate) mod log;
mod probe;
mod pushing;
mod tally;
mod watching;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::{NodeId, SiteName};
use floodway_proxies::Proxy;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval};

use self::probe::Probe;
use self::pushing::Pusher;
use self::tally::Tally;
use self::watching::Watch;
use super::Pool;
use crate::config::Config;

/// How often the pool is told what the monitor has seen.
const READING_PERIOD: Duration = Duration::from_millis(100);

/// Where a monitor stands.
#[derive(Clone)]
enum Post {
    Shield(Arc<Proxy>),
    Watching(Arc<Watch>),
}

impl Post {
    fn shield(&self) -> Option<&Proxy> {
        if let Self::Shield(proxy) = self { Some(proxy) } else { None }
    }
}

/// What a node has seen of its sites. It outlasts a reload, which is how a proxy is added in a crowd.
#[derive(Default)]
pub(crate) struct Tallies(BTreeMap<SiteName, Arc<Tally>>);

/// Starts the monitor of each site that names `node`.
pub(crate) fn start(
    config: &Config,
    node: &NodeId,
    pool: &Pool,
    proxy: Option<&Arc<Proxy>>,
    tallies: &mut Tallies,
    tasks: &mut JoinSet<()>,
) -> Result<()> {
    let (mut watches, mut before) = (Vec::new(), std::mem::take(&mut tallies.0));
    for (site, monitor, settings) in config.monitored_by(node) {
        let tally = before.remove(&settings.name).inspect(|tally| tally.follow(&monitor.rules));
        let tally = tally.unwrap_or_else(|| Arc::new(Tally::new(&monitor.rules)));
        tallies.0.insert(settings.name.clone(), tally.clone());
        let post = match &monitor.access_log {
            Some(path) => {
                let findings = pool.chronicle().findings(&settings.name);
                let watch =
                    Arc::new(Watch::new(site, settings, &monitor.rules, tally.clone(), findings));
                watches.push((path.as_path(), watch.clone()));
                Post::Watching(watch)
            }
            None => {
                let proxy = proxy.context("a shield has no cache, which is a bug")?;
                proxy.watch(&settings.name, tally.clone());
                Post::Shield(proxy.clone())
            }
        };
        let (probe, pusher) = (Probe::new(site, monitor, settings), Pusher::new(site, settings));
        tasks.spawn(probe.run(pool.clone(), pool.events(), post.clone()));
        if let Some(pusher) = pusher {
            tasks.spawn(pusher.run(pool.clone(), pool.events(), post.clone(), tally.clone()));
        }
        tasks.spawn(report(settings.name.clone(), pool.clone(), post, tally));
    }
    let nodes = config.nodes.values().flat_map(|node| node.addresses.iter().copied());
    let following = watching::follow(watches, &Vec::from_iter(nodes.chain([FILL_ADDRESS.into()])))?;
    tasks.spawn(async move {
        let _until_the_node_stops = following;
        std::future::pending().await
    });
    Ok(())
}

async fn report(site: SiteName, pool: Pool, post: Post, tally: Arc<Tally>) {
    let mut readings = interval(READING_PERIOD);
    readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last = Instant::now();
    loop {
        readings.tick().await;
        // Nothing was seen of the time for which this node stalled.
        let span = std::mem::replace(&mut last, Instant::now()).elapsed().min(2 * READING_PERIOD);
        let mut vitals = tally.take_vitals();
        match &post {
            Post::Shield(proxy) => vitals.waited = span * proxy.awaiting_origin(&site) as u32,
            Post::Watching(watch) => pool.add_logged(&site, watch.take_traffic(span)),
        }
        pool.add_vitals(&site, vitals);
    }
}
