//! How a node ends: at once, or without costing any visitor a page.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::Running;
use crate::config::show_duration;
use crate::process::{Order, Signals};

/// The most that a node serves on for the sake of resolvers.
const LONGEST_STAY: Duration = Duration::from_secs(30);

/// For the word to reach the DNS nodes, and for their last answers to be used.
const MARGIN: Duration = Duration::from_millis(500);

/// A large download may take hours, and an event stream never ends.
const LONGEST_DRAIN: Duration = Duration::from_secs(60);

impl Running {
    /// Leaves DNS, and serves those who were sent here before. Another signal cuts it short.
    pub(super) async fn leave(&mut self, signals: &mut Signals) {
        let hurried = async { while signals.next().await == Order::Reload {} };
        tokio::select! {
            () = self.see_visitors_out() => {}
            () = hurried => {}
        }
    }

    pub(super) async fn stop(mut self) {
        self.duties.running.shutdown().await;
        self.tasks.shutdown().await;
        self.keeper.finish().await;
        info!("stopped");
    }

    async fn see_visitors_out(&mut self) {
        let Some(http) = &mut self.http else { return };
        let config = self.pool.config();
        let served = config.sites.iter().filter(|(site, _)| config.serves(&self.name, site));
        let ttl = served.map(|(_, site)| site.ttl).max().unwrap_or_default().min(LONGEST_STAY);
        self.pool.leave();
        info!("leaving DNS, and serving on for {}; signal again to stop now", show_duration(&ttl));
        sleep(LONGEST_STAY.min(ttl + MARGIN)).await;

        if timeout(LONGEST_DRAIN, http.drain()).await.is_err() {
            let (open, limit) = (http.proxy.connections(), show_duration(&LONGEST_DRAIN));
            warn!("cutting off {open} connections that have not ended in {limit}");
        }
    }
}
