//! A fill's last resort when its origin fails: a peer's stale copy.
//!
//! A search finds only fresh copies, so without this a home that restarts while the origin is away
//! would have nothing for anyone.

use std::time::Duration;

use floodway_http::policy::sharing;
use floodway_http::refusal::Refusal;
use floodway_overlay::rank;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until, timeout};

use super::route::{Fetched, NEIGHBOUR_PATIENCE, Route};
use crate::peer::Errand;
use crate::serve::PATIENCE;

/// The first in rank stand in for a home, and so are the likeliest to hold a copy.
const PEERS_ASKED: usize = 8;
/// A node may ask in vain once in this time, and may save up [`SAVINGS`] of it.
const PAUSE: Duration = Duration::from_millis(50);
const SAVINGS: Duration = Duration::from_secs(5);

/// Keeps a flood of URLs that nobody has from being multiplied among the peers.
pub(super) struct Allowance(Mutex<Instant>);

impl Allowance {
    pub(super) fn new() -> Self {
        Self(Mutex::new(Instant::now()))
    }

    fn spend(&self) -> bool {
        let (mut paid_by, now) = (self.0.lock(), Instant::now());
        let is_allowed = *paid_by < now + SAVINGS;
        if is_allowed {
            *paid_by = now.max(*paid_by) + PAUSE;
        }
        is_allowed
    }

    fn refund(&self) {
        *self.0.lock() -= PAUSE;
    }
}

impl Route<'_> {
    pub(super) fn needs_cover(&self, answer: &Result<Fetched, Refusal>) -> bool {
        let has_failed =
            answer.as_ref().map_or(true, |it| sharing::is_failure(it.response.status()));
        has_failed && !self.has_cover()
    }

    /// An origin that hangs would otherwise be waited for until its `timeout`.
    pub(super) async fn cover_for_slowness(&self) -> Option<Fetched> {
        sleep_until(self.fill.began + PATIENCE).await;
        if self.has_cover() { None } else { Box::pin(self.ask_for_cover()).await }
    }

    fn has_cover(&self) -> bool {
        self.stale.is_some_and(|stale| stale.may_cover(Instant::now()))
    }

    pub(super) async fn ask_for_cover(&self) -> Option<Fetched> {
        let allowance = &self.proxy.fills.cover_allowance;
        if !allowance.spend() {
            return None;
        }
        let ranked = rank(self.fill.order.object, &self.proxy.pool.proxies());
        for node in ranked.iter().filter(|&node| *node != self.proxy.node).take(PEERS_ASKED) {
            let asking = self.ask_peer(node, Errand::Copy, self.outbound().taking_stale());
            if let Ok(Some(Ok(cover))) = timeout(NEIGHBOUR_PATIENCE, asking).await
                && !sharing::is_failure(cover.response.status())
            {
                allowance.refund();
                return Some(cover);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn asking_in_vain_is_rationed_and_asking_with_success_is_not() {
        let allowance = Allowance::new();
        for _ in 0..1000 {
            assert!(allowance.spend());
            allowance.refund();
        }
        let in_vain = || (0..1000).filter(|_| allowance.spend()).count();
        assert_eq!(in_vain(), 100);
        tokio::time::sleep(Duration::from_secs(1)).await;
        assert_eq!(in_vain(), 20);
    }
}
