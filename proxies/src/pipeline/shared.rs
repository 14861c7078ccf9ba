//! Answers with a response that everyone may have: a fresh copy, a stale copy where that is allowed,
//! or the result of a fill.

use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;
use std::time::Duration;

use floodway_http::descriptors::quotas;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::conditional::has_preconditions;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::refusal::Refusal;
use http::header::RANGE;
use tokio::time::{Instant, timeout_at};

use super::{lookup, respond};
use crate::cache::{Cache, CachedResponse};
use crate::fill::{DemandCounter, FillOutcome, Fills, KnownCopies, SLOW_FILL, Waiter};
use crate::message::node_fields::FetchMode;
use crate::message::{CacheStatus, Caller, Filled, Miss, Reply, RequestContext};
use crate::refresh::Refreshes;

/// The first fill that a request joins may be for another variant. The second is chosen knowing
/// how the URL varies. More are needed only if the origin changes its `Vary`.
const MAX_ROUNDS: usize = 3;

/// While the origin answers nothing at all, a mirrored copy is sent after this long. Otherwise a
/// visitor would wait [`SLOW_FILL`] for a page, and as long again for each of its parts.
const SILENT_FILL: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub(crate) struct SharedStage {
    pub cache: Arc<Cache>,
    pub refreshes: Arc<Refreshes>,
    pub demand: Arc<DemandCounter>,
    pub fills: Arc<Fills>,
}

impl SharedStage {
    /// An error says why the request must be passed upstream on its own.
    pub(crate) async fn answer(
        &self,
        request: &RequestContext,
        known: &mut KnownCopies,
    ) -> Result<Reply, BypassReason> {
        if request.caller == Caller::Node(FetchMode::Pass) {
            let reason =
                request.no_fill_reason().or_else(|| self.fills.hit_for_pass.reason(request.object));
            let precondition =
                has_preconditions(&request.headers).then_some(BypassReason::Precondition);
            return Err(reason.or(precondition).unwrap_or(BypassReason::Variants));
        }
        if request.caller == Caller::Node(FetchMode::Mirror) {
            return match Box::pin(lookup::pinned_copy(&self.cache, request)).await {
                Some(copy) => self.send(request, &copy, CacheStatus::Hit).await,
                None => Ok(Refusal::NotCached.into()),
            };
        }
        tell_monitor(request);
        match self.find_or_fill(request, known).await {
            // The copy that was found has been dropped, and a fill brings the new version.
            Err(BypassReason::Changed) => {
                *known = KnownCopies::default();
                Box::pin(self.find_or_fill(request, known)).await
            }
            result => result,
        }
    }

    async fn find_or_fill(
        &self,
        request: &RequestContext,
        known: &mut KnownCopies,
    ) -> Result<Reply, BypassReason> {
        let mut last_outcome = None;
        for _ in 0..MAX_ROUNDS {
            let Self { cache, refreshes, .. } = self;
            let fresh = match lookup::fresh_copy(cache, refreshes, request, known, Instant::now()) {
                None => Box::pin(lookup::stored_copy(cache, refreshes, request, known)).await,
                fresh => fresh,
            };
            if let Some(copy) = fresh.filter(|copy| is_offered(request, copy)) {
                self.count_hit(request, &copy);
                return self.send(request, &copy, CacheStatus::Hit).await;
            }
            if request.is_only_if_cached() {
                if let Caller::Node(_) = request.caller {
                    self.fills.promote(request.object, request.standing().priority);
                }
                return match stale_if_error(request, known).filter(|_| request.accepts_stale()) {
                    Some(stale) => self.send(request, stale, CacheStatus::StaleIfError).await,
                    None => Ok(Refusal::NotCached.into()),
                };
            }
            if let Some(reason) = request.no_fill_reason().or_else(|| self.pass_reason(request)) {
                return Err(reason);
            }
            let now = Instant::now();
            let revalidating =
                known.stale.as_deref().filter(|it| it.may_serve_while_revalidating(now));
            if let Some(stale) =
                revalidating.or(known.if_error(now)).filter(|it| it.is_in_backoff(now))
            {
                return self.send(request, stale, backoff_status(stale)).await;
            }
            let waiter = self.fills.join(request, known);
            if let Some(stale) = &known.stale
                && let Some(status) =
                    serve_without_waiting(request, stale, waiter.as_ref().ok(), now)
            {
                return self.send(request, stale, status).await;
            }
            match Box::pin(self.wait(request, known, waiter)).await {
                Break(result) => return result,
                Continue(miss) => last_outcome = Some(miss),
            }
        }
        match last_outcome {
            Some(NotForUs::Failure) => Ok(Refusal::Busy.into()),
            _ => Err(BypassReason::Variants),
        }
    }

    /// Waits for a fill, and says whether another round is needed.
    async fn wait(
        &self,
        request: &RequestContext,
        known: &mut KnownCopies,
        waiter: Result<Waiter, FillOutcome>,
    ) -> ControlFlow<Result<Reply, BypassReason>, NotForUs> {
        let outcome = match &waiter {
            Ok(waiter) if stale_if_error(request, known).is_some() => {
                let silence = &request.host.site.origin_silence;
                let is_silent = known.mirrored.is_some() && silence.is_recent();
                let limit = if is_silent { SILENT_FILL } else { SLOW_FILL };
                let outcome = timeout_at(waiter.fill_began() + limit, waiter.outcome()).await;
                if outcome.is_err() && !is_silent {
                    silence.note_since(waiter.fill_began());
                }
                outcome.unwrap_or(FillOutcome::Failed(Refusal::TimedOut))
            }
            // Those who wait for one site's origin must not take the connections of all sites.
            Ok(waiter)
                if waiter.fill_began().elapsed() > SLOW_FILL
                    && quotas().visitors.is_half_full() =>
            {
                FillOutcome::Failed(Refusal::Busy)
            }
            Ok(waiter) => waiter.outcome().await,
            Err(outcome) => outcome.clone(),
        };
        if let Some(stale) = stale_if_error(request, known).filter(|_| outcome.is_failure()) {
            return Break(self.send(request, stale, CacheStatus::StaleIfError).await);
        }
        let is_young = waiter.as_ref().is_ok_and(|it| it.fill_began().elapsed() < SLOW_FILL);
        let initiator = waiter.ok().filter(Waiter::is_initiator);
        match outcome {
            FillOutcome::Failed(Refusal::Busy | Refusal::WaitingRoom)
                if initiator.is_none() && is_young =>
            {
                Continue(NotForUs::Failure)
            }
            FillOutcome::Failed(refusal) => Break(Ok(refusal.into())),
            FillOutcome::Unshareable { is_failure: true, .. } if initiator.is_none() => {
                Continue(NotForUs::Failure)
            }
            FillOutcome::Unshareable { reason, is_failure } => {
                for held in [&mut known.stale, &mut known.mirrored] {
                    held.take_if(|it| reason.forbids_stale() || !is_failure && it.is_outdated());
                }
                Break(own_reply(request, initiator, reason).ok_or(reason))
            }
            FillOutcome::Shared { copy, .. } if !copy.variant.suits(request.selector()) => {
                known.sibling = Some(copy);
                // The fill sent this very request without its cookies, so only they can differ.
                initiator.map_or(Continue(NotForUs::Copy), |_| Break(Err(BypassReason::Cookie)))
            }
            FillOutcome::Shared { copy, .. }
                if copy.is_single_use() && !copy.is_failure() && initiator.is_none() =>
            {
                known.stale = Some(copy);
                Continue(NotForUs::Copy)
            }
            FillOutcome::Shared { copy, from_node, stored } => {
                let cache_status = if copy.is_in_backoff(Instant::now()) {
                    backoff_status(&copy)
                } else {
                    CacheStatus::Filled(Filled {
                        miss: kind_of_miss(known),
                        from_node,
                        stored,
                        collapsed: initiator.is_none(),
                    })
                };
                Break(self.send(request, &copy, cache_status).await)
            }
        }
    }

    /// Every copy leaves through here, so the privacy rule is always checked.
    pub(super) async fn send(
        &self,
        request: &RequestContext,
        copy: &CachedResponse,
        cache_status: CacheStatus,
    ) -> Result<Reply, BypassReason> {
        if may_have(request, copy) {
            respond::with_copy(&self.cache, &self.fills, request, copy, cache_status).await
        } else {
            Err(request.no_fill_reason().unwrap_or(BypassReason::Cookie))
        }
    }

    /// A visitor in line does not try whether an object has become shareable. That would be a way in.
    fn pass_reason(&self, request: &RequestContext) -> Option<BypassReason> {
        if request.standing().must_wait && self.fills.is_unshareable(request.object) {
            return Some(BypassReason::Private);
        }
        self.fills.hit_for_pass.pass_reason(request.object)
    }

    pub(super) fn count_hit(&self, request: &RequestContext, copy: &CachedResponse) {
        if request.caller != Caller::Own {
            self.demand.count_hit(request.object);
            copy.count_use();
        }
    }
}

/// A neighbour that goes by a hint gets no copy that is still arriving. The two could otherwise come
/// to wait for each other.
fn is_offered(request: &RequestContext, copy: &CachedResponse) -> bool {
    request.caller != Caller::Node(FetchMode::CopyOnly)
        || request.accepts_stale()
        || copy.body.is_complete()
}

/// Why a fill did not answer a request that had joined it.
enum NotForUs {
    /// Its copy is of another variant, or for one use. The copy is noted for the next round.
    Copy,
    /// It was refused, perhaps only because of who began it. All who waited then try again together.
    Failure,
}

/// Says how a stale copy is sent while its fill runs, or returns `None` if this request waits.
///
/// The visitor who began a renewal waits for it, so a lone visitor always gets the new page. Another
/// node waits too, since it asks for all its visitors.
fn serve_without_waiting(
    request: &RequestContext,
    stale: &CachedResponse,
    waiter: Option<&Waiter>,
    now: Instant,
) -> Option<CacheStatus> {
    if stale.may_serve_while_revalidating(now) {
        return Some(CacheStatus::StaleWhileRevalidate);
    }
    let renewal = waiter.filter(|it| !it.is_initiator() && request.caller.visitor().is_some())?;
    (stale.may_serve_during_renewal(renewal.fill_began(), now) && may_have(request, stale)).then(
        || {
            if stale.has_failed_fill() {
                CacheStatus::StaleIfError
            } else {
                CacheStatus::StaleWhileRevalidate
            }
        },
    )
}

/// A copy is also in backoff when another node sent it stale, so the origin need not be failing.
fn backoff_status(copy: &CachedResponse) -> CacheStatus {
    if copy.may_serve_while_revalidating(Instant::now()) {
        CacheStatus::StaleWhileRevalidate
    } else {
        CacheStatus::StaleIfError
    }
}

/// Returns the stale copy that this request may get if the origin fails.
pub(super) fn stale_if_error<'a>(
    request: &RequestContext,
    known: &'a KnownCopies,
) -> Option<&'a CachedResponse> {
    known.if_error(Instant::now()).filter(|stale| may_have(request, stale))
}

pub(super) fn may_have(request: &RequestContext, copy: &CachedResponse) -> bool {
    request.anonymity.may_have(copy.status, &copy.headers, copy.freshness.public)
}

/// An unshareable response goes to the visitor who began the fill, if it answers what they asked.
/// To ask again would spend a one-time link twice.
fn own_reply(
    request: &RequestContext,
    initiator: Option<Waiter>,
    reason: BypassReason,
) -> Option<Reply> {
    let asked_the_same = request.anonymity == Anonymity::Anonymous
        && !request.headers.contains_key(RANGE)
        && !has_preconditions(&request.headers);
    let is_for_node = matches!(request.caller, Caller::Node(_));
    if !asked_the_same || reason.may_be_caused_by_fill() && !is_for_node {
        return None;
    }
    let (response, settings) = (initiator?.own_response()?, &request.host.site.settings.cache);
    (!settings.would_replace_cookie(&request.headers, response.headers()))
        .then(|| Reply::new(response, CacheStatus::Passed(reason)))
}

pub(super) fn tell_monitor(request: &RequestContext) {
    if request.weight > 0
        && let Some(monitor) = request.host.site.monitor()
        && matches!(request.caller, Caller::Visitor(_))
        && request.no_fill_reason().is_none()
    {
        monitor.asked(
            request.url.as_str(),
            AcceptEncoding::of(&request.headers) as u8,
            request.weight,
        );
    }
}

fn kind_of_miss(known: &KnownCopies) -> Miss {
    match known {
        KnownCopies { stale: Some(_), .. } => Miss::Stale,
        KnownCopies { sibling: Some(_), .. } => Miss::Variant,
        _ => Miss::Url,
    }
}
