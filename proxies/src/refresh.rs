//! Gets new copies unseen, and puts them all in the place of the old at one instant.
//!
//! The new ones are filled like any others, so that the pool fetches each once, but under ids of
//! their own that no visitor's request has.

use std::collections::{HashMap, HashSet};
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use floodway_http::policy::coding::AcceptEncoding;
use floodway_http::policy::url::Url;
use floodway_overlay::{ObjectId, SwitchId};
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::ask::Ask;
use crate::cache::Copy;
use crate::proxy::Proxy;
use crate::purge::{Tags, has_tag};
use crate::release;
use crate::warm::NotWarmed;

/// Every node goes through the URLs in one order, so the origin sees about this many at once.
const FETCHES_AT_ONCE: usize = 4;

const REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
/// Purges by tag that one refresh remembers. After more, all that it has is taken to be purged.
const MAX_TAG_PURGES: usize = 256;

/// The pool limits how many there are.
pub(crate) struct Refreshes {
    open: Mutex<HashMap<SwitchId, Refresh>>,
    /// When each of the last few that were switched to had begun.
    made: Mutex<LruCache<SwitchId, Instant>>,
    /// Whether any has its time. It is all that a request reads while none has.
    is_any_announced: AtomicBool,
}

struct Refresh {
    began: Instant,
    at: Option<Instant>,
    objects: HashMap<ObjectId, Staged>,
    purged_tags: Vec<Tags>,
}

struct Staged {
    url: Url,
    copies: Vec<Arc<Copy>>,
    /// It has been purged or changed since the refresh began, so the copies may be older than that.
    is_void: bool,
}

/// A request that has to be made again.
struct Want {
    url: Url,
    headers: HeaderMap,
    /// The copy that it brought before, unless it is the one that the operator named.
    held: Option<Arc<Copy>>,
}

impl Default for Refreshes {
    fn default() -> Self {
        let (open, is_any_announced) = Default::default();
        Self { open, made: Mutex::new(LruCache::sparse(REMEMBERED)), is_any_announced }
    }
}

/// Where the copies of `url` wait that the refresh `id` brings.
pub(crate) fn staged_object(id: SwitchId, url: &Url) -> ObjectId {
    ObjectId::of(&format!("refresh {id} of {url}"))
}

impl Proxy {
    /// Fetches each URL, and each variant of it that this node holds under any of the site's names.
    /// An error names the URL. Whatever the outcome, [`Self::end_refresh`] must follow.
    pub async fn prepare_refresh(
        self: &Arc<Self>,
        id: SwitchId,
        urls: &[String],
    ) -> Result<(), (String, NotWarmed)> {
        let (began, mut objects, mut wants) = (Instant::now(), HashMap::new(), Vec::new());
        for url in urls {
            wants.push(self.wants(url, &mut objects).map_err(|why| (url.clone(), why))?);
        }
        let refresh = Refresh { began, at: None, objects, purged_tags: Vec::new() };
        self.refreshes.open.lock().insert(id, refresh);
        let fetch_all = |wants: Vec<Want>| async move {
            for want in wants {
                self.stage(id, &want).await.map_err(|why| (want.url.to_string(), why))?;
            }
            Ok(())
        };
        stream::iter(wants).map(Ok).try_for_each_concurrent(FETCHES_AT_ONCE, fetch_all).await
    }

    /// From `at` on, no request gets an old copy.
    pub fn announce_refresh(&self, id: SwitchId, at: Instant) {
        if let Some(refresh) = self.refreshes.open.lock().get_mut(&id) {
            refresh.at = Some(at);
            self.refreshes.is_any_announced.store(true, Release);
        }
    }

    /// Puts its copies in place if their time has come, and else lets go of them.
    pub fn end_refresh(&self, id: SwitchId) {
        self.switch_refreshes(Instant::now());
        if let Some(refresh) = self.refreshes.open.lock().remove(&id) {
            for staged in refresh.objects.values() {
                self.cache.remove(staged_object(id, &staged.url), |_| true);
            }
        }
    }

    /// The first request after a refresh's time makes the switch, and the others wait for it.
    pub(crate) fn switch_refreshes(&self, now: Instant) {
        if !self.refreshes.is_any_announced.load(Acquire) {
            return;
        }
        let mut open = self.refreshes.open.lock();
        let is_due = |_: &_, refresh: &mut Refresh| refresh.at.is_some_and(|at| at <= now);
        let mut due = Vec::from_iter(open.extract_if(is_due));
        due.sort_by_key(|(_, refresh)| refresh.began);
        for (id, Refresh { began, objects, purged_tags, .. }) in due {
            void(&mut open, began, |object, _| objects.contains_key(&object));
            self.refreshes.made.lock().put(id, began);
            for (object, Staged { url, mut copies, is_void }) in objects {
                copies.retain(|copy| {
                    !is_void && !purged_tags.iter().any(|it| has_tag(&copy.headers, it))
                });
                self.fills.outdate(object, now);
                self.markers.mark_shareable(object);
                // A copy with a short life may have been fetched again since, and must not go back.
                let newest = copies.iter().map(|copy| copy.fetched).fold(began, Instant::max);
                self.cache.replace(object, copies, |held| held.fetched > newest);
                self.cache.remove(staged_object(id, &url), |_| true);
            }
        }
        let is_any_announced = open.values().any(|refresh| refresh.at.is_some());
        self.refreshes.is_any_announced.store(is_any_announced, Release);
    }

    /// Keeps what the refreshes that began before `moment` have fetched of some objects from use.
    pub(crate) fn void_refreshes(&self, moment: Instant, names: impl Fn(ObjectId, &Url) -> bool) {
        void(&mut self.refreshes.open.lock(), moment, names);
    }

    /// The same for what turns out to have one of `tags`.
    pub(crate) fn void_tagged(&self, tags: impl Fn(&Url) -> Option<Tags>) {
        for Refresh { objects, purged_tags, .. } in self.refreshes.open.lock().values_mut() {
            for staged in objects.values_mut() {
                let is_new = |tags: &Tags| !purged_tags.iter().any(|it| Arc::ptr_eq(it, tags));
                match tags(&staged.url).filter(is_new) {
                    Some(_) if purged_tags.len() == MAX_TAG_PURGES => staged.is_void = true,
                    more => purged_tags.extend(more),
                }
            }
        }
    }

    /// Drops the copies of `object` that are from before the refresh `id`, which may be all.
    pub(crate) fn drop_unrefreshed(&self, object: ObjectId, id: SwitchId) -> usize {
        let began = self.refreshes.made.lock().get(&id).copied();
        self.fills.outdate(object, Instant::now());
        self.cache.remove(object, |copy| {
            copy.brought_by != Some(id) && began.is_none_or(|began| copy.fetched < began)
        })
    }

    /// Where new copies of these objects are waiting, for peers that have yet to fetch theirs.
    pub(crate) fn staged_for(&self, objects: &HashSet<ObjectId>) -> Vec<ObjectId> {
        let open = self.refreshes.open.lock();
        let staged = open.iter().flat_map(|(&id, refresh)| {
            let named = refresh.objects.iter().filter(|(object, _)| objects.contains(object));
            named.map(move |(_, staged)| staged_object(id, &staged.url))
        });
        staged.collect()
    }

    fn wants(
        &self,
        url: &str,
        objects: &mut HashMap<ObjectId, Staged>,
    ) -> Result<Vec<Want>, NotWarmed> {
        let url = self.as_served(Url::parse(url).ok_or(NotWarmed::BadUrl)?)?;
        let headers = AcceptEncoding::BrotliAndGzip.fields();
        let ask = Ask::own(self, &url, headers.clone())?;
        if release::claim(self, &ask).is_some() {
            return Err(NotWarmed::Published);
        }
        let mut wants = vec![Want { url: url.clone(), headers, held: None }];
        for url in ask.host.site.urls_at(url.target()) {
            let object = ObjectId::of(url.as_str());
            wants.extend(self.cache.copies(object).into_iter().map(|copy| Want {
                url: url.clone(),
                headers: copy.variant.request(),
                held: Some(copy),
            }));
            objects.insert(object, Staged { url, copies: Vec::new(), is_void: false });
        }
        Ok(wants)
    }

    async fn stage(self: &Arc<Self>, id: SwitchId, want: &Want) -> Result<(), NotWarmed> {
        let mut ask = Ask::own(self, &want.url, want.headers.clone())?;
        let object = ask.object;
        ask.stage_for(id);
        let copy = match self.fill_whole(&ask).await {
            // An alias may never have had the page.
            Err(NotWarmed::Status(status))
                if want.held.as_ref().is_some_and(|held| held.status == status) =>
            {
                return Ok(());
            }
            filled => filled?,
        };
        let mut open = self.refreshes.open.lock();
        let staged = open.get_mut(&id).and_then(|refresh| refresh.objects.get_mut(&object));
        staged.into_iter().for_each(|staged| staged.copies.push(copy.clone()));
        Ok(())
    }
}

fn void(
    open: &mut HashMap<SwitchId, Refresh>,
    moment: Instant,
    names: impl Fn(ObjectId, &Url) -> bool,
) {
    let earlier = open.values_mut().filter(|refresh| refresh.began < moment);
    for (&object, staged) in earlier.flat_map(|refresh| &mut refresh.objects) {
        staged.is_void |= names(object, &staged.url);
    }
}
