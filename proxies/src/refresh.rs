//! `floodway refresh`: holds new copies back, and swaps them all for the old ones at one instant.
//!
//! The new copies are filled like any others, so that the pool fetches each once. But they are
//! staged under object ids that no visitor's request has. `warm::refresh` fetches them.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_overlay::protocol::publish::SwitchId;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, Tags, has_tag};
use crate::fill::Fills;
use crate::message::RequestContext;

const MAX_SWITCHED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// How many purges by tag one refresh remembers. Beyond that, all its copies count as purged.
const MAX_TAG_PURGES: usize = 256;

/// The refreshes in progress on this node. The pool limits their number.
pub struct Refreshes {
    open: Mutex<HashMap<SwitchId, Refresh>>,
    /// The last few refreshes that have switched, and when each had begun.
    switched: Mutex<LruCache<SwitchId, Instant>>,
    /// Whether any refresh has a time for its switch. While none has, a request reads only this.
    is_any_announced: AtomicBool,
    cache: Arc<Cache>,
    fills: Arc<Fills>,
}

struct Refresh {
    began: Instant,
    /// The time of the switch, once it is announced.
    at: Option<Instant>,
    objects: HashMap<ObjectId, StagedObject>,
    purged_tags: Vec<Tags>,
}

struct StagedObject {
    url: Url,
    copies: Vec<Arc<CachedResponse>>,
    /// The object was purged or changed after the refresh began, so the copies may be too old.
    is_outdated: bool,
}

/// Makes `request` ask for the copy that the refresh `id` brings, and not the one that visitors get.
pub(crate) fn stage(request: &mut RequestContext, id: SwitchId) {
    (request.object, request.refresh) = (staged_object(id, &request.url), Some(id));
}

/// The id under which the refresh `id` keeps its copies of `url` until the switch.
fn staged_object(id: SwitchId, url: &Url) -> ObjectId {
    ObjectId::of(&format!("refresh {id} of {url}"))
}

impl Refreshes {
    pub(crate) fn new(cache: Arc<Cache>, fills: Arc<Fills>) -> Self {
        let (open, is_any_announced) = Default::default();
        let switched = Mutex::new(LruCache::sparse(MAX_SWITCHED));
        Self { open, switched, is_any_announced, cache, fills }
    }

    /// Opens a refresh, whose switch will replace all copies of `urls`.
    pub(crate) fn begin(&self, id: SwitchId, began: Instant, urls: Vec<Url>) {
        let objects = HashMap::from_iter(urls.into_iter().map(|url| {
            (
                ObjectId::of(url.as_str()),
                StagedObject { url, copies: Vec::new(), is_outdated: false },
            )
        }));
        self.open.lock().insert(id, Refresh { began, at: None, objects, purged_tags: Vec::new() });
    }

    /// Keeps a new copy of `object` for the switch.
    pub(crate) fn add_copy(&self, id: SwitchId, object: ObjectId, copy: Arc<CachedResponse>) {
        let mut open = self.open.lock();
        if let Some(staged) = open.get_mut(&id).and_then(|it| it.objects.get_mut(&object)) {
            staged.copies.push(copy);
        }
    }

    /// From `at` on, no request gets an old copy.
    pub fn announce(&self, id: SwitchId, at: Instant) {
        if let Some(refresh) = self.open.lock().get_mut(&id) {
            refresh.at = Some(at);
            self.is_any_announced.store(true, Release);
        }
    }

    /// Makes the refresh's switch if it is due, and otherwise drops its copies.
    pub fn end(&self, id: SwitchId) {
        self.switch_if_due(Instant::now());
        if let Some(refresh) = self.open.lock().remove(&id) {
            for staged in refresh.objects.values() {
                self.cache.remove(staged_object(id, &staged.url), |_| true);
            }
        }
    }

    /// The first request after a refresh's time makes the switch, and the others wait for it.
    pub(crate) fn switch_if_due(&self, now: Instant) {
        if !self.is_any_announced.load(Acquire) {
            return;
        }
        let mut open = self.open.lock();
        let is_due = |_: &_, refresh: &mut Refresh| refresh.at.is_some_and(|at| at <= now);
        let mut due = Vec::from_iter(open.extract_if(is_due));
        due.sort_by_key(|(_, refresh)| refresh.began);
        for (id, Refresh { began, objects, purged_tags, .. }) in due {
            invalidate(&mut open, began, |object, _| objects.contains_key(&object));
            self.switched.lock().put(id, began);
            for (object, StagedObject { url, mut copies, is_outdated }) in objects {
                copies.retain(|copy| {
                    !is_outdated && !purged_tags.iter().any(|it| has_tag(&copy.headers, it))
                });
                self.fills.invalidate(object, now);
                self.fills.hit_for_pass.remove(object);
                // A copy with a short life may have been fetched again since, and the newer one must stay.
                let newest = copies.iter().map(|copy| copy.fetched).fold(began, Instant::max);
                self.cache.replace(object, copies, |held| held.fetched > newest);
                self.cache.remove(staged_object(id, &url), |_| true);
            }
        }
        let is_any_announced = open.values().any(|refresh| refresh.at.is_some());
        self.is_any_announced.store(is_any_announced, Release);
    }

    /// Discards the new copies of the named objects, in each refresh that began before `moment`.
    pub(crate) fn invalidate(&self, moment: Instant, is_named: impl Fn(ObjectId, &Url) -> bool) {
        invalidate(&mut self.open.lock(), moment, is_named);
    }

    /// Discards the new copies that turn out to have one of the purged `tags`.
    pub(crate) fn invalidate_tagged(&self, tags: impl Fn(&Url) -> Option<Tags>) {
        for Refresh { objects, purged_tags, .. } in self.open.lock().values_mut() {
            for staged in objects.values_mut() {
                let is_new = |tags: &Tags| !purged_tags.iter().any(|it| Arc::ptr_eq(it, tags));
                match tags(&staged.url).filter(is_new) {
                    Some(_) if purged_tags.len() == MAX_TAG_PURGES => staged.is_outdated = true,
                    more => purged_tags.extend(more),
                }
            }
        }
    }

    /// Drops the copies of `object` that are from before the refresh `id`, and returns how many.
    pub(crate) fn drop_unrefreshed(&self, object: ObjectId, id: SwitchId) -> usize {
        let began = self.switched.lock().get(&id).copied();
        self.fills.invalidate(object, Instant::now());
        self.cache.remove(object, |copy| {
            copy.refresh != Some(id) && began.is_none_or(|began| copy.fetched < began)
        })
    }

    /// The ids under which new copies of these objects are staged. Other nodes fetch them there.
    pub(crate) fn staged_for(&self, objects: &HashSet<ObjectId>) -> Vec<ObjectId> {
        let open = self.open.lock();
        let staged = open.iter().flat_map(|(&id, refresh)| {
            let named = refresh.objects.iter().filter(|(object, _)| objects.contains(object));
            named.map(move |(_, staged)| staged_object(id, &staged.url))
        });
        staged.collect()
    }
}

fn invalidate(
    open: &mut HashMap<SwitchId, Refresh>,
    moment: Instant,
    is_named: impl Fn(ObjectId, &Url) -> bool,
) {
    let earlier = open.values_mut().filter(|refresh| refresh.began < moment);
    for (&object, staged) in earlier.flat_map(|refresh| &mut refresh.objects) {
        staged.is_outdated |= is_named(object, &staged.url);
    }
}
