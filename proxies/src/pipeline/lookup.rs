//! Finds a fresh copy. It never waits, and knows nothing of connections.

use std::sync::Arc;

use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, Found};
use crate::fill::KnownCopies;
use crate::message::RequestContext;
use crate::refresh::Refreshes;

/// Returns the copy that answers `request` as it is. Otherwise it notes in `known` any stale copy,
/// or any copy of another variant.
pub(super) fn fresh_copy(
    cache: &Cache,
    refreshes: &Refreshes,
    request: &RequestContext,
    known: &mut KnownCopies,
    now: Instant,
) -> Option<Arc<CachedResponse>> {
    refreshes.switch_if_due(now);
    match cache.find(request.object, request.selector(), now) {
        Found::Match(copy) if copy.is_usable_for(request.refresh, now) => return Some(copy),
        Found::Match(copy) => {
            *known = KnownCopies { stale: Some(copy.clone()), sibling: Some(copy) }
        }
        Found::OtherVariant(copy) => known.sibling = Some(copy),
        Found::Nothing => {}
    }
    None
}
