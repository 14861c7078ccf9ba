//! The `monitor` role: knows what is hot on a site, and pushes it to the proxies on diverting.
//!
//! When to divert and release is the overlay's `Flip`, which the pool feeds with everyone's traffic.

#[cfg_attr(not(test), expect(dead_code))]
mod log;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use floodway_overlay::{Event, Hot, Monitoring, Push, SiteName, Time, Wanted};
use floodway_proxies::{Proxy, Watcher};
use parking_lot::Mutex;
use tokio::time::Instant;
use tracing::info;

use crate::node::Pool;

/// Longer URLs are not counted, which bounds the memory of the counters.
const MAX_URL: usize = 2048;

pub(crate) struct Monitor {
    site: SiteName,
    push: Push,
    started: Instant,
    hot: Mutex<Hot<Wanted>>,
    diverted: AtomicBool,
}

impl Monitor {
    /// Watches `site` from inside its shield.
    pub(crate) fn shield(site: &SiteName, rules: &Monitoring, proxy: &Proxy) -> Arc<Self> {
        let monitor = Arc::new(Self {
            site: site.clone(),
            push: rules.push,
            started: Instant::now(),
            hot: Mutex::new(Hot::new(rules.trigger.window, rules.push.objects)),
            diverted: AtomicBool::new(false),
        });
        proxy.watch(site, monitor.clone());
        monitor
    }

    /// Hears of everything that happens in the pool from this call on.
    pub(crate) fn run(self: Arc<Self>, pool: Pool, proxy: Arc<Proxy>) -> impl Future<Output = ()> {
        let mut events = pool.events();
        self.diverted.store(pool.state(&self.site).is_diverted(), Relaxed);
        async move {
            let mut pushed = Vec::new();
            while let Some(event) = events.next().await {
                let diverted = pool.state(&self.site).is_diverted();
                let was_diverted = self.diverted.swap(diverted, Relaxed);
                if diverted && !was_diverted {
                    pushed = self.hottest();
                    pushed.retain(|wanted| !proxy.is_unshareable(&wanted.url));
                    info!("{}: pushing {} hot objects to the proxies", self.site, pushed.len());
                    pool.push(&pushed);
                } else if let (true, Event::Up(node)) = (diverted, event) {
                    pool.push_to(&node, &pushed);
                }
            }
        }
    }

    fn hottest(&self) -> Vec<Wanted> {
        let hottest = self.hot.lock().hottest(self.now(), self.push);
        hottest.into_iter().map(|(wanted, _)| wanted).collect()
    }

    fn now(&self) -> Time {
        Time::START + self.started.elapsed()
    }
}

impl Watcher for Monitor {
    fn asked(&self, url: &str, coding: u8) {
        if url.len() <= MAX_URL {
            self.hot.lock().count(self.now(), &Wanted { url: url.to_owned(), coding });
        }
    }

    fn is_diverted(&self) -> bool {
        self.diverted.load(Relaxed)
    }
}
