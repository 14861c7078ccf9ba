//! A request's path: the site's release, else a fresh copy, else the one fill that makes it, else
//! straight upstream.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::refusal::Refusal;
use http::header::RANGE;
use hyper::body::Body as _;
use tokio::time::{Instant, timeout_at};

use crate::ask::{Ask, Caller};
use crate::cache::{Copy, Found};
use crate::fill::{Known, Outcome, Waiter};
use crate::peer::Errand;
use crate::proxy::Proxy;
use crate::reply::{Filled, Miss, Reply, Story};
use crate::{pass, purge, release, respond};

/// How long a fill may take before a stale copy covers for it. A drowning origin is slow long
/// before it fails.
pub(crate) const PATIENCE: Duration = Duration::from_secs(3);

/// The first fill that a request joins may be for another variant. The second is chosen knowing
/// how the URL varies, and only an origin that changes its mind needs more.
const ROUNDS: usize = 3;

/// What only waits is boxed, or each hit and each idle connection would pay for its size.
pub(crate) async fn answer(proxy: &Arc<Proxy>, ask: &mut Ask, body: Body) -> Reply {
    if ask.method == "PURGE" {
        return Box::pin(purge::requested(proxy, ask)).await;
    }
    if let Some(redirect) = respond::redirect_to_https(proxy, ask) {
        return redirect;
    }
    if let Some(claim) = release::claim(proxy, ask) {
        return Box::pin(claim.answer(proxy, ask)).await;
    }
    if let Some(why) = ask.why_never_shared(!body.is_end_stream()) {
        return Box::pin(pass::through(proxy, ask, body, why)).await;
    }
    let mut known = Known::default();
    let why = match share(proxy, ask, &mut known).await {
        Ok(reply) => return reply,
        // What does not fit here may well be kept at the home, which the peer asks next.
        Err(_) if ask.caller == Caller::Peer(Errand::Relay) => return Refusal::NotCached.into(),
        Err(why) => why,
    };
    let reply = Box::pin(pass::through(proxy, ask, body, why)).await;
    match cover(ask, &known) {
        Some(stale) if reply.is_failure() => {
            respond::with(ask, stale, Story::Covering).await.unwrap_or(reply)
        }
        _ => reply,
    }
}

/// Answers with what all may have, or says why this request must ask for itself.
pub(crate) async fn share(
    proxy: &Arc<Proxy>,
    ask: &Ask,
    known: &mut Known,
) -> Result<Reply, BypassReason> {
    if ask.caller == Caller::Peer(Errand::Pass) {
        return Err(ask.why_no_fill().unwrap_or(BypassReason::Private));
    }
    tell_the_monitor(ask);
    for _ in 0..ROUNDS {
        let now = Instant::now();
        proxy.switch_refreshes(now);
        match proxy.cache.find(ask.object, ask.selector(), now) {
            Found::Suited(copy) if copy.does_for(ask.refresh, now) => {
                if ask.wants_the_body_in_plain() {
                    proxy.cache.note_plain_hit(&copy.body);
                }
                if ask.caller != Caller::Own {
                    proxy.count_hit(ask.object);
                }
                return send(ask, &copy, Story::Hit).await;
            }
            Found::Suited(copy) => {
                *known = Known { stale: Some(copy.clone()), sibling: Some(copy) }
            }
            Found::OtherVariant(copy) => known.sibling = Some(copy),
            Found::Nothing => {}
        }
        if ask.wants_only_a_copy() {
            return match cover(ask, known).filter(|_| ask.wants_cover()) {
                Some(stale) => send(ask, stale, Story::Covering).await,
                None => Ok(Refusal::NotCached.into()),
            };
        }
        if let Some(why) = ask.why_no_fill().or_else(|| proxy.markers.why_unshareable(ask.object)) {
            return Err(why);
        }
        if let Some(stale) = known.stale.as_ref().filter(|stale| stale.is_resting(now)) {
            return send(ask, stale, resting_story(stale)).await;
        }
        let waiter = proxy.fills.join(proxy, ask, known);
        if let Some(stale) =
            known.stale.as_ref().filter(|stale| stale.may_serve_while_revalidating(now))
        {
            return send(ask, stale, Story::Revalidating).await;
        }
        if let Some(result) = Box::pin(wait(ask, known, waiter)).await {
            return result;
        }
    }
    Err(BypassReason::Variants)
}

/// Waits for a fill. `None` means that its copy is not for this request, which now knows more.
async fn wait(
    ask: &Ask,
    known: &mut Known,
    waiter: Result<Waiter, Outcome>,
) -> Option<Result<Reply, BypassReason>> {
    let outcome = match &waiter {
        Ok(waiter) if cover(ask, known).is_some() => {
            let outcome = timeout_at(waiter.fill_began() + PATIENCE, waiter.outcome()).await;
            outcome.unwrap_or(Outcome::Failed(Refusal::TimedOut))
        }
        Ok(waiter) => waiter.outcome().await,
        Err(outcome) => outcome.clone(),
    };
    if let Some(stale) = cover(ask, known).filter(|_| outcome.is_failure()) {
        return Some(send(ask, stale, Story::Covering).await);
    }
    let initiator = waiter.ok().filter(Waiter::began_the_fill);
    match outcome {
        Outcome::Failed(refusal) => Some(Ok(refusal.into())),
        Outcome::Unshareable { why, .. } => {
            known.stale.take_if(|_| why.withdraws());
            Some(own_reply(ask, initiator, why).ok_or(why))
        }
        Outcome::Shared { copy, .. } if !copy.variant.suits(ask.selector()) => {
            known.sibling = Some(copy);
            // The fill was made of this very request, less its cookies.
            initiator.map(|_| Err(BypassReason::Cookie))
        }
        Outcome::Shared { copy, .. }
            if copy.is_single_use() && !copy.is_failure() && initiator.is_none() =>
        {
            known.stale = Some(copy);
            None
        }
        Outcome::Shared { copy, from_peer, stored } => {
            let story = if copy.is_resting(Instant::now()) {
                resting_story(&copy)
            } else {
                Story::Filled(Filled {
                    miss: known.miss(),
                    from_peer,
                    stored,
                    collapsed: initiator.is_none(),
                })
            };
            Some(send(ask, &copy, story).await)
        }
    }
}

/// A copy also rests when a peer has sent it stale, which need not mean that the origin is failing.
fn resting_story(copy: &Copy) -> Story {
    if copy.may_serve_while_revalidating(Instant::now()) {
        Story::Revalidating
    } else {
        Story::Covering
    }
}

/// Every copy leaves through here or [`cover`], so that the privacy rule is asked each time.
async fn send(ask: &Ask, copy: &Copy, story: Story) -> Result<Reply, BypassReason> {
    if may_have(ask, copy) {
        respond::with(ask, copy, story).await
    } else {
        Err(ask.why_no_fill().unwrap_or(BypassReason::Cookie))
    }
}

/// The stale copy that could stand in for a failing origin.
fn cover<'a>(ask: &Ask, known: &'a Known) -> Option<&'a Copy> {
    known.stale.as_deref().filter(|stale| stale.may_cover(Instant::now()) && may_have(ask, stale))
}

fn may_have(ask: &Ask, copy: &Copy) -> bool {
    ask.standing.may_have(copy.status, &copy.headers, copy.terms.public)
}

/// An unshareable response goes to the visitor who began the fill, if it answers what they asked.
/// To ask again would spend a one-time link twice.
fn own_reply(ask: &Ask, initiator: Option<Waiter>, why: BypassReason) -> Option<Reply> {
    let asked_the_same = ask.standing == Anonymity::Anonymous && !ask.headers.contains_key(RANGE);
    let is_for_peer = matches!(ask.caller, Caller::Peer(_));
    if !asked_the_same || why.blames_the_fill() && !is_for_peer {
        return None;
    }
    Some(Reply::new(initiator?.own_response()?, Story::Passed(why)))
}

fn tell_the_monitor(ask: &Ask) {
    if let Some(watcher) = ask.host.site.watcher()
        && matches!(ask.caller, Caller::Visitor(_))
        && ask.why_no_fill().is_none()
    {
        watcher.asked(ask.url.as_str(), AcceptEncoding::of(&ask.headers) as u8);
    }
}

impl Known {
    fn miss(&self) -> Miss {
        match self {
            Self { stale: Some(_), .. } => Miss::Stale,
            Self { sibling: Some(_), .. } => Miss::Variant,
            _ => Miss::Url,
        }
    }
}
