//! A response's way out. A small response leaves at once. A large one waits for a slot and for the
//! uplink, unless the pool finds an idler proxy for it meanwhile.
//!
//! - `slots` is the queue of large responses, and `handover` redirects one of them.
//! - `uplink` shares out the node's bandwidth, and `paced` sends a body within its share.

mod handover;
mod paced;
mod slots;
mod uplink;

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwapOption;
use floodway_http::policy::fields;
use floodway_http::refusal::Refusal;
use floodway_overlay::event::TaskDecision;
use http::Method;
use hyper::body::Body as _;

use self::paced::paced;
use self::slots::Slot;
pub use self::slots::SlotQueue;
use self::uplink::Uplink;
use crate::message::{CacheStatus, Reply, RequestContext};

/// From this many bytes on, a response is worth a redirect, and has to queue.
const LARGE: u64 = 64 << 10;

/// Schedules and paces the responses to visitors.
pub struct Egress {
    /// `None` if the settings give no speed.
    uplink: ArcSwapOption<Uplink>,
    slots: Arc<dyn SlotQueue>,
}

impl Egress {
    pub(crate) fn new(speed: Option<u64>, slots: Arc<dyn SlotQueue>) -> Self {
        Self { uplink: speed.map(Uplink::new).into(), slots }
    }

    /// A new speed also applies to the responses that are being paced.
    pub(crate) fn reconfigure(&self, speed: Option<u64>) {
        match (self.uplink.load_full(), speed) {
            (Some(uplink), Some(speed)) => uplink.set_speed(speed),
            _ => self.uplink.store(speed.map(Uplink::new)),
        }
    }

    /// How many responses wait for the uplink.
    pub fn sending(&self) -> usize {
        self.uplink.load().as_ref().map_or(0, |uplink| uplink.waiting())
    }

    /// Waits until `reply` may leave. Returns it with a paced body, or a redirect or a refusal.
    pub(crate) async fn schedule(
        self: &Arc<Self>,
        request: &RequestContext,
        visitor: IpAddr,
        mut reply: Reply,
    ) -> Reply {
        // The rules of a copy were noted when it was filled.
        if reply.cache_status != CacheStatus::Hit {
            request.host.site.note_embedding_rules(reply.response.headers());
        }
        if request.method == Method::HEAD || reply.response.body().is_end_stream() {
            return reply;
        }
        let uplink = self.uplink.load_full();
        let exact = reply.response.body().size_hint().exact();
        let length = exact.or_else(|| fields::content_length(reply.response.headers()));
        let slot = match (length, &uplink) {
            // A visitor who was handed over uses a reserved slot, so the queue must hear of them.
            (Some(LARGE..), _)
                if !request.is_handed_over
                    && let Some(slot) = Slot::try_take(self) =>
            {
                Some(slot)
            }
            (Some(LARGE..), _) => {
                let task = handover::task(request, visitor, &reply);
                match Box::pin(Slot::queue(self, task)).await {
                    Some((slot, TaskDecision::Begin)) => Some(slot),
                    Some((_, TaskDecision::HandOver(node))) => {
                        return handover::redirect(request, &node);
                    }
                    Some((_, TaskDecision::Refused)) | None => return Refusal::Overloaded.into(),
                }
            }
            (_, None) => return reply,
            (Some(small), Some(uplink)) => {
                uplink.charge(small as usize);
                return reply;
            }
            (None, Some(_)) => None,
        };
        reply.response = reply.response.map(|body| paced(body, uplink, slot));
        reply
    }
}
