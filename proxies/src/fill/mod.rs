//! Fills: one fetch for all the visitors who want the same thing. A fill belongs to none of them,
//! and goes on when they leave, unless all leave while it still waits for its turn at the origin.
//!
//! - This file lists the fills in progress. A request joins one, and becomes its `waiter`.
//! - `task` is the life of one fill, `request` is what it sends, and `copy` what it keeps.
//! - `route` gets the response from another node or from upstream, while a `search` runs. `receive`
//!   shares the response, and `transfer` stores its body.
//! - `partial` is a fill for a visitor who wants a range, and `parts` fetches the rest of such a file.
//! - `stale_if_error` asks other nodes for a stale copy when the origin fails.
//! - `hit_for_pass` remembers the objects that could not be shared.
//! - `invalidations` keeps other nodes from answering a fill with an outdated copy.
//! - `outdated` notes the changes that come during a fill.
//! - `demand` counts requests for `replication: demand`.

mod copy;
mod demand;
mod hit_for_pass;
mod invalidations;
mod outdated;
mod partial;
mod parts;
mod receive;
mod request;
mod route;
mod search;
mod stale_if_error;
mod task;
mod transfer;
mod waiter;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::url::Url;
use floodway_http::policy::vary::Selector;
use floodway_http::refusal::Refusal;
use floodway_overlay::names::ObjectId;
use floodway_overlay::scheduler::Priority;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot, watch};
use tokio::time::Instant;

pub(crate) use self::demand::DemandCounter;
use self::hit_for_pass::HitForPass;
pub(crate) use self::invalidations::Invalidations;
use self::outdated::Outdated;
use self::parts::{OpenFiles, Unsuitable};
pub(crate) use self::parts::{PartFailure, PartReader};
use self::request::FillRequest;
use self::route::Fetch;
pub use self::route::Neighbours;
pub(crate) use self::route::Router;
pub use self::search::SearchResult;
pub(crate) use self::stale_if_error::SLOW_FILL;
use self::task::FillTask;
pub(crate) use self::waiter::{FillOutcome, Waiter};
use crate::cache::{Cache, CachedResponse, MAX_VARIANTS, StoredBody, Tags, has_tag};
use crate::message::{Caller, RequestContext};
use crate::origin_limit::Interest;

/// Fills in progress on one node, from their first step to their last byte.
const MAX_FILLS: usize = 8192;
/// Purges by tag that a fill remembers. After more, its response counts as purged.
const MAX_TAG_PURGES: usize = 256;

/// Objects that are remembered because their fill got no turn at the origin.
const MAX_TURNED_AWAY: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// Runs a node's fills, and stores their responses in the cache.
pub struct Fills {
    /// The fills that have no response yet. From its head on, a response is found in the cache.
    waiting: Mutex<HashMap<ObjectId, Vec<Arc<Fill>>>>,
    permits: Arc<Semaphore>,
    pub(crate) hit_for_pass: HitForPass,
    /// Whose fill got no turn. If another visitor asks for the same object, it is popular.
    turned_away: Mutex<LruCache<ObjectId, Priority>>,
    open_files: OpenFiles,
    unsuitable: Unsuitable,
    cache: Arc<Cache>,
    router: Router,
}

/// What a fill's task and its waiters share.
struct Fill {
    request: FillRequest,
    began: Instant,
    /// Whether other requests may wait on this fill. If not, it also goes straight upstream.
    is_shared: bool,
    /// Whether warming or the mirror has begun it.
    is_idle: bool,
    /// Whether another node waits on this fill as the object's home.
    is_home: watch::Sender<bool>,
    /// How many visitors and nodes have joined.
    joined: AtomicU32,
    interest: watch::Sender<Interest>,
    /// The object was purged after this fill began, so the response must not be kept.
    is_purged: AtomicBool,
    outdated: Outdated,
    /// Tags that were purged after this fill began. The response may turn out to have one of them.
    purged_tags: Mutex<Vec<Tags>>,
    outcome: watch::Receiver<Option<FillOutcome>>,
}

/// The copies that a request has found, but cannot be answered with.
#[derive(Clone, Default)]
pub(crate) struct KnownCopies {
    /// The copy that would answer the request if it were fresh.
    pub stale: Option<Arc<CachedResponse>>,
    /// Any copy of the URL. Its `Vary` tells which other requests want the same variant.
    pub sibling: Option<Arc<CachedResponse>>,
    /// What the site's mirror gives this request, at any age, if the origin fails.
    pub mirrored: Option<Arc<CachedResponse>>,
}

impl KnownCopies {
    /// The copy to send if the origin fails.
    pub(crate) fn if_error(&self, now: Instant) -> Option<&CachedResponse> {
        let stale = self.stale.as_deref().filter(|stale| stale.may_serve_on_error(now));
        let mirrored = self.mirrored.as_deref().filter(|copy| copy.may_serve_from_mirror(now));
        // A new version that lacks some parts could not be sent to its end.
        stale.filter(|stale| mirrored.is_none() || stale.body.is_complete()).or(mirrored)
    }
}

impl Fills {
    pub(crate) fn new(cache: Arc<Cache>, router: Router) -> Self {
        Self {
            waiting: Mutex::default(),
            permits: Arc::new(Semaphore::new(MAX_FILLS)),
            hit_for_pass: HitForPass::new(),
            turned_away: Mutex::new(LruCache::sparse(MAX_TURNED_AWAY)),
            open_files: OpenFiles::default(),
            unsuitable: Unsuitable::new(),
            cache,
            router,
        }
    }

    /// Whether the object's last fill brought a response that could not be shared.
    pub fn is_unshareable(&self, object: ObjectId) -> bool {
        self.hit_for_pass.contains(object)
    }

    /// Joins the fill that is likely to answer `request`, or begins it.
    pub(crate) fn join(
        self: &Arc<Self>,
        request: &RequestContext,
        known: &KnownCopies,
    ) -> Result<Waiter, FillOutcome> {
        let is_shared =
            request.source.is_none() && !known.stale.as_ref().is_some_and(|it| it.is_single_use());
        let as_home = request.caller.asks_as_home();
        let joined = u32::from(request.caller != Caller::Own);
        let priority = request.standing().priority;
        let selector = Selector { headers: &request.headers, anonymous: true };
        let likely = |fill: &Fill| {
            known
                .sibling
                .as_ref()
                .is_none_or(|copy| copy.variant.treats_alike(fill.request.selector(), selector))
        };

        let mut waiting = self.waiting.lock();
        if is_shared {
            let open =
                || waiting.get(&request.object).into_iter().flatten().filter(|fill| fill.is_open());
            if let Some(fill) = open().find(|fill| likely(fill)) {
                fill.joined.fetch_add(joined, Ordering::Relaxed);
                fill.interest.send_modify(|interest| interest.join(priority));
                if as_home {
                    fill.is_home.send_replace(true);
                }
                return Ok(Waiter { fill: fill.clone(), own_response: None });
            }
            if open().count() >= MAX_VARIANTS {
                return Err(FillOutcome::Unshareable {
                    reason: BypassReason::Variants,
                    is_failure: false,
                });
            }
        }
        let permit = self
            .permits
            .clone()
            .try_acquire_owned()
            .map_err(|_| FillOutcome::Failed(Refusal::Busy))?;
        let uses =
            known.stale.as_ref().filter(|_| is_shared).map(|it| it.uses.load(Ordering::Relaxed));
        let mut interest = Interest::new(priority, uses);
        if let Some(earlier) = self.turned_away.lock().pop(&request.object).filter(|_| is_shared) {
            interest.promote(earlier);
        }
        let (announce, outcome) = watch::channel(None);
        let (initiator, own_response) = oneshot::channel();
        let fill = Arc::new(Fill {
            request: FillRequest::of(request),
            began: Instant::now(),
            is_shared,
            is_idle: priority == Priority::Idle,
            is_home: watch::Sender::new(as_home),
            joined: joined.into(),
            interest: watch::Sender::new(interest),
            is_purged: AtomicBool::new(false),
            outdated: Outdated::new(),
            purged_tags: Mutex::default(),
            outcome,
        });
        waiting.entry(request.object).or_default().push(fill.clone());
        drop(waiting);

        let (fills, known) = (self.clone(), known.clone());
        let range = self.range_to_ask_for(request);
        let task = FillTask { fills, fill: fill.clone(), known, announce, _permit: permit };
        tokio::spawn(task.run(range, initiator));
        Ok(Waiter { fill, own_response: Some(own_response) })
    }

    /// Waits for the rest of a copy's body, and fetches the parts that it lacks. Returns whether it is
    /// then complete.
    pub(crate) async fn complete(
        self: &Arc<Self>,
        request: &RequestContext,
        copy: &CachedResponse,
    ) -> bool {
        match &copy.body {
            StoredBody::Whole(spool) => spool.ended().await,
            StoredBody::Parts(parts) if self.cache.holds_all_of(parts.version.length) => {
                PartReader::new(self, request, parts, 0..parts.version.length).fetch_all().await;
            }
            StoredBody::Parts(_) => {}
        }
        copy.body.is_complete()
    }

    /// Tells the object's fills that more visitors wait for them at another node.
    pub(crate) fn promote(&self, object: ObjectId, priority: Priority) {
        for fill in self.waiting.lock().get(&object).into_iter().flatten().filter(|it| it.is_shared)
        {
            fill.interest.send_modify(|interest| interest.promote(priority));
        }
    }

    /// Invalidates the object's fills that began before `moment`. They still answer their waiters,
    /// but take no new waiters and store nothing.
    pub(crate) fn invalidate(&self, object: ObjectId, moment: Instant) {
        self.unlist(object, |fill| {
            let is_older = fill.began < moment;
            fill.is_purged.fetch_or(is_older, Ordering::SeqCst);
            is_older
        });
    }

    /// Outdates the object's fills that began before `moment`, as [`Cache::outdate`] does its copies.
    pub(crate) fn outdate(&self, object: ObjectId, moment: Instant, from: impl Fn() -> Instant) {
        for fill in self.waiting.lock().get(&object).into_iter().flatten() {
            if fill.began < moment {
                fill.outdated.note(None, &from);
            }
        }
    }

    /// Outdates the fills whose URL `is_named`, and those whose response turns out to have one of the
    /// `tags`.
    pub(crate) fn outdate_all(
        &self,
        is_named: impl Fn(&Url) -> bool,
        tags: impl Fn(&Url) -> Option<Tags>,
        from: impl Fn() -> Instant,
    ) {
        for fill in self.waiting.lock().values().flatten() {
            if is_named(&fill.request.url) {
                fill.outdated.note(None, &from);
            } else if let Some(tags) = tags(&fill.request.url) {
                fill.outdated.note(Some(tags), &from);
            }
        }
    }

    /// Invalidates the fills whose object `is_purged`, and those whose response turns out to have
    /// one of the purged `tags`.
    pub(crate) fn purge(
        &self,
        is_purged: impl Fn(ObjectId, &Url) -> bool,
        tags: impl Fn(&Url) -> Option<Tags>,
    ) {
        self.waiting.lock().retain(|&object, fills| {
            fills.retain(|fill| {
                let mut purged_tags = fill.purged_tags.lock();
                purged_tags.extend(tags(&fill.request.url));
                let is_named =
                    is_purged(object, &fill.request.url) || purged_tags.len() > MAX_TAG_PURGES;
                fill.is_purged.fetch_or(is_named, Ordering::SeqCst);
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
    /// Whether a request that comes now may wait on this fill.
    fn is_open(&self) -> bool {
        self.is_shared && self.purged_tags.lock().is_empty() && !self.outdated.has_taken_effect()
    }

    /// Whether this fill's response, `copy`, was purged while it was being fetched.
    fn is_invalidated(&self, copy: &CachedResponse) -> bool {
        self.is_purged.load(Ordering::SeqCst)
            || self.purged_tags.lock().iter().any(|tags| has_tag(&copy.headers, tags))
    }

    fn fetch<'a>(
        &'a self,
        router: &'a Router,
        known: Option<&'a KnownCopies>,
        range: Option<Range<u64>>,
    ) -> Fetch<'a> {
        let Self { request, is_home, interest, .. } = self;
        let (began, uses_pool) = (self.began, self.is_shared || request.source.is_some());
        Fetch { router, request, range, known, began, uses_pool, is_home, interest }
    }
}
