//! A response's way out. A small response leaves at once. A large one waits for a slot and for the
//! uplink, unless the pool finds an idler proxy for it meanwhile.
//!
//! - `slots` is the queue of large responses, and `handover` redirects one of them.
//! - `uplink` shares out the node's bandwidth in the order of the `fair_queue`, which goes by a
//!   response's `class` and its connection. `paced` sends a body within its share.

mod class;
mod fair_queue;
mod handover;
mod paced;
mod slots;
mod uplink;

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock, Weak};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use floodway_http::body::Body;
use floodway_http::budget::Guarded;
use floodway_http::descriptors::{self, DescriptorPermit};
use floodway_http::policy::fields;
use floodway_http::refusal::Refusal;
use http::{HeaderMap, Method, StatusCode};
use hyper::body::Body as _;
use tokio::sync::{Mutex, OwnedSemaphorePermit, Semaphore};

use self::class::Class;
use self::fair_queue::Flow;
use self::paced::Paced;
use self::slots::{Admission, Slot, Slots};
pub use self::slots::{Decide, SlotQueue};
use self::uplink::Uplink;
use crate::message::{CacheStatus, Reply, RequestContext};
use crate::metrics::ShortageLog;
use crate::settings::Settings;

/// From this many bytes on, a response is worth a redirect, and has to queue.
const LARGE: u64 = 64 << 10;
/// Images and downloads that one connection is sent at once. Each may hold a piece from the disk.
const MAX_STREAMS: usize = 32;

/// What the responses on one visitor's connection share.
#[derive(Default)]
pub(crate) struct ConnectionShare {
    streams: OnceLock<Arc<Semaphore>>,
    /// Alive while one of them has a slot, and locked while one waits for a slot.
    slot: Mutex<Weak<()>>,
    /// Alive while a large body is being sent from memory.
    buffers: parking_lot::Mutex<Weak<DescriptorPermit>>,
}

impl ConnectionShare {
    async fn stream(&self) -> Option<OwnedSemaphorePermit> {
        let streams = self.streams.get_or_init(|| Semaphore::new(MAX_STREAMS).into());
        streams.clone().acquire_owned().await.ok()
    }

    /// The right to fill buffers with a large response. Bodies in memory fill only those of the
    /// connection, so they share one.
    fn buffers(&self, class: Class, is_in_memory: bool) -> Option<Arc<DescriptorPermit>> {
        let take = || descriptors::take_for_large_response(class == Class::Page).map(Arc::new);
        if !is_in_memory {
            return take();
        }
        let mut shared = self.buffers.lock();
        shared.upgrade().or_else(|| take().inspect(|permit| *shared = Arc::downgrade(permit)))
    }
}

/// Schedules and paces the responses to visitors.
pub struct Egress {
    /// `None` if the settings give no speed.
    uplink: ArcSwapOption<Uplink>,
    slots: Slots,
    shortage_log: ShortageLog,
}

impl Egress {
    pub(crate) fn new(settings: &Settings, queue: Arc<dyn SlotQueue>) -> Self {
        let slots = Slots::new(queue, settings.limits_slots);
        Self {
            uplink: settings.uplink.map(Uplink::new).into(),
            slots,
            shortage_log: ShortageLog::default(),
        }
    }

    /// A new speed also applies to the responses that are being paced.
    pub(crate) fn reconfigure(&self, settings: &Settings) {
        self.slots.is_limited.store(settings.limits_slots, Relaxed);
        match (self.uplink.load_full(), settings.uplink) {
            (Some(uplink), Some(speed)) => uplink.set_speed(speed),
            (_, speed) => self.uplink.store(speed.map(Uplink::new)),
        }
    }

    pub(crate) fn has_uplink(&self) -> bool {
        self.uplink.load().is_some()
    }

    /// How many responses wait for the uplink.
    pub fn sending(&self) -> usize {
        self.uplink.load().as_ref().map_or(0, |uplink| uplink.waiting())
    }

    /// As [`Self::schedule`], for the body of a 200 that is in memory. Returns `None`, and has changed
    /// nothing, if the body might have to wait, or be paced.
    pub(crate) fn try_schedule(
        &self,
        request: &RequestContext,
        share: &ConnectionShare,
        headers: &HeaderMap,
        mut body: Body,
    ) -> Option<Body> {
        let (length, uplink) = (body.size_hint().exact()?, self.uplink.load());
        if length < LARGE {
            uplink.iter().for_each(|uplink| uplink.charge(length as usize));
            return Some(body);
        }
        (uplink.is_none() && !request.is_handed_over && self.slots.has_spare()).then_some(())?;
        hold(&mut body, share.buffers(Class::of(StatusCode::OK, headers, Some(length)), true)?);
        Some(body)
    }

    /// Waits until `reply` may leave. Returns it with a paced body, or a redirect or a refusal.
    pub(crate) async fn schedule(
        self: &Arc<Self>,
        request: &RequestContext,
        visitor: IpAddr,
        share: &ConnectionShare,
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
        match (length, &uplink) {
            (Some(LARGE..), _) | (None, Some(_)) => {}
            (_, None) => return reply,
            (Some(small), Some(uplink)) => {
                uplink.charge(small as usize);
                return reply;
            }
        }
        let class = Class::of(reply.response.status(), reply.response.headers(), length);
        let flow = Flow { class, connection: std::ptr::from_ref(share).addr() };
        if length.is_none() {
            reply.response = reply.response.map(|body| Paced::new(body, uplink, flow).into_body());
            return reply;
        }
        let is_in_memory = matches!(reply.response.body(), Body::Whole(_) | Body::Memfd(..));
        let stream = if class == Class::Page || is_in_memory {
            None
        } else {
            Box::pin(share.stream()).await
        };
        let (fields, is_stored) = (reply.response.headers(), reply.is_from_a_stored_file());
        let task = || handover::task(request, visitor, fields, is_stored);
        let slot = match Slot::admit(self, share, class, request.is_handed_over, task).await {
            Admission::Begin(slot) => slot,
            Admission::HandOver(node) => return handover::redirect(request, &node),
            Admission::Refused => return Refusal::Overloaded.into(),
        };
        let Some(buffers) = share.buffers(class, is_in_memory) else {
            self.shortage_log.warn(format_args!("too many large responses are being sent"));
            return Refusal::Overloaded.into();
        };
        hold(reply.response.body_mut(), buffers.clone());
        // Otherwise it can wait only for its visitor.
        if uplink.is_some() || !is_in_memory {
            let paced = |body| {
                Paced::new(body, uplink, flow).admitted(slot, (stream, Some(buffers))).into_body()
            };
            reply.response = reply.response.map(paced);
        }
        reply
    }
}

/// A connection takes a body in memory whole, long before it has sent it. So the bytes hold the permit.
fn hold(body: &mut Body, buffers: Arc<DescriptorPermit>) {
    if let Body::Whole(bytes) | Body::Memfd(_, bytes) = body {
        *bytes = Bytes::from_owner(Guarded { bytes: std::mem::take(bytes), _guard: buffers });
    }
}
