//! What a site's mirror asks of the cache. The node decides which pages belong in it.
//!
//! This file pins pages, and takes them from other nodes. `read` gets each as a `page`.

mod page;
mod read;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::url::Url;
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use http::StatusCode;
use tokio::time::Instant;

use self::page::{Content, exclusion};
pub use self::page::{Exclusion, Page};
use crate::cache::{Cache, CachedResponse, Tier};
use crate::fill::{FillOutcome, Fills};
use crate::message::RequestContext;
use crate::publish::Releases;
use crate::site::Sites;
use crate::upstream::Upstream;

/// What a copy takes on disk beyond its body, on average.
const OVERHEAD: u64 = 4 << 10;

/// The mirrored copies of all sites on this node.
pub struct MirrorCache {
    pub(crate) sites: Arc<Sites>,
    pub(crate) releases: Arc<Releases>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Arc<Fills>,
    pub(crate) upstream: Arc<Upstream>,
}

/// A page that the mirror holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pinned {
    pub digest: u64,
    /// The room that it takes on disk.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotPinned {
    Excluded(Exclusion),
    /// With the room that it needs.
    TooLarge(u64),
    /// Its body was cut short, or is not here at all.
    Missing,
}

/// What has become of a page in the mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// With its digest.
    Intact(u64),
    /// A visitor's fill has brought a newer answer, of any variant.
    Superseded,
    Outdated,
    /// It has been purged, or its files are lost.
    Missing,
    /// The origin has said that it may no longer be shared.
    Private,
}

impl MirrorCache {
    /// Pins a page, if it takes at most `room`. Its earlier version stays until this one is complete.
    pub async fn pin(&self, page: &Page, room: u64) -> Result<Pinned, NotPinned> {
        match &page.content {
            Content::Copy(copy) => self.pin_copy(&page.request, copy, room).await,
            Content::Passing(why, _) => Err(NotPinned::Excluded(page.exclusion().unwrap_or(*why))),
        }
    }

    /// As [`Self::pin`], for the copy that the node `source` has pinned. The origin is not asked.
    pub async fn take_from(
        &self,
        source: &NodeId,
        url: &Url,
        room: u64,
    ) -> Result<Pinned, NotPinned> {
        let mut request = self.request(url).ok_or(NotPinned::Missing)?;
        request.source = Some(source.clone());
        match self.fill(&request, self.newest(&request).await).await {
            (FillOutcome::Shared { copy, .. }, _) => self.pin_copy(&request, &copy, room).await,
            _ => Err(NotPinned::Missing),
        }
    }

    /// As [`Self::pin`], for a page that a visitor's fill has left in memory. Nothing is fetched.
    pub async fn pin_cached(&self, object: ObjectId, url: &str, room: u64) -> Option<Pinned> {
        let is_page = |copy: &CachedResponse| {
            copy.status == StatusCode::OK && copy.body.is_complete() && !copy.is_outdated()
        };
        self.cache.has(object, is_page).then_some(())?;
        let request = self.request(&Url::parse(url)?)?;
        let copy = self.newest(&request).await.filter(|copy| is_page(copy))?;
        self.pin_copy(&request, &copy, room).await.ok()
    }

    /// Looks at a mirrored page whose copies have changed.
    pub async fn check(&self, url: &Url) -> Condition {
        let Some(request) = self.request(url) else { return Condition::Missing };
        let _restored = self.restore(&request).await;
        let (object, cache) = (request.object, &self.cache);
        match cache.pinned(object).filter(|it| it.body.is_complete() && cache.is_stored(object)) {
            Some(pinned) if pinned.is_outdated() => Condition::Outdated,
            Some(pinned)
                if self.was_closed(object)
                    || cache.has(object, |it| it.fetched > pinned.fetched && !it.is_failure()) =>
            {
                Condition::Superseded
            }
            Some(pinned) => Condition::Intact(pinned.digest()),
            None if self.was_closed(object) => Condition::Private,
            None => Condition::Missing,
        }
    }

    /// Reads a page's files back. If they are damaged, it is then [missing](Condition::Missing).
    pub async fn scrub(&self, object: ObjectId) {
        self.cache.scrub(object).await;
    }

    /// While an origin is doubted, its newer answers do not stand in for pinned copies when it fails.
    pub fn doubt_origin(&self, site: &SiteName, is_doubted: bool) {
        self.sites
            .hosts()
            .site(site)
            .inspect(|site| site.is_origin_doubted.store(is_doubted, Relaxed));
    }

    /// Keeps the copy that is pinned on disk.
    pub fn keep_pinned(&self, object: ObjectId) {
        self.cache.mirrored.insert(object);
    }

    /// Leaves a page's copies to age and be evicted like any others.
    pub fn unpin(&self, object: ObjectId) {
        self.cache.unpin(object);
    }

    /// Unpins a page that may no longer be public, and drops its stale copies.
    pub fn discard(&self, object: ObjectId) {
        self.unpin(object);
        self.cache.remove(object, |copy| !copy.is_fresh(Instant::now()));
    }

    /// Whether the page is on disk, or is about to be written.
    pub fn is_stored(&self, object: ObjectId) -> bool {
        self.cache.is_stored(object)
    }

    /// The mirrored pages whose copies have changed or gone since they were last taken here.
    pub fn take_changed(&self, is_wanted: impl Fn(ObjectId) -> bool) -> Vec<ObjectId> {
        self.cache.mirrored.take_changed(is_wanted)
    }

    /// A number that changes when a soft purge may have outdated any of the site's pages.
    pub fn last_soft_purge(&self, site: &SiteName) -> Option<u64> {
        self.cache.last_soft_ban(site.as_str())
    }

    /// The room that all mirrors together may take. The rest of `disk` is for what visitors ask for.
    pub fn capacity(&self) -> u64 {
        self.cache.limit(Tier::Disk).map_or(0, |limit| limit - limit / 4)
    }

    pub fn disk_failure(&self) -> Option<String> {
        self.cache.disk_failure()
    }

    /// Whether the last answer for the object forbade a cache to keep it.
    fn was_closed(&self, object: ObjectId) -> bool {
        self.fills.hit_for_pass.reason(object).is_some_and(BypassReason::forbids_stale)
    }

    async fn pin_copy(
        &self,
        request: &RequestContext,
        copy: &CachedResponse,
        room: u64,
    ) -> Result<Pinned, NotPinned> {
        if let Some(why) = exclusion(copy) {
            return Err(NotPinned::Excluded(why));
        }
        let bytes = || copy.body.length().unwrap_or(0).saturating_add(OVERHEAD);
        let completing = async {
            bytes() <= room && self.fills.complete(request, copy).await && bytes() <= room
        };
        match self.cache.pin(request.object, copy, completing).await {
            true => Ok(Pinned { digest: copy.digest(), bytes: bytes() }),
            false if bytes() > room => Err(NotPinned::TooLarge(bytes())),
            false => Err(NotPinned::Missing),
        }
    }
}
