//! Puts together this node's report of itself.

use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::{Answer, SiteName};
use floodway_proxies::{Favourite, Proxy};
use jiff::Timestamp;
use rustix::fs::{Access, access};
use tokio::time::Instant;

use crate::config::Monitor;
use crate::node::Pool;
use crate::node::history::{Counts, MINUTE, RECENT, STEP, seconds};
use crate::status::report::{NodeStats, UrlCount, DnsAnswer, MachineStats, SiteStats};
use crate::status::validity::Validity;

/// More than are shown, since the nodes' lists differ at their ends.
const URLS: usize = 16;

impl NodeStats {
    /// It tells how every site fares now, and the past and the hottest URLs of those `in_detail`.
    pub(crate) fn of(pool: &Pool, proxy: Option<&Proxy>, in_detail: &[SiteName]) -> Self {
        let config = pool.config();
        let sites = config.sites.keys().filter_map(|site| {
            Some((site.clone(), SiteStats::of(pool, proxy, site, in_detail.contains(site))?))
        });
        Self {
            machine: MachineStats::of(pool, proxy),
            has_refused_reload: pool.history().has_refused_reload.load(Relaxed),
            sites: sites.collect(),
        }
    }
}

impl MachineStats {
    fn of(pool: &Pool, proxy: Option<&Proxy>) -> Self {
        let (history, mut step) = (pool.history(), Counts::default());
        history.timelines.lock().values().for_each(|timeline| step += timeline.counts_within(STEP));
        let [memory, disk] = proxy.map(Proxy::fullness).unwrap_or_default();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: seconds(history.started.elapsed()),
            rate: step.requests as f64 / STEP.as_secs_f64(),
            sending: step.bytes as f64 / STEP.as_secs_f64(),
            memory,
            disk,
        }
    }
}

impl SiteStats {
    fn of(pool: &Pool, proxy: Option<&Proxy>, site: &SiteName, in_detail: bool) -> Option<Self> {
        let mut stats = Self { recent: Some(Counts::default()), ..Self::default() };
        if let Some(timeline) = pool.history().timelines.lock().get(site) {
            stats.minute = timeline.counts_within(MINUTE);
            stats.recent = Some(timeline.counts_within(RECENT));
            if in_detail {
                stats.rates = timeline.rates();
                stats.diversions = timeline.diversions(Instant::now());
                stats.origin_requests = timeline.origin_requests();
            }
        }
        let checks = pool.history().checks(site);
        if in_detail {
            let served = proxy.map(|proxy| proxy.favourites(site, URLS)).unwrap_or_default();
            stats.hottest =
                served.into_iter().chain(checks.popular.top(URLS)).map(UrlCount::from).collect();
        }
        stats.probe_fault = checks.probe_fault().filter(|_| pool.monitors(site));

        let config = pool.config();
        let settings = config.sites.get(site)?;
        let monitor = settings.monitor.as_ref().filter(|_| pool.monitors(site));
        let useless_log = || {
            let (log, fault) = (monitor?.access_log.as_ref()?, (*checks.log_fault.lock())?);
            Some(format!("{}: {fault}", log.display()))
        };
        stats.unreadable_log = monitor.and_then(unreadable_log).or_else(useless_log);
        let is_secured = settings.https && config.serves(pool.me(), site);
        stats.validity = proxy.filter(|_| is_secured).map(|proxy| {
            proxy
                .certificate(site)
                .map_or(Validity::Missing, |shown| Validity::of(shown.life(), Timestamp::now()))
        });
        let issued = settings.acme.as_ref().and_then(|_| pool.certificate(site));
        stats.refused_names = issued.map(|issued| issued.left_out.clone()).unwrap_or_default();
        stats.order_failure = pool.order_failure(site);
        stats.dns = pool.dns_answer(site).map(|answer| match answer {
            Answer::Direct => {
                DnsAnswer { proxies: Vec::new(), direct_accepts: checks.direct_accepts() }
            }
            Answer::Proxies(proxies) => DnsAnswer { proxies, direct_accepts: None },
        });
        stats.release_waits_for = pool.release_waits_for(site);
        stats.publish_waits_for = pool.publish_waits_for(site);
        Some(stats)
    }
}

/// The log that a monitor watches and the reason, if this process cannot read it.
pub(crate) fn unreadable_log(monitor: &Monitor) -> Option<String> {
    let log = monitor.access_log.as_ref()?;
    Some(format!("{}: {}", log.display(), access(log, Access::READ_OK).err()?))
}

impl From<Favourite> for UrlCount {
    fn from(Favourite { target, is_bypassed, requests }: Favourite) -> Self {
        Self { target, is_bypassed, requests }
    }
}
