//! How long a node that has left DNS serves on, for the visitors who still have its address.

use std::time::Duration;

use floodway_proxies::server::BROWSER_DNS_CACHE;
use tokio::time::{Instant, sleep};

/// A node that nobody visits waits for one TTL, but no longer than this.
const LONGEST_IDLE_STAY: Duration = Duration::from_secs(30);

/// A longer TTL counts as this, so that a stop does not hold up a reboot for hours.
const LONGEST_TTL: Duration = Duration::from_secs(300);

/// Added to the TTL, for the DNS nodes to hear of it and for their last answers to be used.
const MARGIN: Duration = Duration::from_millis(500);

const POLL_PERIOD: Duration = Duration::from_millis(250);

pub(super) struct Stay {
    /// If nobody comes.
    pub(super) least: Duration,
    /// By then a browser that got the last answer from a resolver has looked the name up again.
    pub(super) most: Duration,
}

impl Stay {
    pub(super) fn for_ttl(ttl: Duration) -> Self {
        Self { least: ttl.min(LONGEST_IDLE_STAY), most: ttl.min(LONGEST_TTL) + BROWSER_DNS_CACHE }
    }

    /// `requests` counts visitors' requests. Each may be from a browser that has just looked the
    /// name up, and will keep the answer.
    pub(super) async fn wait(&self, requests: impl Fn() -> u64) {
        let (left_dns, mut seen) = (Instant::now() + MARGIN, requests());
        let mut end = left_dns + self.least;
        while Instant::now() < end {
            sleep(POLL_PERIOD).await;
            let before = std::mem::replace(&mut seen, requests());
            if seen != before {
                end = (Instant::now() + BROWSER_DNS_CACHE).min(left_dns + self.most);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The whole seconds that a node stays, if requests come at these seconds.
    async fn stay(ttl: u64, visits: impl Iterator<Item = u64> + Clone) -> u64 {
        let began = Instant::now();
        let requests =
            || visits.clone().filter(|at| *at <= began.elapsed().as_secs()).count() as u64;
        Stay::for_ttl(Duration::from_secs(ttl)).wait(requests).await;
        began.elapsed().as_secs()
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_nobody_visits_stays_for_one_short_ttl() {
        assert_eq!(
            [stay(1, 0..0).await, stay(20, 0..0).await, stay(3600, 0..0).await],
            [1, 20, 30]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn each_visit_adds_a_minute_up_to_the_ttl_and_a_minute() {
        assert_eq!(stay(20, 5..6).await, 65);
        assert_eq!(stay(20, 1..999).await, 80);
        assert_eq!(stay(120, [10, 65].into_iter()).await, 125);
        assert_eq!(stay(3600, 1..999).await, 360);
    }
}
