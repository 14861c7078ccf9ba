//! A request's wait for a fill, and how that wait ends.

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::refusal::Refusal;
use http::Response;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Fill;
use crate::cache::CachedResponse;
use crate::origin_limit::Interest;

/// One request that waits for a fill.
pub(crate) struct Waiter {
    pub(super) fill: Arc<Fill>,
    /// Receives the response if it cannot be shared. Only the request that began the fill has it.
    pub(super) own_response: Option<oneshot::Receiver<Response<Body>>>,
}

/// How the wait for a fill ends.
#[derive(Clone)]
pub(crate) enum FillOutcome {
    /// The copy is for every waiter whose variant it matches. Its body may still be arriving.
    Shared { copy: Arc<CachedResponse>, from_node: bool, stored: bool },
    /// The response is only for the visitor who began the fill.
    Unshareable { reason: BypassReason, is_failure: bool },
    /// There was no response.
    Failed(Refusal),
}

impl FillOutcome {
    pub(crate) fn is_failure(&self) -> bool {
        match self {
            Self::Shared { copy, .. } => copy.is_failure(),
            Self::Unshareable { is_failure, .. } => *is_failure,
            Self::Failed(_) => true,
        }
    }
}

impl Waiter {
    /// Whether this request began the fill.
    pub(crate) fn is_initiator(&self) -> bool {
        self.own_response.is_some()
    }

    pub(crate) fn fill_began(&self) -> Instant {
        self.fill.began
    }

    pub(crate) async fn outcome(&self) -> FillOutcome {
        let mut outcome = self.fill.outcome.clone();
        let outcome =
            outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or(FillOutcome::Failed(Refusal::Unreachable))
    }

    /// The response that turned out unshareable, if this request began the fill.
    pub(crate) fn own_response(mut self) -> Option<Response<Body>> {
        self.own_response.as_mut()?.try_recv().ok()
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.fill.interest.send_modify(Interest::leave);
    }
}
