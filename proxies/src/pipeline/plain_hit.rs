//! The pipeline's answer to a GET or HEAD with no range or condition, if that is a fresh 200 whose
//! body is in memory. It never waits, and clones no fields that it does not change.

use std::sync::Arc;

use floodway_http::body::Body;
use http::{HeaderMap, StatusCode};

use super::{Pipeline, admission, https_redirect, lookup, respond, shared};
use crate::cache::CachedResponse;
use crate::fill::KnownCopies;
use crate::message::RequestContext;

pub(crate) struct PlainHit {
    copy: Arc<CachedResponse>,
    /// Set if they differ from the copy's.
    headers: Option<HeaderMap>,
    pub body: Body,
    pub length: usize,
    /// Both in seconds.
    pub age: u64,
    pub ttl: i64,
}

impl PlainHit {
    /// Without `Age` and `Cache-Status`, and perhaps without the length.
    pub(crate) fn headers(&self) -> &HeaderMap {
        self.headers.as_ref().unwrap_or(&self.copy.headers)
    }
}

impl Pipeline {
    /// With `None`, [`Self::answer`] is to answer the request.
    pub(crate) fn find_plain_hit(&self, request: &RequestContext) -> Option<PlainHit> {
        let is_for_cache = !https_redirect::applies(request)
            && !admission::is_own_path(request)
            && self.releases.find(request).is_none()
            && request.bypass_reason(false).is_none();
        is_for_cache.then_some(())?;
        let (cache, now, known) =
            (&self.shared.cache, request.arrived, &mut KnownCopies::default());
        let copy = lookup::fresh_copy(cache, &self.shared.refreshes, request, known, now)?;
        (copy.status == StatusCode::OK && shared::may_have(request, &copy)).then_some(())?;

        let compressed = match respond::wanted_coding(request, &copy) {
            Some(coding) => copy.body.as_whole()?.compressed(coding)?.map(|body| (coding, body)),
            None => None,
        };
        let headers = copy.is_compressible.then(|| respond::describe(&copy, compressed));
        let spool = compressed.map_or(copy.body.as_whole()?, |(_, body)| body);
        let (body, length) = (spool.read_at_once()?, spool.length()? as usize);
        let (age, ttl) = respond::age_and_ttl(&copy, now);
        Some(PlainHit { copy, headers, body, length, age, ttl })
    }

    pub(crate) fn count_plain_hit(&self, request: &RequestContext, hit: &PlainHit) {
        shared::tell_monitor(request);
        self.shared.count_hit(request, &hit.copy);
    }
}
