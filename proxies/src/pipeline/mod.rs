//! A request's path, from its head to the head of its response. [`Pipeline::answer`] is the whole
//! algorithm, and each stage has a file:
//!
//! - `https_redirect` sends plain HTTP to HTTPS.
//! - `shared` answers from a copy, or from the one fill that makes it. It starts with `lookup`,
//!   which finds the copies, and ends with `respond` and `ranges`, which make a response of a copy.
//! - `plain_hit` is the same path in one step, for a fresh copy in memory.
//! - `pass` takes what cannot be shared upstream.
//! - `fallback` gives the public copy to a visitor with cookies, if the origin cannot answer them.
//! - `admission` shows the waiting room to a visitor for whom those found no turn at the origin.
//!
//! No stage knows whether a body is in memory or on disk: that is behind the reader and the writer
//! in `cache`.

mod admission;
mod fallback;
mod https_redirect;
mod lookup;
mod pass;
mod plain_hit;
mod ranges;
mod respond;
mod shared;

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::refusal::Refusal;
use hyper::body::Body as _;

use self::fallback::PublicCopy;
pub(crate) use self::pass::PassStage;
pub(crate) use self::plain_hit::PlainHit;
pub(crate) use self::shared::SharedStage;
use crate::fill::KnownCopies;
use crate::message::node_fields::{self, FetchMode};
use crate::message::{CacheStatus, Caller, Reply, RequestContext};
use crate::publish::Releases;
use crate::purge::Purger;
use crate::refresh;

/// The stages, in the order in which a request meets them.
pub(crate) struct Pipeline {
    pub purger: Arc<Purger>,
    pub https_port: u16,
    pub releases: Arc<Releases>,
    pub shared: SharedStage,
    pub pass: PassStage,
}

impl Pipeline {
    /// The stages that a hit does not reach are boxed. Otherwise each hit and each idle connection
    /// would pay for the size of their futures.
    pub(crate) async fn answer(&self, request: &mut RequestContext, body: Body) -> Reply {
        if request.method == "PURGE" {
            return Box::pin(self.purger.answer(request)).await;
        }
        if let Some(redirect) = https_redirect::answer(request, self.https_port) {
            return redirect;
        }
        if let Some(reply) = admission::answer_own_path(request) {
            return reply;
        }
        if let Some(published) = self.releases.find(request) {
            return Box::pin(self.releases.answer(request, published)).await;
        }
        let reply = self.answer_for_origin(request, body).await;
        admission::finish(request, reply)
    }

    /// Answers with what the origin has to say, from a copy if that is allowed.
    async fn answer_for_origin(&self, request: &mut RequestContext, body: Body) -> Reply {
        if let Some(reason) = request.bypass_reason(!body.is_end_stream()) {
            return Box::pin(self.pass.answer(request, body, reason)).await;
        }
        let mut known = KnownCopies::default();
        let reason = match self.shared.answer(request, &mut known).await {
            Ok(reply) => return reply,
            // What cannot be kept here may be kept at the home, which the other node asks next.
            Err(_) if request.caller == Caller::Node(FetchMode::Relay) => {
                return Refusal::NotCached.into();
            }
            Err(reason) => reason,
        };
        Box::pin(self.pass_or_fall_back(request, body, reason, known)).await
    }

    /// Passes on a request that no copy answers while the origin is well.
    async fn pass_or_fall_back(
        &self,
        request: &mut RequestContext,
        body: Body,
        reason: BypassReason,
        known: KnownCopies,
    ) -> Reply {
        let public_copy = PublicCopy::of(&self.shared, request, reason);
        let passing = self.pass.answer(request, body, reason);
        let reply = match public_copy {
            Some(public_copy) => Box::pin(public_copy.unless_served_by(passing)).await,
            None => passing.await,
        };
        match shared::stale_if_error(request, &known).filter(|_| reply.is_failure()) {
            Some(stale) => {
                self.shared.send(request, stale, CacheStatus::StaleIfError).await.unwrap_or(reply)
            }
            None => reply,
        }
    }

    /// Answers another node, after acting on the changes and purges that its request names.
    pub(crate) async fn answer_node(&self, request: &mut RequestContext, body: Body) -> Reply {
        if let Some(id) = node_fields::read_refresh(&request.headers) {
            refresh::stage(request, id);
        }
        if let Some(moment) = node_fields::read_outdated(&request.headers) {
            self.purger.invalidate_before(request.object, moment);
        }
        if let Some(mark) = node_fields::read_purge_mark(&request.headers) {
            self.purger.catch_up(&mark, request.object).await;
        }
        self.answer(request, body).await
    }
}
