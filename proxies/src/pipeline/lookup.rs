//! Finds the copies that a request may get: in memory, on disk, and in the site's mirror.

use std::sync::Arc;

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
    let is_lacking =
        known.stale.is_none() || is_mirrored && cache.find_for_mirror(object).is_none();
    if is_lacking && cache.may_restore(object) {
        cache.restore(object).await;
        cache
            .copies(object)
            .iter()
            .for_each(|it| request.host.site.note_embedding_rules(&it.headers));
        if let Some(fresh) = fresh_copy(cache, refreshes, request, known, Instant::now()) {
            return Some(fresh);
        }
    }
    known.mirrored = is_mirrored.then(|| mirrored_copy(cache, request, known)).flatten();
    None
}

/// Returns the newer of the mirror's copy and the visitor's own variant, unless its headers forbid
/// that. Any copy is an anonymous one, and a page in another language is better than an error.
fn mirrored_copy(
    cache: &Cache,
    request: &RequestContext,
    known: &KnownCopies,
) -> Option<Arc<CachedResponse>> {
    let can_take = |copy: &Arc<CachedResponse>| {
        let can_read = match Coding::of(&copy.headers) {
            Coding::Identity => true,
            Coding::Gzip if !compressible::needs_unpacking(&request.headers, &copy.headers) => true,
            _ => compressible::may_transform(&copy.headers),
        };
        // Another node would store it as the variant that it asked for.
        can_read && request.caller.visitor().is_some() && request.no_fill_reason().is_none()
    };
    let mirrored = cache.find_for_mirror(request.object);
    let is_older =
        |own: &CachedResponse| mirrored.as_ref().is_some_and(|it| own.fetched < it.fetched);
    let own = known.stale.clone().filter(|own| !is_older(own));
    own.or(mirrored.filter(can_take)).filter(|copy| copy.may_serve_from_mirror(Instant::now()))
}
