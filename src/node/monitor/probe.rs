//! Asks a site's origin for one page, to see that it is well.

use std::time::Duration;

use floodway_http::client::origin::Origin;
use floodway_overlay::{Event, SiteName};
use floodway_proxies::SiteSettings;
use tokio::time::{Instant, sleep, timeout_at};

use super::Mode;
use crate::config::{Monitor, Site, show_duration};
use crate::node::{Events, Pool};
use crate::probe;

/// A site that allows itself a higher `latency` gets that long instead.
const TIMEOUT: Duration = Duration::from_secs(5);

/// A probe takes a place only when it is free, so that no visitor is turned out of the queue.
const PLACE_PERIOD: Duration = Duration::from_millis(10);

pub(super) struct Probe {
    site: SiteName,
    origin: Option<Origin>,
    target: String,
    is_secure: bool,
    timeout: Duration,
}

impl Probe {
    pub(super) fn new(site: &Site, monitor: &Monitor, settings: &SiteSettings) -> Self {
        Self {
            site: settings.name.clone(),
            origin: settings.origin.clone(),
            target: monitor.probe.clone(),
            is_secure: site.https,
            timeout: TIMEOUT.max(monitor.rules.trigger.latency.unwrap_or_default()),
        }
    }

    /// Makes the probes that the pool asks for, one at a time.
    pub(super) async fn run(self, pool: Pool, mut events: Events, mode: Mode) {
        while let Some(event) = events.next().await {
            if matches!(event, Event::ProbeOrigin(site) if site == self.site) {
                let fault = self.ask(&mode).await.err();
                events.skip_to_now();
                pool.chronicle().checks(&self.site).note_probe(&self.site, fault.as_deref());
                pool.origin_probed(&self.site, fault);
            }
        }
    }

    async fn ask(&self, mode: &Mode) -> Result<(), String> {
        let Some(origin) = &self.origin else { return Ok(()) };
        let (deadline, limit) = (Instant::now() + self.timeout, show_duration(&self.timeout));
        let place = async {
            let proxy = mode.shield()?;
            loop {
                match proxy.spare_place(&self.site) {
                    None => sleep(PLACE_PERIOD).await,
                    place => return place,
                }
            }
        };
        let place = timeout_at(deadline, place)
            .await
            .map_err(|_| format!("all of origin_limit.in_flight stayed taken for {limit}"))?;
        let asked = probe::ask(origin, &self.site, &self.target, self.is_secure);
        let verdict = match place {
            Some(place) => timeout_at(deadline, place.hold(asked)).await,
            None => timeout_at(deadline, asked).await,
        };
        verdict.unwrap_or_else(|_| Err(format!("no answer in {limit}")))
    }
}
