//! Decides whether a fill's response may be shared, and makes a copy of it.

use std::sync::atomic::Ordering;
use std::sync::{Arc, OnceLock};

use floodway_http::compression::WORTH_COMPRESSING;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::{AcceptEncoding, Coding};
use floodway_http::policy::freshness::ResponseTime;
use floodway_http::policy::sharing::Freshness;
use floodway_http::policy::vary::Variant;
use floodway_http::policy::{compressible, fields, vary};
use http::header::{CONTENT_LENGTH, ETAG, LAST_MODIFIED, SET_COOKIE};
use http::response::Parts;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::task::FillTask;
use crate::cache::{self, CachedResponse, StoredBody};
use crate::message::node_fields::Provenance;

impl FillTask {
    pub(super) fn evaluate(
        &self,
        head: &mut Parts,
        response_time: ResponseTime,
    ) -> Result<Freshness, BypassReason> {
        let freshness =
            self.fill.request.evaluate(head.status, &mut head.headers, response_time)?;
        Ok(match head.extensions.get::<Provenance>() {
            Some(provenance) => Freshness {
                initial_age: provenance.age,
                lifetime: provenance.lifetime,
                ..freshness
            },
            None => freshness,
        })
    }

    pub(super) fn new_copy(
        &self,
        mut head: Parts,
        freshness: Freshness,
        asked: Instant,
        body: StoredBody,
    ) -> Arc<CachedResponse> {
        // A cookie is still there only if it is not personal, or if a rule says to strip it.
        head.headers.remove(SET_COOKIE);
        if head.status == StatusCode::NO_CONTENT {
            head.headers.remove(CONTENT_LENGTH);
        }
        let is_compressible = self.prepare_for_compression(&mut head.headers, &body);
        let (provenance, received) = (head.extensions.get::<Provenance>(), Instant::now());
        let outdated = provenance
            .filter(|it| it.is_outdated)
            .map(|it| received + it.lifetime.saturating_sub(it.age));
        // A node that has only a stale copy need not be asked again at once.
        let is_stale = provenance.is_some_and(|provenance| provenance.is_stale);
        let uses = self.fill.joined.load(Ordering::Relaxed);
        let is_reused = uses > 1
            || self.known.stale.as_ref().is_some_and(|it| it.is_reused())
            || uses > 0 && self.fills.cache.was_evicted_unused(self.fill.request.object);
        Arc::new(CachedResponse {
            url: self.fill.request.url.clone(),
            status: head.status,
            variant: Variant::of(&head.headers, self.fill.request.selector()),
            headers: cache::prepare_for_hits(&head.headers),
            freshness,
            received,
            fetched: provenance.map_or(asked, |provenance| provenance.fetched),
            lives_from_arrival: lives_from_arrival(&head.headers, freshness),
            body,
            is_compressible,
            outdated: outdated.map(OnceLock::from).unwrap_or_default(),
            uses: uses.into(),
            is_reused: is_reused.into(),
            fill_failed: Mutex::new(is_stale.then(Instant::now)),
            refresh: self.fill.request.refresh,
        })
    }

    /// Returns whether this node may compress a response.
    ///
    /// Origins often compress and forget `Vary`. So plain text that a fill got by taking no coding
    /// must not go to everyone, unless this node can compress it and has nothing better.
    fn prepare_for_compression(&self, response: &mut HeaderMap, body: &StoredBody) -> bool {
        let (cache, request) = (&self.fills.cache, &self.fill.request);
        let is_compressible = request.host.site.settings.cache.compress
            && body.as_whole().is_some()
            && compressible::may_transform(response)
            && body.length().is_none_or(|length| cache.is_worth_compressing(length));
        let is_coded = |held: &CachedResponse| Coding::of(&held.headers) != Coding::Identity;
        let could_be_coded = compressible::is_text(response)
            && body.length().is_none_or(|length| length >= WORTH_COMPRESSING);
        if AcceptEncoding::of(request.selector().headers) == AcceptEncoding::Identity
            && (could_be_coded && !is_compressible || cache.has(request.object, is_coded))
        {
            vary::add_coding(response);
        }
        is_compressible
    }
}

/// See [`CachedResponse::lives_from_arrival`]. It does not apply where a stale copy is forbidden, or
/// to sound and film of no stated length, which is live.
fn lives_from_arrival(response: &HeaderMap, freshness: Freshness) -> bool {
    let kind = fields::media_type(response).unwrap_or_default();
    let is_live = !response.contains_key(CONTENT_LENGTH)
        && (kind.starts_with(b"audio/") || kind.starts_with(b"video/"));
    !response.contains_key(ETAG)
        && !response.contains_key(LAST_MODIFIED)
        && !freshness.lifetime.is_zero()
        && !freshness.if_error.is_zero()
        && !is_live
}
