//! Finds the copies that a request may get: in memory, on disk, and in the site's mirror.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::policy::coding::Coding;
use floodway_http::policy::compressible;
use floodway_overlay::scheduler::Priority;
use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, Found};
use crate::fill::KnownCopies;
use crate::message::RequestContext;
use crate::refresh::Refreshes;

/// Returns the copy in memory that answers `request` as it is. Otherwise it notes in `known` any
/// stale copy, or any copy of another variant. It never waits.
pub(super) fn fresh_copy(
    cache: &Cache,
    refreshes: &Refreshes,
    request: &RequestContext,
    known: &mut KnownCopies,
    now: Instant,
) -> Option<Arc<CachedResponse>> {
    refreshes.switch_if_due(now);
    match cache.find(request.object, request.selector(), now) {
        Found::Match(copy) => {
            if !copy.is_reused() && request.standing().priority != Priority::Idle {
                cache.note_reuse(request.object, &copy);
            }
            if copy.is_usable_for(request.refresh, now) {
                return Some(copy);
            }
            (known.stale, known.sibling) = (Some(copy.clone()), Some(copy));
        }
        Found::OtherVariant(copy) => known.sibling = Some(copy),
        Found::Nothing => {}
    }
    None
}

/// Goes on where [`fresh_copy`] has found none: on disk, and then in the mirror.
pub(super) async fn stored_copy(
    cache: &Arc<Cache>,
    refreshes: &Refreshes,
    request: &RequestContext,
    known: &mut KnownCopies,
) -> Option<Arc<CachedResponse>> {
    let (object, is_mirrored) = (request.object, cache.mirrored.contains(request.object));
    let find_pinned = || is_mirrored.then(|| cache.pinned(object)).flatten();
    let mut pinned = find_pinned();
    let is_lacking = known.stale.is_none() || is_mirrored && pinned.is_none();
    let _restored;
    if is_lacking && cache.may_restore(object) {
        _restored = cache.restore(object, request.host.site.shareable()).await;
        if let Some(fresh) = fresh_copy(cache, refreshes, request, known, Instant::now()) {
            return Some(fresh);
        }
        pinned = find_pinned();
    }
    if is_mirrored && request.host.site.is_origin_doubted.load(Relaxed) {
        known.stale.take_if(|stale| !stale.body.is_pinned());
    }
    known.mirrored = pinned.and_then(|pinned| mirrored_copy(pinned, request, known));
    None
}

/// The copy that this node's mirror holds, for another node's.
pub(super) async fn pinned_copy(
    cache: &Arc<Cache>,
    request: &RequestContext,
) -> Option<Arc<CachedResponse>> {
    if let Some(pinned) = cache.pinned(request.object) {
        return Some(pinned);
    }
    let _restored = cache.restore(request.object, request.host.site.shareable()).await;
    cache.pinned(request.object)
}

/// Returns the mirror's copy, or the visitor's own variant if that is a newer page.
///
/// The mirror has one variant for all. It is an anonymous one, and a page in another language is
/// better than an error.
fn mirrored_copy(
    pinned: Arc<CachedResponse>,
    request: &RequestContext,
    known: &KnownCopies,
) -> Option<Arc<CachedResponse>> {
    let can_read = match Coding::of(&pinned.headers) {
        Coding::Identity => true,
        Coding::Gzip if !compressible::needs_unpacking(&request.headers, &pinned.headers) => true,
        _ => compressible::may_transform(&pinned.headers),
    };
    // Another node would store it as the variant that it asked for.
    let can_take = pinned.variant.suits(request.selector())
        || can_read && request.caller.visitor().is_some() && request.no_fill_reason().is_none();
    let is_newer = |own: &Arc<CachedResponse>| {
        own.fetched > pinned.fetched && own.status.is_success() && own.body.is_complete()
    };
    let copy = known.stale.clone().filter(is_newer).or(can_take.then_some(pinned));
    copy.filter(|copy| copy.may_serve_from_mirror(Instant::now()))
}
