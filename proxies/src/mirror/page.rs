//! The answer to one of the mirror's requests.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use http::{HeaderMap, Response, StatusCode};
use parking_lot::Mutex;

use crate::cache::CachedResponse;
use crate::message::RequestContext;

/// Why a page is not in the mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exclusion {
    /// No cache may share it.
    Unshared(BypassReason),
    LowPriority,
    /// Its headers forbid a stale copy.
    StaleForbidden,
    /// It is deleted, or has another error of its own.
    Status(StatusCode),
    /// Every node has it already, in the site's release.
    Published,
}

/// The answer to the mirror's request.
pub struct Page {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Whether the origin was asked for it just now.
    pub is_fetched: bool,
    /// Whether the origin gave no page, so that this is the last one that it gave.
    pub has_failed: bool,
    pub(super) request: RequestContext,
    pub(super) content: Content,
}

pub(super) enum Content {
    Copy(Arc<CachedResponse>),
    Passing(Exclusion, Mutex<Option<Body>>),
}

impl Page {
    pub(super) fn of(
        request: RequestContext,
        copy: Arc<CachedResponse>,
        is_fetched: bool,
        has_failed: bool,
    ) -> Self {
        let (status, headers) = (copy.status, copy.headers.clone());
        Self { status, headers, is_fetched, has_failed, request, content: Content::Copy(copy) }
    }

    pub(super) fn passing(
        request: RequestContext,
        why: Exclusion,
        response: Response<Body>,
        is_fetched: bool,
    ) -> Self {
        let (head, body) = response.into_parts();
        let content = Content::Passing(why, Some(body).into());
        Self {
            status: head.status,
            headers: head.headers,
            is_fetched,
            has_failed: false,
            request,
            content,
        }
    }

    /// Why it cannot be in the mirror.
    pub fn exclusion(&self) -> Option<Exclusion> {
        match &self.content {
            Content::Copy(copy) => exclusion(copy),
            Content::Passing(..) if self.status.as_u16() >= 404 => {
                Some(Exclusion::Status(self.status))
            }
            Content::Passing(why, _) => Some(*why),
        }
    }

    /// The time since the origin was asked for it.
    pub fn age(&self) -> Duration {
        match &self.content {
            Content::Copy(copy) => copy.fetched.elapsed(),
            Content::Passing(..) => Duration::ZERO,
        }
    }
}

pub(super) fn exclusion(copy: &CachedResponse) -> Option<Exclusion> {
    let forbids_stale = copy.freshness.is_if_error_stated && copy.freshness.if_error.is_zero();
    let error = (copy.status.as_u16() >= 400).then_some(Exclusion::Status(copy.status));
    error.or(forbids_stale.then_some(Exclusion::StaleForbidden))
}
