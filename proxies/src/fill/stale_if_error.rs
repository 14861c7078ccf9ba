//! A fill's last resort when its origin fails: another node's stale copy.
//!
//! A search finds only fresh copies, so without this a home that restarts while the origin is away
//! would have nothing for anyone.

use std::time::Duration;

use floodway_http::policy::sharing;
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use floodway_overlay::purge::MEETING_TIME;
use floodway_overlay::routing::fill::COPY_TIMEOUT;
use tokio::time::{Instant, sleep_until, timeout};

use super::route::{Fetch, Fetched};
use crate::message::node_fields::FetchMode;

/// How long a fill may take before a stale copy is sent instead. An overloaded origin is slow long
/// before it fails.
pub(crate) const SLOW_FILL: Duration = Duration::from_secs(3);

/// On average, a node may ask for a stale copy without success once in this time. That keeps a
/// flood of URLs that nobody has from being multiplied among the nodes.
const INTERVAL: Duration = Duration::from_millis(50);
/// It may use the attempts of this much time at once.
pub(super) const BURST: Duration = Duration::from_secs(5);

impl Fetch<'_> {
    /// Whether `answer` is a failure, and this node has no stale copy to send instead.
    pub(super) fn needs_stale(&self, answer: &Result<Fetched, Refusal>) -> bool {
        let has_failed =
            answer.as_ref().map_or(true, |it| sharing::is_failure(it.response.status()));
        has_failed && !self.has_stale()
    }

    /// Without this, an origin that hangs would be waited for until its `timeout`.
    pub(super) async fn ask_for_stale_when_slow(&self) -> Option<Fetched> {
        sleep_until(self.began + SLOW_FILL).await;
        if self.has_stale() { None } else { Box::pin(self.ask_for_stale()).await }
    }

    fn has_stale(&self) -> bool {
        self.known.is_some_and(|known| known.if_error(Instant::now()).is_some())
    }

    pub(super) async fn ask_for_stale(&self) -> Option<Fetched> {
        let rate_limit = &self.router.stale_rate_limit;
        if !rate_limit.try_spend(INTERVAL) {
            return None;
        }
        let proxies = self.router.upstream.liveness.proxies();
        for node in self.view(&proxies).stale_sources(self.request.object) {
            if let Some(stale) = self.ask_for_copy(&node).await {
                rate_limit.refund(INTERVAL);
                return Some(stale);
            }
        }
        None
    }

    /// Asks a node for the copy that it has, fresh or stale. One that has just started may first have
    /// to catch up on purges.
    async fn ask_for_copy(&self, node: &NodeId) -> Option<Fetched> {
        let answer =
            self.ask_node(node, FetchMode::CopyOnly, self.upstream_request().accepting_stale());
        let copy = timeout(MEETING_TIME + COPY_TIMEOUT, answer).await.ok()?.ok();
        copy.filter(|copy| !sharing::is_failure(copy.response.status()))
    }
}
