//! A request's path, from its head to the head of its response. [`Pipeline::answer`] is the whole
//! algorithm, and each stage has a file:
//!
//! - `https_redirect` sends plain HTTP to HTTPS.
//! - `shared` answers from a copy, or from the one fill that makes it. It starts with `lookup`,
//!   which finds a fresh copy, and ends with `respond`, which makes a response of a copy.
//! - `pass` takes what cannot be shared upstream.
//! - `admission` shows the waiting room to a visitor for whom those two found no turn at the origin.
//!
//! Every copy is sent through `respond`, so a choice of compression belongs there. No stage knows
//! whether a body is in memory or on disk: that is behind the reader and the writer in `cache`.

mod admission;
mod https_redirect;
mod lookup;
mod pass;
mod respond;
mod shared;

use std::sync::Arc;

use floodway_http::body::Body;
use floodway_http::refusal::Refusal;
use hyper::body::Body as _;

pub(crate) use self::pass::PassStage;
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
        let reply = Box::pin(self.pass.answer(request, body, reason)).await;
        match shared::stale_if_error(request, &known) {
            Some(stale) if reply.is_failure() => {
                respond::with_copy(request, stale, CacheStatus::StaleIfError).await.unwrap_or(reply)
            }
            _ => reply,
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
