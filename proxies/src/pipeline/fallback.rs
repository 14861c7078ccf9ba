//! The public copy, for a visitor with cookies whose own page the origin cannot make now.
//!
//! Fills are anonymous, so to misjudge a cookie shows someone the public page, and leaks nothing.

use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::cookies;
use floodway_http::policy::settings::Fallback;
use floodway_overlay::scheduler::Rank;
use http::HeaderValue;
use http::header::{CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED};
use tokio::time::{sleep, timeout};

use super::SharedStage;
use crate::fill::{KnownCopies, SLOW_FILL};
use crate::message::{CacheStatus, Reply, RequestContext};

/// How long after the origin's queue has gone the public copy still comes first. The queue goes as
/// soon as these visitors leave it, and would come back with them.
const RESPITE: Duration = Duration::from_secs(20);

/// One visitor's way to the public copy.
pub(super) struct PublicCopy<'a> {
    shared: &'a SharedStage,
    /// The visitor's request without their cookies.
    anonymous: RequestContext,
    /// Their cookies' names, if all are unknown.
    unknown_cookies: Option<Vec<String>>,
}

impl<'a> PublicCopy<'a> {
    /// `None` if a request that cannot be shared for this `reason` must not get it.
    pub(super) fn of(
        shared: &'a SharedStage,
        request: &RequestContext,
        reason: BypassReason,
    ) -> Option<Self> {
        let site = &request.host.site;
        (reason == BypassReason::Cookie && request.caller.visitor().is_some()).then_some(())?;
        let are_unknown =
            !site.personal_cookies(&request.headers).any(|it| site.is_known_cookie(it));
        let is_allowed = match site.settings.cache.fallback {
            Fallback::Auto => are_unknown,
            Fallback::Always => true,
            Fallback::Never => false,
        };
        is_allowed.then(|| Self {
            shared,
            anonymous: request.without_cookies(),
            unknown_cookies: are_unknown
                .then(|| cookies::sent(&request.headers).map(String::from).collect()),
        })
    }

    /// Returns the reply of `passing`, or the public copy if the origin is busy, slow or failing.
    pub(super) async fn unless_served_by(&self, passing: impl Future<Output = Reply>) -> Reply {
        let (standing, site) = (self.anonymous.standing(), &self.anonymous.host.site);
        // Staff and admitted visitors have their turn, and wait for it.
        let has_turn = standing.priority.rank() < Rank::Other;
        if !has_turn && (standing.must_wait || site.limiter.was_saturated_within(RESPITE)) {
            return match self.answer().await {
                Some(public) => public,
                None => passing.await,
            };
        }
        let when_slow = async {
            sleep(SLOW_FILL).await;
            if self.is_cached() { self.answer().await } else { None }
        };
        let reply = tokio::select! {
            biased;
            reply = passing => reply,
            Some(public) = when_slow, if !has_turn => return public,
        };
        if reply.is_failure() { self.answer().await.unwrap_or(reply) } else { reply }
    }

    fn is_cached(&self) -> bool {
        let (cache, object) = (&self.shared.cache, self.anonymous.object);
        cache.has(object, |copy| !copy.is_failure()) || cache.may_restore(object)
    }

    /// Returns what an anonymous visitor would get, unless that is an error.
    ///
    /// In some crowds everyone has an unknown cookie, so such a visitor may begin the page's first
    /// fill. If its response cannot be shared they get it all the same, since it may have spent a
    /// one-time link. A signed-in visitor does neither.
    async fn answer(&self) -> Option<Reply> {
        (self.unknown_cookies.is_some() || self.is_cached()).then_some(())?;
        let mut known = KnownCopies::default();
        let answering = self.shared.answer(&self.anonymous, &mut known);
        // After `SLOW_FILL` a fill asks the other nodes for a stale copy, and needs time for that.
        let reply = timeout(2 * SLOW_FILL, answering).await.ok()?.ok();
        let mut reply = reply.filter(|reply| !reply.is_failure())?;
        if let CacheStatus::Passed(_) = reply.cache_status {
            let had = self.unknown_cookies.as_ref()?;
            let replaces_one =
                cookies::set(reply.response.headers()).any(|set| had.iter().any(|it| it == set));
            return (!replaces_one).then_some(reply);
        }
        reply.ttl?;
        let headers = reply.response.headers_mut();
        for name in [ETAG, EXPIRES, LAST_MODIFIED] {
            headers.remove(name);
        }
        headers.remove("cdn-cache-control");
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
        Some(Reply { cache_status: CacheStatus::PublicCopy, ..reply })
    }
}
