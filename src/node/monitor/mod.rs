//! The `monitor` role: measures a site's traffic and its origin's health.
//!
//! A monitor is either the site's shield, or follows the [`log`] of a [`watched_site`]. Both keep
//! [`counters`] and pass them to the pool, [`probe`] the origin, and [`push`] copies to the proxies.
//! The overlay decides when to divert.

pub(crate) mod byte_smoothing;
mod counters;
pub(crate) mod log;
mod probe;
mod push;
mod watched_site;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use floodway_http::policy::privacy::FILL_ADDRESS;
use floodway_overlay::names::SiteName;
use floodway_proxies::proxy::Proxy;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval};

use self::counters::Counters;
use self::probe::Probe;
use self::push::Pusher;
use self::watched_site::WatchedSite;
use super::history::History;
use super::pool::Pool;

/// How often the pool is told what the monitor has seen.
const READING_PERIOD: Duration = Duration::from_millis(100);

/// How a monitor sees its site.
#[derive(Clone)]
enum Mode {
    Shield(Arc<Proxy>),
    Watching(Arc<WatchedSite>),
}

impl Mode {
    fn shield(&self) -> Option<&Proxy> {
        if let Self::Shield(proxy) = self { Some(proxy) } else { None }
    }
}

/// These are kept through a reload, since an operator reloads in mid-crowd to add a proxy.
#[derive(Default)]
pub(super) struct CountersBySite(BTreeMap<SiteName, Arc<Counters>>);

/// Starts the monitor of each site that names this node.
pub(super) fn start(
    pool: &Pool,
    history: &History,
    proxy: Option<&Arc<Proxy>>,
    kept: &mut CountersBySite,
    tasks: &mut JoinSet<()>,
) -> Result<()> {
    let (mut watches, mut before) = (Vec::new(), std::mem::take(&mut kept.0));
    let config = pool.config();
    for (site, monitor, settings) in config.monitored_by(pool.me()) {
        let checks = history.checks(&settings.name);
        let counters =
            before.remove(&settings.name).inspect(|counters| counters.follow(&monitor.rules));
        let counters = counters.unwrap_or_else(|| Arc::new(Counters::new(&monitor.rules)));
        kept.0.insert(settings.name.clone(), counters.clone());
        let mode = match &monitor.access_log {
            Some(path) => {
                let watch = Arc::new(WatchedSite::new(
                    site,
                    settings,
                    &monitor.rules,
                    counters.clone(),
                    checks.clone(),
                ));
                watches.push((path.as_path(), watch.clone()));
                Mode::Watching(watch)
            }
            None => {
                let proxy = proxy.context("a shield has no cache, which is a bug")?;
                proxy.sites.set_monitor(&settings.name, counters.clone());
                Mode::Shield(proxy.clone())
            }
        };
        let (probe, pusher) = (Probe::new(site, monitor, settings), Pusher::new(site, settings));
        tasks.spawn(probe.run(pool.clone(), pool.events(), mode.clone(), checks));
        if let Some(pusher) = pusher {
            tasks.spawn(pusher.run(pool.clone(), pool.events(), mode.clone(), counters.clone()));
        }
        tasks.spawn(report(settings.name.clone(), pool.clone(), mode, counters));
    }
    let nodes = config.nodes.values().flat_map(|node| node.addresses.iter().copied());
    let following =
        watched_site::follow(watches, &Vec::from_iter(nodes.chain([FILL_ADDRESS.into()])))?;
    tasks.spawn(async move {
        let _until_the_node_stops = following;
        std::future::pending().await
    });
    Ok(())
}

async fn report(site: SiteName, pool: Pool, mode: Mode, counters: Arc<Counters>) {
    let mut readings = interval(READING_PERIOD);
    readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last = Instant::now();
    loop {
        readings.tick().await;
        // If this node stalled, it saw nothing in that time, so the time is not counted.
        let span = std::mem::replace(&mut last, Instant::now()).elapsed().min(2 * READING_PERIOD);
        let mut origin_stats = counters.take_origin_stats();
        let mut logged = None;
        match &mode {
            Mode::Shield(proxy) => {
                origin_stats.waited = span * proxy.sites.awaiting_origin(&site) as u32
            }
            Mode::Watching(watch) => logged = Some(watch.take_traffic(span)),
        }
        let site = site.clone();
        pool.ask(move |driver, now| {
            driver.member.handle_origin_stats(now, &site, origin_stats);
            if let Some(more) = logged {
                *driver.logged.entry(site).or_default() += more;
            }
        })
        .await;
    }
}
