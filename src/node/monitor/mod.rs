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
use floodway_overlay::divert::OriginStats;
use floodway_overlay::event::Event;
use floodway_overlay::names::SiteName;
use floodway_proxies::proxy::Proxy;
use futures_util::future::OptionFuture;
use tokio::task::JoinSet;
use tokio::time::{Instant, MissedTickBehavior, interval};

use self::counters::Counters;
use self::probe::Probe;
use self::push::{Pusher, push};
use self::watched_site::WatchedSite;
use super::history::History;
use super::pool::{Events, Pool};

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

struct MonitoredSite {
    mode: Mode,
    counters: Arc<Counters>,
    probe: Probe,
    pusher: Option<Pusher>,
}

type Sites = BTreeMap<SiteName, Arc<MonitoredSite>>;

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
    let (config, mut sites) = (pool.config(), Sites::new());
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
        let site = Arc::new(MonitoredSite {
            pusher: Pusher::new(site, settings),
            probe: Probe::new(site, monitor, settings),
            mode,
            counters,
        });
        sites.insert(settings.name.clone(), site.clone());
        let pool = pool.clone();
        tasks.spawn(async move {
            let MonitoredSite { probe, pusher, mode, counters } = &*site;
            let rounds = pusher.as_ref().map(|pusher| pusher.make_rounds(&pool, mode, counters));
            tokio::join!(probe.run(&pool, mode, checks), OptionFuture::from(rounds));
        });
    }
    if !sites.is_empty() {
        let sites = Arc::new(sites);
        tasks.spawn(follow_events(sites.clone(), pool.clone(), pool.events()));
        tasks.spawn(report(sites, pool.clone()));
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

/// Has a site probed when the pool asks, and pushes when it is diverted or a proxy comes up.
async fn follow_events(sites: Arc<Sites>, pool: Pool, mut events: Events) {
    let pushers = || sites.values().filter_map(|site| Some((site.pusher.as_ref()?, site)));
    let follow_states = || {
        pushers().for_each(|(pusher, site)| pusher.follow_state(&pool, &site.mode, &site.counters));
    };
    // A proxy may have come up during a reload, while nothing read the events.
    pushers().for_each(|(_, site)| push(&pool, site.counters.pushed.lock().hot.clone()));
    follow_states();
    while let Some(event) = events.next().await {
        match event {
            Event::ProbeOrigin(site) => sites.get(&site).iter().for_each(|it| it.probe.request()),
            Event::Up(node) => {
                let all = pushers().flat_map(|(pusher, site)| pusher.everything(&site.counters));
                let objects = Vec::from_iter(all);
                pool.tell(move |driver, _| driver.member.push_to(&node, &objects));
            }
            _ => {}
        }
        // Once for each burst of events, of which some may have been lost.
        if events.is_empty() {
            follow_states();
        }
    }
}

async fn report(sites: Arc<Sites>, pool: Pool) {
    let mut readings = interval(READING_PERIOD);
    readings.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut last = Instant::now();
    loop {
        readings.tick().await;
        // If this node stalled, it saw nothing in that time, so the time is not counted.
        let span = std::mem::replace(&mut last, Instant::now()).elapsed().min(2 * READING_PERIOD);
        let read = |(name, site): (&SiteName, &Arc<MonitoredSite>)| {
            let (mut origin_stats, mut logged) = (site.counters.take_origin_stats(), None);
            match &site.mode {
                Mode::Shield(proxy) => {
                    origin_stats.waited = span * proxy.sites.awaiting_origin(name) as u32
                }
                Mode::Watching(watch) => logged = Some(watch.take_traffic(span)),
            }
            let is_news = origin_stats != OriginStats::default() || logged.is_some();
            is_news.then(|| (name.clone(), origin_stats, logged))
        };
        let news = Vec::from_iter(sites.iter().filter_map(read));
        pool.ask(move |driver, now| {
            for (site, origin_stats, logged) in news {
                driver.member.handle_origin_stats(now, &site, origin_stats);
                if let Some(more) = logged {
                    *driver.logged.entry(site).or_default() += more;
                }
            }
        })
        .await;
    }
}
