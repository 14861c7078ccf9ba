//! Puts together this node's stats.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::event::DnsAnswer;
use floodway_overlay::member::Member;
use floodway_overlay::names::SiteName;
use floodway_overlay::roster::Role;
use floodway_overlay::time::Time;
use floodway_store::local::{DiskFault, Health};
use jiff::Timestamp;
use tokio::time::Instant;

use super::{History, SiteChecks, seconds};
use crate::config::Site;
use crate::node::pool::Snapshot;
use crate::node::self_check::unreadable_log;
use crate::process::wall_time;
use crate::status::stats::{
    self, Cost, Counts, MINUTE, MachineStats, NodeStats, RECENT, STEP, SiteStats, StoreStats,
    UrlCount,
};
use crate::status::validity::Validity;

/// More than the page shows, since the nodes' lists differ at their ends.
const URLS: usize = 16;
const CAUSES: usize = 16;

impl History {
    /// Every site gets its present figures. Those `in_detail` also get their past and hottest URLs.
    pub(crate) async fn stats(&self, in_detail: &[SiteName]) -> NodeStats {
        let mut sites = self.pool.ask(|driver, now| from_member(&driver.member, now)).await;
        let snapshot = self.pool.snapshot();
        sites.retain(|name, _| snapshot.sites.contains_key(name));
        for (name, stats) in &mut sites {
            let (site, checks) = (&snapshot.config.sites[name], self.checks(name));
            self.add_traffic(stats, name, &checks, in_detail.contains(name));
            self.add_certificate(stats, name, site, &snapshot);
            if let Some(monitor) =
                site.monitor.as_ref().filter(|it| it.rules.node == *self.pool.me())
            {
                stats.probe_fault = checks.probe_fault();
                stats.unreadable_log = unreadable_log(monitor).or_else(|| {
                    let (log, fault) = (monitor.access_log.as_ref()?, (*checks.log_fault.lock())?);
                    Some(format!("{}: {fault}", log.display()))
                });
            }
            stats.mirror = self.mirrors.as_ref().and_then(|mirrors| mirrors.stats(name));
            let is_name_server = snapshot.config.nodes[self.pool.me()].has(Role::Dns);
            stats.dns = is_name_server.then(|| self.dns_answer(name, &checks));
        }
        let has_refused_reload = self.has_refused_reload.load(Relaxed);
        let store = self.store.as_ref().map(|store| store.health().into());
        NodeStats { machine: self.machine(), has_refused_reload, sites, store }
    }

    fn machine(&self) -> MachineStats {
        let mut step = Counts::default();
        self.timelines.lock().values().for_each(|timeline| step += timeline.counts_within(STEP));
        let [memory, disk] = self.proxy.as_ref().map(|it| it.cache.usage()).unwrap_or_default();
        MachineStats {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime: seconds(self.started.elapsed()),
            rate: step.requests as f64 / STEP.as_secs_f64(),
            sending: step.bytes as f64 / STEP.as_secs_f64(),
            memory,
            disk,
            disk_fault: self.proxy.as_ref().and_then(|proxy| proxy.cache.disk_failure()),
        }
    }

    fn add_traffic(
        &self,
        stats: &mut SiteStats,
        site: &SiteName,
        checks: &SiteChecks,
        in_detail: bool,
    ) {
        stats.recent = Some(Counts::default());
        if let Some(timeline) = self.timelines.lock().get(site) {
            stats.minute = timeline.counts_within(MINUTE);
            stats.recent = Some(timeline.counts_within(RECENT));
            if in_detail {
                stats.rates = timeline.rates();
                stats.diversions = timeline.diversions(Instant::now());
                stats.origin_requests = timeline.origin_requests();
            }
        }
        if in_detail {
            let served = self.proxy.iter().flat_map(|proxy| proxy.sites.popular_urls(site, URLS));
            stats.hottest = served.chain(checks.popular.top(URLS)).map(UrlCount::from).collect();
            let (time, costs) =
                self.proxy.as_ref().map(|it| it.sites.costs(site, CAUSES)).unwrap_or_default();
            stats.origin_seconds = time.as_secs_f64();
            stats.costs = costs.into_iter().map(Cost::from).collect();
        }
    }

    fn add_certificate(
        &self,
        stats: &mut SiteStats,
        name: &SiteName,
        site: &Site,
        pool: &Snapshot,
    ) {
        let serves_https = site.https && pool.config.serves(self.pool.me(), name);
        stats.validity = self.proxy.as_ref().filter(|_| serves_https).map(|proxy| {
            let shown = proxy.sites.certificate(name);
            shown
                .map_or(Validity::Missing, |shown| Validity::of(shown.validity(), Timestamp::now()))
        });
        let issued = site.acme.as_ref().and(pool.sites[name].certificate.as_ref());
        stats.refused_names = issued.map(|issued| issued.left_out.clone()).unwrap_or_default();
    }

    fn dns_answer(&self, site: &SiteName, checks: &SiteChecks) -> stats::DnsAnswer {
        match self.pool.feeds().dns_answers.borrow().get(site) {
            Some((DnsAnswer::Proxies(proxies), _)) => {
                stats::DnsAnswer { proxies: proxies.clone(), direct_accepts: None }
            }
            _ => stats::DnsAnswer { proxies: Vec::new(), direct_accepts: checks.direct_accepts() },
        }
    }
}

/// The part of each site's stats that only the member knows.
fn from_member(member: &Member, now: Time) -> BTreeMap<SiteName, SiteStats> {
    let wall = wall_time();
    let stats = |site| SiteStats {
        order_failure: member.order_failure(site, wall).map(String::from),
        release_waits_for: member.return_to_direct_waits_for(now, site),
        publish_waits_for: member.publish_waits_for(site),
        ..SiteStats::default()
    };
    member.roster().sites.keys().map(|site| (site.clone(), stats(site))).collect()
}

impl From<Health> for StoreStats {
    fn from(Health { room, disk_fault, repair_fault }: Health) -> Self {
        let (is_full, disk_fault) = match disk_fault {
            Some(DiskFault::Failing(why)) => (false, Some(why)),
            other => (other == Some(DiskFault::Full), None),
        };
        Self { room, is_full, disk_fault, repair_fault }
    }
}

impl From<floodway_proxies::metrics::UrlCount> for UrlCount {
    fn from(
        floodway_proxies::metrics::UrlCount { target, is_bypassed, requests }: floodway_proxies::metrics::UrlCount,
    ) -> Self {
        Self { target, is_bypassed, requests }
    }
}

impl From<floodway_proxies::metrics::Cost> for Cost {
    fn from(cost: floodway_proxies::metrics::Cost) -> Self {
        let (detail, seconds) = (cost.detail.into(), cost.time.as_secs_f64());
        Self {
            detail,
            name: cost.name,
            seconds,
            requests: cost.requests,
            is_issued: cost.is_issued,
        }
    }
}
