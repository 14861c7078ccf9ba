//! A response's way out: a small one leaves at once, and a large one waits for a slot and for the
//! uplink, unless the pool finds an idler proxy for it meanwhile.

mod paced;
mod takers;
mod uplink;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::privacy::Anonymity;
use floodway_http::policy::{fields, handover};
use floodway_http::refusal::Refusal;
use floodway_overlay::{Task, TaskId, Turn, Wanted};
use http::{Method, StatusCode};
use hyper::body::Body as _;

use self::paced::paced;
pub(crate) use self::takers::Takers;
pub(crate) use self::uplink::Uplink;
use crate::ask::Ask;
use crate::proxy::Proxy;
use crate::reply::{Reply, Story};
use crate::respond;
use crate::settings::Movable;

/// From this many bytes on, a response is worth a redirect, and has to queue.
const LARGE: u64 = 64 << 10;

/// A place in the node's queue, and then one of its slots. Given back on drop.
struct Slot {
    proxy: Arc<Proxy>,
    task: TaskId,
}

impl Slot {
    /// A slot that takes no wait, and no working out whether the response could move.
    fn at_once(proxy: &Arc<Proxy>, ask: &Ask) -> Option<Self> {
        // One who was handed here takes up a promised place, which the queue must hear of.
        if ask.is_under_node {
            return None;
        }
        let task = proxy.pool.begin_if_at_ease(proxy.sending())?;
        Some(Self { proxy: proxy.clone(), task })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.proxy.pool.finish(self.task, self.proxy.sending());
    }
}

pub(crate) async fn admit(
    proxy: &Arc<Proxy>,
    ask: &Ask,
    visitor: IpAddr,
    mut reply: Reply,
) -> Reply {
    // A copy's were noted when it was filled.
    if reply.story != Story::Hit {
        ask.host.site.note_embedding_rules(reply.response.headers());
    }
    if ask.method == Method::HEAD || reply.response.body().is_end_stream() {
        return reply;
    }
    let uplink = proxy.setup.load().uplink.clone();
    let exact = reply.response.body().size_hint().exact();
    let length = exact.or_else(|| fields::content_length(reply.response.headers()));
    let slot = match (length, &uplink) {
        (Some(LARGE..), _) if let Some(slot) = Slot::at_once(proxy, ask) => Some(slot),
        (Some(LARGE..), _) => {
            let (task, turn) = proxy.pool.arrive(task(ask, visitor, &reply), proxy.sending());
            let slot = Slot { proxy: proxy.clone(), task };
            match turn.await {
                Ok(Turn::Begin) => Some(slot),
                Ok(Turn::HandOver(node)) => return respond::hand_over(ask, &node),
                Ok(Turn::Refused) | Err(_) => return Refusal::Overloaded.into(),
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

fn task(ask: &Ask, visitor: IpAddr, reply: &Reply) -> Task {
    if ask.is_under_node {
        return Task::Handed;
    }
    let (site, response) = (&ask.host.site, &reply.response);
    let is_for_anyone = ask.standing == Anonymity::Anonymous
        && reply.is_from_a_lasting_copy()
        && matches!(response.status(), StatusCode::OK | StatusCode::PARTIAL_CONTENT);
    let may_move = is_for_anyone
        && match &site.settings.handover {
            Movable::Auto => {
                let restricts = site.restricts_embedding.load(Relaxed);
                handover::survives_a_redirect(
                    &ask.headers,
                    ask.url.path(),
                    response.headers(),
                    restricts,
                )
            }
            Movable::Paths(globs) => ask.url.matches_any(globs),
        };
    let takers = ask.host.takers.of(ask.url.scheme(), visitor);
    if !may_move || takers.is_empty() {
        return Task::Fixed;
    }
    let object =
        Wanted { url: ask.url.to_string(), coding: AcceptEncoding::of(&ask.headers) as u8 };
    Task::Movable { object, takers: takers.clone() }
}
