//! The life of one fill: fetch, decide whether the response may be shared, tell the waiters, and
//! store the body.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use floodway_http::body::Body;
use floodway_http::body::timeout::TimeoutBody;
use floodway_http::descriptors;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::conditional::Version;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::{conditional, fields, sharing, vary};
use floodway_http::refusal::Refusal;
use floodway_overlay::placement::Hop;
use http::header::DATE;
use http::response::Parts;
use http::{HeaderMap, Response, StatusCode};
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};
use tokio::time::Instant;

use super::partial::Layout;
use super::receive::Receiver;
use super::route::{Fetched, Supplier};
use super::{Fill, FillOutcome, Fills, KnownCopies};
use crate::cache::{CachedResponse, Found, Spool, StoredBody, Writer};
use crate::message::node_fields::Provenance;
use crate::origin_limit::Interest;
use crate::site::Uncached;
use crate::upstream::OriginTime;

/// Demand for longer URLs is not reported, because neighbours store each URL that they count.
const MAX_CREDITED_URL: usize = 2048;

pub(super) struct FillTask {
    pub fills: Arc<Fills>,
    pub fill: Arc<Fill>,
    pub known: KnownCopies,
    pub announce: watch::Sender<Option<FillOutcome>>,
    pub _permit: OwnedSemaphorePermit,
}

/// Takes a response that cannot be shared to the request that began the fill.
type Initiator = oneshot::Sender<Response<Body>>;

/// Where the body of a response is.
enum Content {
    Arriving(Body),
    /// The origin said that the stale copy's body is still good.
    Confirmed(StoredBody),
}

impl FillTask {
    /// `range` is what to ask for, if the visitor does not want the whole body.
    pub(super) async fn run(self, range: Option<Range<u64>>, initiator: Initiator) {
        let request = &self.fill.request;
        // Another fill may have ended between the visitor's miss and the start of this one.
        let now = Instant::now();
        let miss = match self.fills.cache.find(request.object, request.selector(), now) {
            Found::Match(copy)
                if copy.is_usable_for(request.refresh, now) && request.source.is_none() =>
            {
                return self.finish(FillOutcome::Shared { copy, from_node: false, stored: true });
            }
            Found::Match(_) => Uncached::Expired,
            Found::OtherVariant(_) => Uncached::Variant,
            Found::Nothing => Uncached::New,
        };
        if let Some(initiator) = self.attempt(range, miss, initiator).await {
            self.attempt(None, miss, initiator).await;
        }
    }

    /// Gives `initiator` back if the response was a range that is of no use.
    async fn attempt(
        &self,
        range: Option<Range<u64>>,
        miss: Uncached,
        initiator: Initiator,
    ) -> Option<Initiator> {
        let (Fills { cache, router, .. }, request) = (&*self.fills, &self.fill.request);
        let (fetched, extent) = self.fetch(range).await.inspect_err(|&why| self.fail(why)).ok()?;
        let Fetched { response, supplier, asked, is_interruptible } = fetched;
        self.fill.interest.send_modify(Interest::keep);
        let response_time = request.host.site.clock_skew.response_time(response.headers(), asked);
        let (mut head, content) = self.merge_with_stale(response);
        let evaluated = self.evaluate(&mut head, response_time);
        self.count_cost(&head, evaluated, miss);
        let freshness = match evaluated {
            Ok(freshness) => freshness,
            Err(reason) => {
                self.give_to_initiator(reason, head, content, initiator);
                return None;
            }
        };
        if router.demand.is_enabled() && !sharing::is_failure(head.status) {
            self.count_demand(&head, &supplier);
        }
        let body = match content {
            Content::Confirmed(body) => {
                self.share(self.new_copy(head, freshness, asked, body), &supplier);
                return None;
            }
            Content::Arriving(body) => body,
        };
        let announced = fields::content_length(&head.headers);
        let receiver = match self.layout(&head, extent) {
            Layout::Unusable => return Some(initiator),
            Layout::Whole => Writer::new(cache.clone(), announced).map(Receiver::Whole),
            Layout::Parts(version, range) => self.begin_parts(version, range).map(Receiver::Parts),
        };
        if let Some(receiver) = receiver {
            let copy = self.new_copy(head, freshness, asked, receiver.body());
            let response = Response::new(body);
            self.receive(&copy, receiver, Fetched { response, supplier, asked, is_interruptible })
                .await;
        } else {
            self.give_to_initiator(
                BypassReason::TooLarge,
                head,
                Content::Arriving(body),
                initiator,
            );
        }
        None
    }

    fn fail(&self, refusal: Refusal) {
        if matches!(refusal, Refusal::Busy | Refusal::WaitingRoom) {
            let priority = self.fill.interest.borrow().priority();
            self.fills.turned_away.lock().put(self.fill.request.object, priority);
        }
        self.finish(FillOutcome::Failed(refusal.or_overloaded()));
    }

    fn count_cost(&self, head: &Parts, evaluated: Result<Freshness, BypassReason>, miss: Uncached) {
        let Some(&OriginTime(time)) = head.extensions.get() else { return };
        // It takes nothing from visitors, and advice that was drawn from a crawl would mislead.
        if self.fill.is_idle {
            return;
        }
        let why = match evaluated {
            Err(reason) => Uncached::Bypass(reason),
            Ok(freshness) if freshness.lifetime.is_zero() && head.status.is_success() => {
                Uncached::Bypass(BypassReason::NoCache)
            }
            Ok(_) => miss,
        };
        let request = &self.fill.request;
        request.host.site.count_cost(why, &request.url, &HeaderMap::new(), &head.headers, time);
    }

    fn count_demand(&self, head: &Parts, supplier: &Supplier) {
        let (request, joined) = (&self.fill.request, self.fill.joined.load(Ordering::Relaxed));
        let Supplier::Node(next) = supplier else { return };
        if joined == 0 || request.refresh.is_some() {
            return;
        }
        let is_hit =
            head.extensions.get::<Provenance>().is_some_and(|provenance| provenance.is_hit);
        let (wanted, weight) =
            (request.wanted(), if is_hit { Hop::Last } else { Hop::Onward }.weigh(joined));
        self.fills.router.demand.count_forwarded(&wanted, weight);
        // A neighbour would fetch a variant that nobody has asked for.
        if vary::is_only_by_coding(&head.headers) && wanted.url.len() <= MAX_CREDITED_URL {
            self.fills.router.neighbours.credit(&wanted, weight, next);
        }
    }

    /// Merges a 304 into the stale copy, and dates a response that has no date (RFC 9110 §6.6.1).
    fn merge_with_stale(&self, response: Response<Body>) -> (Parts, Content) {
        let (mut head, body) = response.into_parts();
        head.headers.entry(DATE).or_insert_with(fields::date_now);
        match &self.known.stale {
            Some(stale) if head.status == StatusCode::NOT_MODIFIED => {
                head.status = stale.status;
                head.headers = conditional::updated(&stale.headers, &head.headers);
                head.extensions.remove::<hyper::ext::ReasonPhrase>();
                (head, Content::Confirmed(stale.body.clone()))
            }
            Some(stale) if self.is_large_and_unchanged(stale, &head) => {
                (head, Content::Confirmed(stale.body.clone()))
            }
            _ => (head, Content::Arriving(body)),
        }
    }

    /// Whether an origin that ignores conditions is sending the stale copy's file once more.
    fn is_large_and_unchanged(&self, stale: &CachedResponse, head: &Parts) -> bool {
        [stale.status, head.status] == [StatusCode::OK; 2]
            && !stale.body.is_lost()
            && Version::of(&head.headers).is_some_and(|version| {
                version.length > self.fills.cache.small_enough_for_memory()
                    && (version.has_tag() || !stale.is_outdated())
                    && Version::of(&stale.headers) == Some(version)
            })
    }

    pub(super) fn share(&self, copy: Arc<CachedResponse>, supplier: &Supplier) {
        let (Fills { cache, hit_for_pass, .. }, object) = (&*self.fills, self.fill.request.object);
        // An error never takes the place of the last good copy.
        let wanted = !copy.is_failure()
            || copy.is_fresh(Instant::now())
                && !cache.has(object, |held| !held.is_failure())
                && !cache.may_restore(object);
        if !copy.body.is_lost() {
            hit_for_pass.remove(object);
        }
        self.fill.request.host.site.note_embedding_rules(&copy.headers);
        let is_superseded = self.pass_on_outdated(&copy)
            && cache.has(object, |held| {
                held.fetched > copy.fetched && held.variant.replaces(&copy.variant)
            });
        let mut stored = wanted
            && !is_superseded
            && !self.fill.is_invalidated(&copy)
            && cache.insert(object, copy.clone());
        // Checked again after the insertion, so that a purge sees either the fill or the copy.
        self.pass_on_outdated(&copy);
        if stored && self.fill.is_invalidated(&copy) {
            cache.remove(object, |held| std::ptr::eq(held, &*copy));
            stored = false;
        }
        self.finish(FillOutcome::Shared { copy, from_node: *supplier != Supplier::Origin, stored });
    }

    /// Outdates `copy` if its object changed while it was being fetched. Returns whether it did.
    fn pass_on_outdated(&self, copy: &CachedResponse) -> bool {
        self.fill.outdated.stale_from(&copy.headers).map(|from| copy.outdate(|| from)).is_some()
    }

    /// Gives a response that cannot be shared to the request that began the fill.
    fn give_to_initiator(
        &self,
        reason: BypassReason,
        head: Parts,
        content: Content,
        initiator: Initiator,
    ) {
        let is_failure = sharing::is_failure(head.status);
        if !is_failure && reason != BypassReason::Status {
            self.fills.hit_for_pass.insert(self.fill.request.object, reason);
        }
        if !is_failure {
            self.drop_closed_copies(reason, head.status);
        }
        let body = match content {
            Content::Arriving(body) => Some(body),
            Content::Confirmed(body) => body.as_whole().map(Spool::read_all),
        };
        // Without a descriptor the visitor makes their own request, and is refused like any other.
        if let Some(body) = body
            && let Some(permit) = descriptors::take_for_anonymous_pass()
        {
            let _ = initiator.send(TimeoutBody::response(Response::from_parts(head, body), permit));
        }
        self.finish(FillOutcome::Unshareable { reason, is_failure });
    }

    /// Drops the copies of a page that may no longer be public, judging by an answer that could not
    /// be shared.
    fn drop_closed_copies(&self, reason: BypassReason, status: StatusCode) {
        let (cache, object) = (&self.fills.cache, self.fill.request.object);
        // A 403 leaves a stale copy in the cache, since a firewall may answer a crowd with it.
        let is_closed = reason.forbids_stale() || status == StatusCode::UNAUTHORIZED;
        // A server that has lost the site also forbids caching, of its redirect or of its notice. So
        // the crawler judges a pinned copy, unless a visitor has been given the page as private.
        let is_left_to_crawler =
            status != StatusCode::UNAUTHORIZED && (!status.is_success() || self.fill.is_idle);
        let mut known =
            Vec::from_iter(self.known.stale.clone().into_iter().chain(cache.pinned(object)));
        known.retain(|copy| is_closed && !(is_left_to_crawler && copy.body.is_pinned()));
        // The change that outdated a copy may be the very one that has closed the page.
        if !known.is_empty() || cache.has(object, CachedResponse::is_outdated) {
            let is_known = |held: &CachedResponse| known.iter().any(|it| std::ptr::eq(held, &**it));
            cache.remove(object, |held| held.is_outdated() || is_known(held));
        }
        if is_closed && !self.fill.is_idle {
            cache.mirrored.note_change(object);
        }
    }

    pub(super) fn finish(&self, outcome: FillOutcome) {
        match &outcome {
            _ if self.fill.request.source.is_some() => {}
            _ if outcome.is_failure() => {
                self.known
                    .stale
                    .iter()
                    .chain(&self.known.mirrored)
                    .for_each(|it| it.note_failed_fill());
            }
            FillOutcome::Shared { copy, .. } if copy.has_failed_fill() => {}
            _ => self.fill.request.host.site.origin_silence.note_answer(),
        }
        self.unlist();
        self.announce.send_replace(Some(outcome));
    }

    fn unlist(&self) {
        self.fills.unlist(self.fill.request.object, |fill| Arc::ptr_eq(fill, &self.fill));
    }
}

impl Drop for FillTask {
    /// Even a fill that panics must not be joined for ever.
    fn drop(&mut self) {
        if self.announce.borrow().is_none() {
            self.unlist();
        }
    }
}
