//! The public copy, for a visitor with cookies whose own page the origin cannot make now.
//!
//! Fills are anonymous, so to misjudge a cookie shows someone the public page, and leaks nothing.

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::settings::Fallback;
use floodway_overlay::scheduler::Rank;
use http::HeaderValue;
use http::header::{CACHE_CONTROL, ETAG, EXPIRES, LAST_MODIFIED};
use tokio::time::timeout;

use super::SharedStage;
use crate::fill::{KnownCopies, SLOW_FILL};
use crate::message::{CacheStatus, Reply, RequestContext};

/// Whether a request that cannot be shared for this `reason` may get the public copy.
pub(super) fn is_allowed(request: &RequestContext, reason: BypassReason) -> bool {
    let site = &request.host.site;
    reason == BypassReason::Cookie
        && request.caller.visitor().is_some()
        && match site.settings.cache.fallback {
            Fallback::Auto => {
                !site.personal_cookies(&request.headers).any(|it| site.is_known_cookie(it))
            }
            Fallback::Always => true,
            Fallback::Never => false,
        }
}

/// Whether the origin is too busy to be tried first. Staff and admitted visitors have their turn.
pub(super) fn comes_first(request: &RequestContext) -> bool {
    let standing = request.standing();
    standing.must_wait
        || standing.priority.rank() >= Rank::Other && request.host.site.limiter.is_saturated()
}

/// Returns what an anonymous visitor would get, if that is a copy and no error. It may begin a fill,
/// since in some crowds everyone has a cookie.
pub(super) async fn answer(shared: &SharedStage, request: &RequestContext) -> Option<Reply> {
    let (anonymous, mut known) = (request.without_cookies(), KnownCopies::default());
    // After `SLOW_FILL` a fill asks the other nodes for a stale copy, and needs time for that.
    let mut reply =
        timeout(2 * SLOW_FILL, shared.answer(&anonymous, &mut known)).await.ok()?.ok()?;
    if reply.is_failure() || reply.ttl.is_none() {
        return None;
    }
    let headers = reply.response.headers_mut();
    for name in [ETAG, EXPIRES, LAST_MODIFIED] {
        headers.remove(name);
    }
    headers.remove("cdn-cache-control");
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    Some(Reply { cache_status: CacheStatus::PublicCopy, ..reply })
}
