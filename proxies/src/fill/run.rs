//! The life of one fill: fetch, judge the response, tell the waiters, take in the body.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, SystemTime};

use floodway_http::body::Body;
use floodway_http::body::relayed::Relayed;
use floodway_http::descriptors;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::freshness::Arrival;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::vary::Variant;
use floodway_http::policy::{conditional, fields, sharing, vary};
use floodway_http::refusal::Refusal;
use floodway_overlay::Hop;
use http::header::{CONTENT_LENGTH, DATE, SET_COOKIE};
use http::response::Parts;
use http::{Response, StatusCode};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, oneshot, watch};
use tokio::time::{Instant, timeout};

use super::pump::Pump;
use super::route::{Fetched, Route, Supplier};
use super::{Fill, Outcome};
use crate::cache::{self, Copy, Found, Spool, Writer};
use crate::peer::Provenance;
use crate::proxy::Proxy;

/// While a stale copy could cover, a new body is watched for spells of this length before it is sent.
const PROOF: Duration = Duration::from_millis(250);

pub(super) struct Run {
    pub proxy: Arc<Proxy>,
    pub fill: Arc<Fill>,
    pub stale: Option<Arc<Copy>>,
    pub announce: watch::Sender<Option<Outcome>>,
    pub _room: OwnedSemaphorePermit,
}

/// Where the body of a response is.
enum Content {
    Arriving(Body),
    /// The origin said that the stale copy's is still good.
    Confirmed(Arc<Spool>),
}

impl Run {
    pub(super) async fn run(self, initiator: oneshot::Sender<Response<Body>>) {
        let (proxy, order) = (&*self.proxy, &self.fill.order);
        // Another fill may have ended between the visitor's miss and the start of this one.
        let now = Instant::now();
        if let Found::Suited(copy) = proxy.cache.find(order.object, order.selector(), now)
            && copy.does_for(order.refresh, now)
        {
            return self.end(Outcome::Shared { copy, from_peer: false, stored: true });
        }
        let route = Route { proxy, fill: &self.fill, stale: self.stale.as_deref(), shunned: None };
        let Fetched { response, supplier, asked } = match route.fetch().await {
            Ok(fetched) => fetched,
            Err(refusal) => return self.end(Outcome::Failed(refusal.or_overloaded())),
        };
        let arrival = order.host.site.clock_skew.arrival(response.headers(), asked);
        let (head, content) = self.complete(response);
        let terms = match self.judge(&head, arrival) {
            Ok(terms) => terms,
            Err(why) => return self.give_away(why, head, content, initiator),
        };
        if proxy.places_by_demand() && !sharing::is_failure(head.status) {
            self.count_demand(&head, &supplier);
        }
        match content {
            Content::Confirmed(body) => self.share(self.copy(head, terms, asked, body), &supplier),
            Content::Arriving(body) => {
                let announced = fields::content_length(&head.headers);
                let Some(writer) = Writer::new(proxy.cache.clone(), announced) else {
                    return self.give_away(
                        BypassReason::TooLarge,
                        head,
                        Content::Arriving(body),
                        initiator,
                    );
                };
                let copy = self.copy(head, terms, asked, writer.spool().clone());
                self.take_in(copy, writer, body, supplier).await;
            }
        }
    }

    fn count_demand(&self, head: &Parts, supplier: &Supplier) {
        let (order, askers) = (&self.fill.order, self.fill.askers.load(Ordering::Relaxed));
        let Supplier::Peer(next) = supplier else { return };
        if askers == 0 || order.refresh.is_some() {
            return;
        }
        let is_hit = head.extensions.get::<Provenance>().is_some_and(|peers| peers.is_hit);
        let (wanted, weight) =
            (order.wanted(), if is_hit { Hop::Last } else { Hop::Onward }.weigh(askers));
        self.proxy.count_forwarded(&wanted, weight);
        // A neighbour would fetch a variant that nobody has asked for.
        if vary::is_by_coding_at_most(&head.headers) {
            self.proxy.credit_neighbours(&wanted, weight, next);
        }
    }

    /// Lays a 304 over the stale copy, and dates a response that has no date (RFC 9110 §6.6.1).
    fn complete(&self, response: Response<Body>) -> (Parts, Content) {
        let (mut head, body) = response.into_parts();
        let now = || fields::value(httpdate::fmt_http_date(SystemTime::now()));
        head.headers.entry(DATE).or_insert_with(now);
        match &self.stale {
            Some(stale) if head.status == StatusCode::NOT_MODIFIED => {
                head.status = stale.status;
                head.headers = conditional::updated(&stale.headers, &head.headers);
                head.extensions.remove::<hyper::ext::ReasonPhrase>();
                (head, Content::Confirmed(stale.body.clone()))
            }
            _ => (head, Content::Arriving(body)),
        }
    }

    fn judge(&self, head: &Parts, arrival: Arrival) -> Result<Freshness, BypassReason> {
        let terms = sharing::judge(head.status, &head.headers, arrival, self.fill.order.context())?;
        Ok(match head.extensions.get::<Provenance>() {
            Some(peers) => Freshness { initial_age: peers.age, lifetime: peers.lifetime, ..terms },
            None => terms,
        })
    }

    fn copy(
        &self,
        mut head: Parts,
        terms: Freshness,
        asked: Instant,
        body: Arc<Spool>,
    ) -> Arc<Copy> {
        // A cookie is still there only if a rule says to strip it.
        head.headers.remove(SET_COOKIE);
        if head.status == StatusCode::NO_CONTENT {
            head.headers.remove(CONTENT_LENGTH);
        }
        let provenance = head.extensions.get::<Provenance>();
        // A peer that is making do with a stale copy need not be asked again at once.
        let is_cover = provenance.is_some_and(|peers| peers.is_cover);
        Arc::new(Copy {
            url: self.fill.order.url.clone(),
            status: head.status,
            variant: Variant::of(&head.headers, self.fill.order.selector()),
            headers: cache::prepared(&head.headers),
            terms,
            received: Instant::now(),
            fetched: provenance.map_or(asked, |peers| peers.fetched),
            body,
            refresh_failed: Mutex::new(is_cover.then(Instant::now)),
            brought_by: self.fill.order.refresh,
        })
    }

    async fn take_in(&self, copy: Arc<Copy>, writer: Writer, body: Body, supplier: Supplier) {
        let pump = Pump { proxy: &self.proxy, fill: &self.fill, copy: &copy };
        let mut pumping = pin!(pump.run(writer, body, supplier.clone()));
        let could_cover = self.stale.as_ref().is_some_and(|stale| stale.may_cover(Instant::now()));
        let ended = could_cover && ends_on_probation(pumping.as_mut(), &copy.body).await;
        if copy.body.is_broken() {
            return self.end(Outcome::Failed(Refusal::Unreachable));
        }
        self.share(copy.clone(), &supplier);
        if !ended {
            pumping.await;
            self.proxy.cache.settle(self.fill.order.object);
        }
    }

    fn share(&self, copy: Arc<Copy>, supplier: &Supplier) {
        let (proxy, object) = (&self.proxy, self.fill.order.object);
        // An error never takes the place of the last good copy.
        let wanted = !copy.is_failure()
            || copy.is_fresh(Instant::now()) && !proxy.cache.has(object, |held| !held.is_failure());
        if !copy.body.is_lost() {
            proxy.markers.mark_shareable(object);
        }
        self.fill.order.host.site.note_embedding_rules(&copy.headers);
        let mut stored =
            wanted && !self.fill.is_void(&copy) && proxy.cache.insert(object, copy.clone());
        // Checked again after the insertion, so that a purge sees either the fill or the copy.
        if stored && self.fill.is_void(&copy) {
            proxy.cache.remove(object, |held| std::ptr::eq(held, &*copy));
            stored = false;
        }
        self.end(Outcome::Shared { copy, from_peer: *supplier != Supplier::Origin, stored });
    }

    fn give_away(
        &self,
        why: BypassReason,
        head: Parts,
        content: Content,
        initiator: oneshot::Sender<Response<Body>>,
    ) {
        let (proxy, object) = (&self.proxy, self.fill.order.object);
        let is_failure = sharing::is_failure(head.status);
        if !is_failure && why != BypassReason::Status {
            proxy.markers.mark_unshareable(object, why);
        }
        // A 403 withdraws nothing: it is also how a firewall turns a crowd away.
        if let Some(stale) = &self.stale
            && !is_failure
            && (why.withdraws() || head.status == StatusCode::UNAUTHORIZED)
        {
            proxy.cache.remove(object, |held| std::ptr::eq(held, &**stale));
        }
        let body = match content {
            Content::Arriving(body) => body,
            Content::Confirmed(spool) => spool.read_all(),
        };
        // With no place the visitor asks for itself, and is refused like any other.
        if let Some(place) = descriptors::take_for_the_crowd() {
            let _ = initiator.send(Relayed::response(Response::from_parts(head, body), place));
        }
        self.end(Outcome::Unshareable { why, is_failure });
    }

    fn end(&self, outcome: Outcome) {
        if let Some(stale) = self.stale.as_ref().filter(|_| outcome.is_failure()) {
            stale.note_failed_refresh();
        }
        self.unlist();
        self.announce.send_replace(Some(outcome));
    }

    fn unlist(&self) {
        self.proxy.fills.unlist(self.fill.order.object, |fill| Arc::ptr_eq(fill, &self.fill));
    }
}

/// Waits until a body has ended, or is seen to grow after its first spell. A drowning origin often
/// sends the top of a page and then hangs, and the stale copy is better than that.
async fn ends_on_probation(mut pumping: Pin<&mut impl Future>, body: &Spool) -> bool {
    let mut before = None;
    while timeout(PROOF, &mut pumping).await.is_err() {
        let arrived = body.arrived();
        if before.replace(arrived).is_some_and(|before| arrived > before) {
            return false;
        }
    }
    true
}

impl Drop for Run {
    /// Even a fill that panics must not be joined for ever.
    fn drop(&mut self) {
        if self.announce.borrow().is_none() {
            self.unlist();
        }
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tokio::time::sleep;

    use super::*;
    use crate::cache::Cache;

    /// Whether a body of ten pieces with `pause` between them ends on probation.
    async fn ends(pause: Duration) -> bool {
        let mut writer = Writer::new(Cache::new(1 << 20, None), None).unwrap();
        let body = writer.spool().clone();
        let pumping = pin!(async move {
            for _ in 0..10 {
                writer.append(Bytes::from("piece")).await.unwrap();
                if timeout(PROOF * 100, sleep(pause)).await.is_err() {
                    break;
                }
            }
        });
        ends_on_probation(pumping, &body).await
    }

    #[tokio::test(start_paused = true)]
    async fn a_body_is_sent_before_its_end_only_while_it_flows() {
        let (quick, flowing, hanging) = (PROOF / 20, PROOF / 2, PROOF * 1000);
        assert_eq!(
            [ends(quick).await, ends(flowing).await, ends(hanging).await],
            [true, false, true]
        );
    }
}
