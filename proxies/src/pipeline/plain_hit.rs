//! The pipeline's answer to a GET or HEAD with no range or condition, if that is a fresh 200 whose
//! body is in memory. It never waits, and clones no fields that it does not change.

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::fields::CACHE_STATUS;
use floodway_overlay::names::NodeId;
use http::header::{
    AGE, CONTENT_LENGTH, IF_MATCH, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_UNMODIFIED_SINCE, RANGE,
};
use http::{HeaderMap, HeaderName, Response, StatusCode};

use super::{Pipeline, admission, https_redirect, lookup, respond, shared};
use crate::cache::{CachedResponse, Spool};
use crate::fill::KnownCopies;
use crate::message::{CacheStatus, RequestContext};

pub(crate) struct PlainHit {
    copy: Arc<CachedResponse>,
    /// Set if they differ from the copy's.
    headers: Option<HeaderMap>,
    /// Set if the body is not the origin's own.
    compressed: Option<Arc<Spool>>,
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

    pub(crate) fn body(&self) -> Option<Body> {
        self.compressed.as_ref().or(self.copy.body.as_whole())?.read_at_once()
    }

    /// The head, as `node` sends it.
    pub(crate) fn into_response(self, node: &NodeId) -> Response<()> {
        let mut response = Response::new(());
        let headers = response.headers_mut();
        *headers = self.headers.unwrap_or_else(|| self.copy.headers.clone());
        headers.entry(CONTENT_LENGTH).or_insert_with(|| self.length.into());
        headers.insert(AGE, self.age.into());
        headers.append(CACHE_STATUS, CacheStatus::Hit.field(node, Some(self.ttl)));
        response
    }
}

impl Pipeline {
    /// The request must have no body. With `None`, [`Self::answer`] is to answer it.
    pub(crate) fn find_plain_hit(&self, request: &RequestContext) -> Option<PlainHit> {
        let is_conditional = |name: &HeaderName| {
            matches!(
                *name,
                RANGE | IF_MATCH | IF_NONE_MATCH | IF_MODIFIED_SINCE | IF_UNMODIFIED_SINCE
            )
        };
        let is_for_cache = !request.headers.keys().any(is_conditional)
            && !https_redirect::applies(request)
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
        let (length, compressed) = (spool.length()? as usize, compressed.map(|it| it.1.clone()));
        let (age, ttl) = respond::age_and_ttl(&copy, now);
        Some(PlainHit { copy, headers, compressed, length, age, ttl })
    }

    pub(crate) fn count_plain_hit(&self, request: &RequestContext, hit: &PlainHit) {
        shared::tell_monitor(request);
        self.shared.count_hit(request, &hit.copy);
    }
}
