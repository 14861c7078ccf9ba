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
use crate::status::report::{Account, Asked, DnsAnswer, Machine, SiteAccount};
use crate::status::validity::Validity;

/// More than are shown, since the nodes' lists differ at their ends.
const URLS: usize = 16;

impl Account {
    /// It tells how every site fares now, and the past and the hottest URLs of those `in_detail`.
    pub(crate) fn of(pool: &Pool, proxy: Option<&Proxy>, in_detail: &[SiteName]) -> Self {
        let config = pool.config();
        let sites = config.sites.keys().filter_map(|site| {
            Some((site.clone(), SiteAccount::of(pool, proxy, site, in_detail.contains(site))?))
        });
        Self {
            machine: Machine::of(pool, proxy),
            has_refused_reload: pool.chronicle().has_refused_reload.load(Relaxed),
            sites: sites.collect(),
        }
    }
}

impl Machine {
    fn of(pool: &Pool, proxy: Option<&Proxy>) -> Self {
        let (chronicle, mut step) = (pool.chronicle(), Counts::default());
        chronicle.stories.lock().values().for_each(|story| step += story.counts_within(STEP));
        let [memory, disk] = proxy.map(Proxy::fullness).unwrap_or_default();
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: seconds(chronicle.started.elapsed()),
            rate: step.requests as f64 / STEP.as_secs_f64(),
            sending: step.bytes as f64 / STEP.as_secs_f64(),
            memory,
            disk,
        }
    }
}

impl SiteAccount {
    fn of(pool: &Pool, proxy: Option<&Proxy>, site: &SiteName, in_detail: bool) -> Option<Self> {
        let mut account = Self { recent: Some(Counts::default()), ..Self::default() };
        if let Some(story) = pool.chronicle().stories.lock().get(site) {
            account.minute = story.counts_within(MINUTE);
            account.recent = Some(story.counts_within(RECENT));
            if in_detail {
                account.rates = story.rates();
                account.diversions = story.diversions(Instant::now());
                account.origin_requests = story.origin_requests();
            }
        }
        let findings = pool.chronicle().findings(site);
        if in_detail {
            let served = proxy.map(|proxy| proxy.favourites(site, URLS)).unwrap_or_default();
            account.hottest =
                served.into_iter().chain(findings.popular.top(URLS)).map(Asked::from).collect();
        }
        account.probe_fault = findings.probe_fault().filter(|_| pool.monitors(site));

        let config = pool.config();
        let settings = config.sites.get(site)?;
        let monitor = settings.monitor.as_ref().filter(|_| pool.monitors(site));
        let useless_log = || {
            let (log, fault) = (monitor?.access_log.as_ref()?, (*findings.log_fault.lock())?);
            Some(format!("{}: {fault}", log.display()))
        };
        account.unreadable_log = monitor.and_then(unreadable_log).or_else(useless_log);
        let is_secured = settings.https && config.serves(pool.me(), site);
        account.validity = proxy.filter(|_| is_secured).map(|proxy| {
            proxy
                .certificate(site)
                .map_or(Validity::Missing, |shown| Validity::of(shown.life(), Timestamp::now()))
        });
        let issued = settings.acme.as_ref().and_then(|_| pool.certificate(site));
        account.refused_names = issued.map(|issued| issued.left_out.clone()).unwrap_or_default();
        account.order_failure = pool.order_failure(site);
        account.dns = pool.dns_answer(site).map(|answer| match answer {
            Answer::Direct => {
                DnsAnswer { proxies: Vec::new(), direct_accepts: findings.direct_accepts() }
            }
            Answer::Proxies(proxies) => DnsAnswer { proxies, direct_accepts: None },
        });
        account.release_waits_for = pool.release_waits_for(site);
        account.publish_waits_for = pool.publish_waits_for(site);
        Some(account)
    }
}

/// The log that a monitor watches and the reason, if this process cannot read it.
pub(crate) fn unreadable_log(monitor: &Monitor) -> Option<String> {
    let log = monitor.access_log.as_ref()?;
    Some(format!("{}: {}", log.display(), access(log, Access::READ_OK).err()?))
}

impl From<Favourite> for Asked {
    fn from(Favourite { target, is_bypassed, requests }: Favourite) -> Self {
        Self { target, is_bypassed, requests }
    }
}
