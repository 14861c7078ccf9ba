//! Gets a fill's response. The overlay's [`Route`] decides whom to ask, and this does the asking.

use std::ops::Range;
use std::pin::pin;
use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::refusal::Refusal;
use floodway_overlay::names::{NodeId, ObjectRef};
use floodway_overlay::routing::fill::{
    self, COPY_TIMEOUT, Context, Outcome, PoolView, Route, Step,
};
use floodway_overlay::routing::{Advice, Miss};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::Response;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::request::FillRequest;
use super::search::SearchResult;
use super::{DemandCounter, Invalidations, KnownCopies, stale_if_error};
use crate::message::node_fields::{self, FetchMode};
use crate::origin_limit::{Interest, Urgency};
use crate::rate_limit::RateLimit;
use crate::upstream::{Destination, Upstream, UpstreamRequest};

/// What a fill needs from the nearby proxies.
pub trait Neighbours: Send + Sync + 'static {
    /// Begins to look for a nearby proxy with a fresh copy, and says what to do meanwhile.
    fn search(&self, miss: Miss) -> BoxFuture<'_, (Advice, SearchResult)>;

    /// Picks where a miss goes next, among the proxies that rank `above` this one. The first of
    /// them is the home.
    fn next_hop(&self, above: &[NodeId]) -> Option<NodeId>;

    /// Tells the neighbours of demand that went to `next`. Each of them calls
    /// `Placement::credit`.
    fn credit(&self, wanted: &ObjectRef, weight: u32, next: &NodeId);
}

/// Sends fills to other nodes and upstream.
pub(crate) struct Router {
    pub(super) upstream: Arc<Upstream>,
    pub(super) neighbours: Arc<dyn Neighbours>,
    pub(super) demand: Arc<DemandCounter>,
    pub(super) invalidations: Arc<Invalidations>,
    pub(super) stale_rate_limit: RateLimit,
}

/// One attempt to get a fill's response.
pub(super) struct Fetch<'a> {
    pub router: &'a Router,
    pub request: &'a FillRequest,
    pub range: Option<Range<u64>>,
    /// With the copy to revalidate.
    pub known: Option<&'a KnownCopies>,
    pub began: Instant,
    /// Whether it asks other proxies before it goes upstream.
    pub uses_pool: bool,
    /// Whether another node waits for it as the object's home.
    pub is_home: &'a watch::Sender<bool>,
    pub interest: &'a watch::Sender<Interest>,
}

pub(super) struct Fetched {
    pub response: Response<Body>,
    pub supplier: Supplier,
    pub asked: Instant,
    /// See [`Step::is_interruptible`].
    pub is_interruptible: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Supplier {
    /// A proxy, which others can replace if it fails.
    Node(NodeId),
    Shield,
    Origin,
}

/// How a step ended without a response, and what the fill fails with if no step follows.
pub(super) struct NoResponse(Outcome, Refusal);

impl From<Outcome> for NoResponse {
    fn from(outcome: Outcome) -> Self {
        Self(outcome, Refusal::Unreachable)
    }
}

impl From<Refusal> for NoResponse {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Unreachable => Self(Outcome::OriginUnreachable, refusal),
            _ => Self(Outcome::Refused, refusal),
        }
    }
}

impl Router {
    pub(crate) fn new(
        upstream: Arc<Upstream>,
        neighbours: Arc<dyn Neighbours>,
        demand: Arc<DemandCounter>,
        invalidations: Arc<Invalidations>,
    ) -> Self {
        Self {
            upstream,
            neighbours,
            demand,
            invalidations,
            stale_rate_limit: RateLimit::new(stale_if_error::BURST),
        }
    }
}

impl Fetch<'_> {
    /// The node to `avoid` has already failed this fill.
    pub(super) async fn run(self, avoid: Option<NodeId>) -> Result<Fetched, Refusal> {
        if let Some(source) =
            self.request.source.as_ref().filter(|_| self.uses_pool && avoid.is_none())
        {
            let copy = self.ask_node(source, FetchMode::Mirror, self.upstream_request()).await;
            return copy.map_err(|_| Refusal::NotCached);
        }
        let mut route = Route::new(self.request.object, self.uses_pool, avoid.clone());
        let proxies = self.router.upstream.liveness.proxies();
        let (mut step, mut search) = (self.with_context(&proxies, |it| route.first_step(it)), None);
        if step == Step::Search {
            let outcome;
            (outcome, search) = self.search(&proxies, avoid.as_ref()).await;
            let next = self.with_context(&proxies, |context| route.next_step(outcome, context));
            step = next.ok_or(Refusal::Unreachable)?;
        }
        let following = self.follow(&mut route, step, proxies);
        let answer = match search {
            Some(search) => Box::pin(self.or_found_by(search, following)).await,
            None => following.await,
        };
        if route.may_ask_for_stale()
            && self.needs_stale(&answer)
            && let Some(stale) = Box::pin(self.ask_for_stale()).await
        {
            return Ok(stale);
        }
        answer
    }

    async fn follow(
        &self,
        route: &mut Route,
        mut step: Step,
        mut proxies: Arc<[NodeId]>,
    ) -> Result<Fetched, Refusal> {
        let mut stale_when_slow = pin!(self.ask_for_stale_when_slow().fuse());
        let mut is_home = self.is_home.subscribe();
        loop {
            let result = tokio::select! {
                biased;
                _ = is_home.wait_for(|&is_home| is_home), if step.is_interruptible() => Err(Outcome::Nothing.into()),
                result = self.perform(&step, &proxies) => result,
                Some(stale) = &mut stale_when_slow, if route.may_ask_for_stale() => Ok(stale),
            };
            let NoResponse(outcome, refusal) = match result {
                Ok(fetched) => {
                    return Ok(Fetched { is_interruptible: step.is_interruptible(), ..fetched });
                }
                Err(no_response) => no_response,
            };
            proxies = self.router.upstream.liveness.proxies();
            let next = self.with_context(&proxies, |context| route.next_step(outcome, context));
            step = next.ok_or(refusal)?;
        }
    }

    fn with_context<T>(&self, proxies: &[NodeId], decide: impl FnOnce(&Context) -> T) -> T {
        let router = self.router;
        let next_hop = |above: &[NodeId]| router.neighbours.next_hop(above);
        let is_asked_as_home = *self.is_home.borrow();
        decide(&Context {
            pool: self.view(proxies),
            next_hop: if router.demand.is_enabled() { Some(&next_hop) } else { None },
            is_asked_as_home,
            is_overdue: self.began.elapsed() > self.request.host.site.settings.origin_limit.wait,
        })
    }

    pub(super) fn view<'a>(&'a self, proxies: &'a [NodeId]) -> PoolView<'a> {
        self.router.upstream.view(&self.request.host.site.settings, proxies)
    }

    /// `proxies` are those that `step` was chosen from.
    async fn perform(&self, step: &Step, proxies: &[NodeId]) -> Result<Fetched, NoResponse> {
        let ask = |node, mode| Box::pin(self.ask_node(node, mode, self.upstream_request()));
        match step {
            // Only a route's first step is a search, and `run` has taken that.
            Step::Search => Err(Outcome::Nothing.into()),
            Step::Neighbour(node) => {
                let answer = timeout(COPY_TIMEOUT, ask(node, FetchMode::CopyOnly)).await;
                answer.map_err(|_| Outcome::TimedOut)?
            }
            Step::Relay(node) => ask(node, FetchMode::Relay).await,
            Step::Home(node) | Step::Upstream(fill::Upstream::Gateway(node)) => {
                ask(node, FetchMode::Fill).await
            }
            Step::Upstream(next) => {
                let site = &self.request.host.site.settings;
                Ok(self
                    .ask_upstream(Destination::new(next.clone(), self.view(proxies), site))
                    .await?)
            }
            Step::Pause(duration) => {
                sleep(*duration).await;
                Err(Outcome::Nothing.into())
            }
        }
    }

    /// Asks a proxy, and gives up on it if it falls silent.
    pub(super) async fn ask_node(
        &self,
        node: &NodeId,
        mode: FetchMode,
        request: UpstreamRequest,
    ) -> Result<Fetched, NoResponse> {
        let (upstream, asked) = (&self.router.upstream, Instant::now());
        let response = tokio::select! {
            biased;
            () = upstream.liveness.until_unresponsive(node) => None,
            response = upstream.send_to_node(request, node, mode) => response.ok(),
        };
        match response.map(node_fields::unwrap_response) {
            None | Some(Err(Refusal::NotCached | Refusal::UnknownSite)) => {
                Err(Outcome::Nothing.into())
            }
            Some(Err(refusal)) => Err(refusal.into()),
            Some(Ok(response)) => {
                let supplier = Supplier::Node(node.clone());
                Ok(Fetched { response, supplier, asked, is_interruptible: false })
            }
        }
    }

    /// Asks the origin or the shield.
    async fn ask_upstream(&self, to: Destination) -> Result<Fetched, Refusal> {
        let is_origin = matches!(to, Destination::Origin { .. });
        let supplier = if is_origin { Supplier::Origin } else { Supplier::Shield };
        let asked = Instant::now();
        let response =
            self.router.upstream.send(self.upstream_request(), to, FetchMode::Fill).await?;
        // A fill offers no protocol to switch to.
        if response.status().is_informational() {
            return Err(Refusal::Unreachable);
        }
        Ok(Fetched { response, supplier, asked, is_interruptible: false })
    }

    pub(super) fn upstream_request(&self) -> UpstreamRequest {
        self.request.to_upstream_request(
            &self.router.invalidations,
            self.known.and_then(|known| known.stale.as_deref()),
            self.range.as_ref(),
            Urgency::Of(self.interest.subscribe()),
        )
    }
}
