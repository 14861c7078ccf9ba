//! A fill's use of the search, which runs beside its route and seldom holds it up.
//!
//! The copy that a search finds is still taken where that is worth a wait: if the route is slow, if
//! it fails, or if the body is large.

use std::time::Duration;

use floodway_http::policy::{fields, sharing};
use floodway_http::refusal::Refusal;
use floodway_overlay::names::NodeId;
use floodway_overlay::routing::fill::{COPY_TIMEOUT, Outcome};
use floodway_overlay::routing::{Advice, Miss};
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use tokio::time::{Instant, sleep, timeout};

use super::route::{Fetch, Fetched, Supplier};
use crate::message::node_fields::FetchMode;

/// A route that has brought nothing after this long is slow.
const SLOW_ROUTE: Duration = Duration::from_millis(300);
/// From this size on, a body takes longer to arrive than a search does to end.
const LARGE: u64 = 1 << 20;

/// A nearby proxy that has a fresh copy, if one says so in time.
pub type SearchResult = BoxFuture<'static, Option<NodeId>>;

/// A search that the route has gone on without.
pub(super) type RunningSearch = Shared<SearchResult>;

impl Fetch<'_> {
    /// Begins a search. The fetch of a part, or of the rest of a body, always waits for the result.
    pub(super) async fn search(
        &self,
        proxies: &[NodeId],
        avoid: Option<&NodeId>,
    ) -> (Outcome, Option<RunningSearch>) {
        let (object, now) = (self.request.object, Instant::now());
        let stale = self.known.and_then(|known| known.stale.as_ref());
        let expired = stale.map(|stale| stale.age(now).saturating_sub(stale.lifetime()));
        let home = self.view(proxies).homes(object).into_iter().next();
        let (advice, result) = self.router.neighbours.search(Miss { object, home, expired }).await;
        let is_first_fetch = self.known.is_some() && avoid.is_none();
        match advice {
            Advice::Ask(holder) if is_first_fetch => {
                (Outcome::Found(holder), Some(result.shared()))
            }
            Advice::GoOn if is_first_fetch => (Outcome::Nothing, Some(result.shared())),
            _ => (result.await.map_or(Outcome::Nothing, Outcome::Found), None),
        }
    }

    /// Returns what `route` brings, or the copy that `search` finds if that is better.
    pub(super) async fn or_found_by(
        &self,
        search: RunningSearch,
        route: impl Future<Output = Result<Fetched, Refusal>>,
    ) -> Result<Fetched, Refusal> {
        let when_slow = async {
            sleep(SLOW_ROUTE).await;
            self.ask_holder(search.clone().await?).await
        };
        let answer = tokio::select! {
            biased;
            answer = route => answer,
            Some(copy) = when_slow => return Ok(copy),
        };
        let supplier = match &answer {
            Ok(it) if sharing::is_failure(it.response.status()) => None,
            // A neighbour has sent it.
            Ok(Fetched { supplier: Supplier::Node(_), is_interruptible: false, .. }) => {
                return answer;
            }
            Ok(it) if fields::content_length(it.response.headers()) < Some(LARGE) => return answer,
            Ok(it) => Some(it.supplier.clone()),
            Err(_) => None,
        };
        match search.await.filter(|holder| supplier != Some(Supplier::Node(holder.clone()))) {
            Some(holder) => self.ask_holder(holder).await.map_or(answer, Ok),
            None => answer,
        }
    }

    async fn ask_holder(&self, holder: NodeId) -> Option<Fetched> {
        let asking = Box::pin(self.ask_node(&holder, FetchMode::CopyOnly, self.upstream_request()));
        let copy = timeout(COPY_TIMEOUT, asking).await.ok()?.ok();
        copy.filter(|copy| !sharing::is_failure(copy.response.status()))
    }
}
