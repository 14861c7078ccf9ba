//! Fills: one fetch for all the visitors who want the same thing. A fill belongs to none of them,
//! and goes on when they leave.

mod cover;
mod markers;
mod order;
mod pump;
mod route;
mod run;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use floodway_http::body::Body;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::Selector;
use floodway_http::refusal::Refusal;
use floodway_overlay::ObjectId;
use http::Response;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::Instant;

use self::cover::Allowance;
pub(crate) use self::markers::Markers;
use self::order::Order;
use crate::ask::{Ask, Caller};
use crate::cache::{Copy, MAX_VARIANTS};
use crate::peer::Errand;
use crate::proxy::Proxy;
use crate::purge::{self, Tags};

/// Fills in progress on one node, from their first step to their last byte.
const MAX_FILLS: usize = 8192;
/// Purges by tag that a fill remembers. After more, its response is taken to be purged.
const MAX_TAG_PURGES: usize = 256;

/// Each way in which the wait for a fill ends.
#[derive(Clone)]
pub(crate) enum Outcome {
    /// For every waiter that it suits. Its body may still be arriving.
    Shared { copy: Arc<Copy>, from_peer: bool, stored: bool },
    /// Only for the visitor who began the fill.
    Unshareable { why: BypassReason, is_failure: bool },
    /// There was no response.
    Failed(Refusal),
}

impl Outcome {
    pub(crate) fn is_failure(&self) -> bool {
        match self {
            Self::Shared { copy, .. } => copy.is_failure(),
            Self::Unshareable { is_failure, .. } => *is_failure,
            Self::Failed(_) => true,
        }
    }
}

/// The fills that have no response yet. From its head on, a response is found in the cache.
pub(crate) struct Fills {
    waiting: Mutex<HashMap<ObjectId, Vec<Arc<Fill>>>>,
    room: Arc<Semaphore>,
    cover_allowance: Allowance,
}

struct Fill {
    order: Order,
    began: Instant,
    /// Whether others may wait on it. If not, it asks no peers either.
    collapses: bool,
    /// Whether another node waits on it as the home.
    is_home: watch::Sender<bool>,
    /// The visitors and peers that have joined it.
    askers: AtomicU32,
    /// The object changed after this began, so its response must not be kept.
    outdated: AtomicBool,
    /// Tags that were purged after this began. Its response may turn out to have one.
    purged_tags: Mutex<Vec<Tags>>,
    outcome: watch::Receiver<Option<Outcome>>,
}

/// What a request knows of its object as it joins a fill.
#[derive(Default)]
pub(crate) struct Known {
    /// The copy that would suit it, were that fresh.
    pub stale: Option<Arc<Copy>>,
    /// Any copy of the URL, to tell which other requests want the same variant.
    pub sibling: Option<Arc<Copy>>,
}

/// One request's interest in a fill.
pub(crate) struct Waiter {
    fill: Arc<Fill>,
    /// Where an unshareable response goes. Only the request that began the fill has it.
    own: Option<oneshot::Receiver<Response<Body>>>,
}

impl Fills {
    pub(crate) fn new() -> Self {
        Self {
            waiting: Mutex::default(),
            room: Arc::new(Semaphore::new(MAX_FILLS)),
            cover_allowance: Allowance::new(),
        }
    }

    /// Joins the fill that is likely to answer `ask`, or begins it.
    pub(crate) fn join(
        &self,
        proxy: &Arc<Proxy>,
        ask: &Ask,
        known: &Known,
    ) -> Result<Waiter, Outcome> {
        let collapses = !known.stale.as_ref().is_some_and(|stale| stale.is_single_use());
        let as_home = matches!(ask.caller, Caller::Peer(errand) if errand != Errand::Relay);
        let askers = u32::from(ask.caller != Caller::Own);
        let asking = Selector { headers: &ask.headers, anonymous: true };
        let likely = |fill: &Fill| {
            known
                .sibling
                .as_ref()
                .is_none_or(|copy| copy.variant.groups(fill.order.selector(), asking))
        };

        let mut waiting = self.waiting.lock();
        if collapses {
            let open =
                || waiting.get(&ask.object).into_iter().flatten().filter(|fill| fill.is_open());
            if let Some(fill) = open().find(|fill| likely(fill)) {
                fill.askers.fetch_add(askers, Ordering::Relaxed);
                if as_home {
                    fill.is_home.send_replace(true);
                }
                return Ok(Waiter { fill: fill.clone(), own: None });
            }
            if open().count() >= MAX_VARIANTS {
                return Err(Outcome::Unshareable {
                    why: BypassReason::Variants,
                    is_failure: false,
                });
            }
        }
        let room =
            self.room.clone().try_acquire_owned().map_err(|_| Outcome::Failed(Refusal::Busy))?;
        let (announce, outcome) = watch::channel(None);
        let (give, own) = oneshot::channel();
        let fill = Arc::new(Fill {
            order: Order::of(ask),
            began: Instant::now(),
            collapses,
            is_home: watch::Sender::new(as_home),
            askers: askers.into(),
            outdated: AtomicBool::new(false),
            purged_tags: Mutex::default(),
            outcome,
        });
        waiting.entry(ask.object).or_default().push(fill.clone());
        drop(waiting);

        let (proxy, stale) = (proxy.clone(), known.stale.clone());
        let run = run::Run { proxy, fill: fill.clone(), stale, announce, _room: room };
        tokio::spawn(run.run(give));
        Ok(Waiter { fill, own: Some(own) })
    }

    /// Lets the object's fills that began before `moment` serve those who wait, and no one else.
    pub(crate) fn outdate(&self, object: ObjectId, moment: Instant) {
        self.unlist(object, |fill| {
            let is_older = fill.began < moment;
            fill.outdated.fetch_or(is_older, Ordering::SeqCst);
            is_older
        });
    }

    /// The same for the fills that a purge `names`, and for those that turn out to have its `tags`.
    pub(crate) fn purge(
        &self,
        names: impl Fn(ObjectId, &Url) -> bool,
        tags: impl Fn(&Url) -> Option<Tags>,
    ) {
        self.waiting.lock().retain(|&object, fills| {
            fills.retain(|fill| {
                let mut purged_tags = fill.purged_tags.lock();
                purged_tags.extend(tags(&fill.order.url));
                let is_named = names(object, &fill.order.url) || purged_tags.len() > MAX_TAG_PURGES;
                fill.outdated.fetch_or(is_named, Ordering::SeqCst);
                !is_named
            });
            !fills.is_empty()
        });
    }

    fn unlist(&self, object: ObjectId, unwanted: impl Fn(&Arc<Fill>) -> bool) {
        let mut waiting = self.waiting.lock();
        if let Some(fills) = waiting.get_mut(&object) {
            fills.retain(|fill| !unwanted(fill));
            if fills.is_empty() {
                waiting.remove(&object);
            }
        }
    }
}

impl Fill {
    /// Whether a request that comes now may wait on it.
    fn is_open(&self) -> bool {
        self.collapses && self.purged_tags.lock().is_empty()
    }

    /// Whether `copy`, its response, has been purged or invalidated on the way.
    fn is_void(&self, copy: &Copy) -> bool {
        self.outdated.load(Ordering::SeqCst)
            || self.purged_tags.lock().iter().any(|tags| purge::has_tag(&copy.headers, tags))
    }

    async fn asked_as_home(&self) {
        let _ = self.is_home.subscribe().wait_for(|&is_home| is_home).await;
    }
}

impl Waiter {
    pub(crate) fn began_the_fill(&self) -> bool {
        self.own.is_some()
    }

    pub(crate) fn fill_began(&self) -> Instant {
        self.fill.began
    }

    pub(crate) async fn outcome(&self) -> Outcome {
        let mut outcome = self.fill.outcome.clone();
        let outcome =
            outcome.wait_for(Option::is_some).await.ok().and_then(|outcome| outcome.clone());
        outcome.unwrap_or(Outcome::Failed(Refusal::Unreachable))
    }

    /// The response that turned out unshareable, if this request began the fill.
    pub(crate) fn own_response(self) -> Option<Response<Body>> {
        self.own?.try_recv().ok()
    }
}
