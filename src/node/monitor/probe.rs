//! Asks a site's origin for one page, to see that it is well.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_overlay::names::SiteName;
use floodway_proxies::settings::SiteSettings;
use futures_util::FutureExt;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

use super::Mode;
use crate::config::{Monitor, Site, show_duration};
use crate::node::history::SiteChecks;
use crate::node::pool::Pool;
use crate::probe;

/// A site with a higher `trigger.latency` gets that long instead.
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Probe {
    site: SiteName,
    origin: Option<Origin>,
    target: String,
    is_secure: bool,
    timeout: Duration,
    requested: Notify,
}

impl Probe {
    pub(super) fn new(site: &Site, monitor: &Monitor, settings: &SiteSettings) -> Self {
        Self {
            site: settings.name.clone(),
            origin: settings.origin.clone(),
            target: monitor.probe.clone(),
            is_secure: site.https,
            timeout: TIMEOUT.max(monitor.rules.trigger.latency.unwrap_or_default()),
            requested: Notify::new(),
        }
    }

    pub(super) fn request(&self) {
        self.requested.notify_one();
    }

    /// Makes the probes that are requested, one at a time.
    pub(super) async fn run(&self, pool: &Pool, mode: &Mode, checks: Arc<SiteChecks>) {
        loop {
            self.requested.notified().await;
            let (site, fault) = (self.site.clone(), self.ask(mode).await.err());
            // This probe also answers a request that came meanwhile.
            self.requested.notified().now_or_never();
            checks.note_probe(&site, fault.as_deref());
            pool.tell(move |driver, now| driver.member.handle_origin_probe(now, &site, fault));
        }
    }

    async fn ask(&self, mode: &Mode) -> Result<(), String> {
        let Some(origin) = &self.origin else { return Ok(()) };
        let (deadline, limit) = (Instant::now() + self.timeout, show_duration(&self.timeout));
        let permit = match mode.shield() {
            Some(proxy) => {
                let permit = proxy.sites.probe_permit(&self.site, self.timeout).await;
                Some(permit.ok_or_else(|| {
                    format!("all of origin_limit.in_flight stayed taken for {limit}")
                })?)
            }
            None => None,
        };
        let asked = probe::ask(origin, &self.site, &self.target, self.is_secure);
        let result = match permit {
            Some(permit) => timeout_at(deadline, permit.hold(asked)).await.map(|(it, _)| it),
            None => timeout_at(deadline, asked).await,
        };
        result.unwrap_or_else(|_| Err(format!("no answer in {limit}")))
    }
}
