//! What a site's mirror asks of the cache: to read a page as an anonymous visitor, to keep it, and to
//! take it from another node. The node decides which pages those are.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::compression;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::Coding;
use floodway_http::policy::rules::RulePriority;
use floodway_http::policy::sharing;
use floodway_http::policy::url::{Scheme, Url};
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use http::{HeaderMap, Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, MIRROR_FIELDS, StoredBody, Tier};
use crate::fill::{FillOutcome, Fills, KnownCopies, PartReader};
use crate::message::{Caller, RequestContext};
use crate::publish::Releases;
use crate::site::Sites;

/// What a copy takes on disk beyond its body, on average.
const OVERHEAD: u64 = 4 << 10;

/// The mirrored copies of all sites on this node.
pub struct MirrorCache {
    pub(crate) sites: Arc<Sites>,
    pub(crate) releases: Arc<Releases>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Arc<Fills>,
}

/// Why a page is not in the mirror.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exclusion {
    /// No cache may share it.
    Unshared(BypassReason),
    LowPriority,
    /// Its headers forbid a stale copy.
    StaleForbidden,
    /// It is deleted, or has another error of its own.
    Status(StatusCode),
    /// Every node has it already, in the site's release.
    Published,
}

/// The answer to the mirror's request.
pub struct Page {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// Whether the origin was asked for it just now.
    pub is_fetched: bool,
    /// Why the origin gave no page, if this is the last one that it gave.
    pub failure: Option<String>,
    request: RequestContext,
    content: Content,
}

enum Content {
    Copy(Arc<CachedResponse>),
    Passing(Exclusion, Mutex<Option<Body>>),
}

/// A page that the mirror holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kept {
    pub digest: u64,
    /// The room that it takes on disk.
    pub bytes: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotKept {
    Excluded(Exclusion),
    /// With the room that it needs.
    TooLarge(u64),
    /// Its body was cut short, or is not here at all.
    Missing,
}

impl MirrorCache {
    /// The front page under each name and scheme that visitors of `site` are served at.
    pub fn front_pages(&self, site: &SiteName) -> Vec<Url> {
        let urls = self.sites.hosts().site(site).map(|site| site.urls_at("/")).unwrap_or_default();
        let is_served = |url: &Url| self.as_served(site, url.as_str()).as_ref() == Some(url);
        let mut pages = Vec::from_iter(urls.into_iter().filter(is_served));
        pages.sort_by_key(|url| (url.host() != site.as_str(), url.scheme() == Scheme::Http));
        pages
    }

    /// Returns the cache key that a link leads to. `None` if it leads away from `site`.
    pub fn key(&self, site: &SiteName, link: &str) -> Option<Result<Url, Exclusion>> {
        let request = self.request(&self.as_served(site, link)?)?;
        let priority = request.host.site.settings.cache.priority(&request.url);
        Some(match request.bypass_reason(false) {
            Some(reason) => Err(Exclusion::Unshared(reason)),
            None if priority == Some(RulePriority::Low) => Err(Exclusion::LowPriority),
            None => Ok(request.url),
        })
    }

    /// Gives a link the scheme that visitors get it at. `None` if it leads away from `site`.
    pub fn as_served(&self, site: &SiteName, link: &str) -> Option<Url> {
        let (url, hosts) = (Url::parse(link)?, self.sites.hosts());
        let host = hosts.find(url.host()).filter(|host| host.site.settings.name == *site)?;
        Some(url.with_scheme(match &host.site.settings.tls {
            None => Scheme::Http,
            Some(_) if host.redirects_to_https => Scheme::Https,
            Some(_) => url.scheme(),
        }))
    }

    /// Reads a page from its copy, unless that is outdated, or is stale and older than `max_age`.
    /// An error says why there is no page at all.
    pub async fn read(&self, url: &Url, max_age: Duration) -> Result<Page, String> {
        let request = self.request(url).ok_or("this node does not serve the site")?;
        if let Some(published) = self.releases.find(&request) {
            let response = self.releases.answer(&request, published).await.response;
            return Ok(Page::passing(request, Exclusion::Published, response, false));
        }
        let held = self.held(request.object).await;
        let is_current = |copy: &&Arc<CachedResponse>| {
            !copy.is_outdated()
                && (copy.is_fresh(Instant::now()) || copy.fetched.elapsed() < max_age)
        };
        if let Some(copy) = held.as_ref().filter(is_current) {
            return Ok(Page::of(request, copy.clone(), false, None));
        }
        let failure = match self.fill(&request, held.clone()).await {
            (FillOutcome::Shared { copy, .. }, _) if copy.is_failure() => answered(copy.status),
            (FillOutcome::Shared { copy, .. }, _) if !copy.variant.suits(request.selector()) => {
                "its fill was for another variant".into()
            }
            (FillOutcome::Shared { copy, .. }, _) => {
                let failure = copy.has_failed_fill().then(|| "the origin gave no new copy".into());
                return Ok(Page::of(request, copy, true, failure));
            }
            (FillOutcome::Unshareable { reason, .. }, Some(response)) => {
                if !sharing::is_failure(response.status()) {
                    return Ok(Page::passing(request, Exclusion::Unshared(reason), response, true));
                }
                answered(response.status())
            }
            (FillOutcome::Unshareable { .. }, None) => "its fill was for one visitor".into(),
            (FillOutcome::Failed(refusal), _) => format!("it failed with {}", refusal.as_str()),
        };
        match held.filter(|copy| !copy.body.is_lost()) {
            Some(copy) => Ok(Page::of(request, copy, true, Some(failure))),
            None => Err(failure),
        }
    }

    /// Returns a page's text, if it comes to at most `limit` bytes.
    pub async fn text(&self, page: &mut Page, limit: usize) -> Option<Vec<u8>> {
        let body = match &mut page.content {
            Content::Passing(_, body) => body.get_mut().take()?,
            Content::Copy(copy) if copy.body.length() > Some(limit as u64) => return None,
            Content::Copy(copy) => match &copy.body {
                StoredBody::Whole(spool) => spool.read_all(),
                StoredBody::Parts(parts) => {
                    PartReader::new(&self.fills, &page.request, parts, 0..parts.version.length)
                        .into_body()
                }
            },
        };
        let bytes = body.read_to_end(limit).await.ok()?;
        match Coding::of(&page.headers) {
            Coding::Identity => Some(bytes),
            _ => spawn_blocking(move || compression::gunzip(&bytes, limit as u64)).await.ok()?.ok(),
        }
    }

    /// Puts a page in the mirror, if it takes at most `room`. Call [`Self::let_go`] unless it is to stay.
    pub async fn keep(&self, page: &Page, room: u64) -> Result<Kept, NotKept> {
        match &page.content {
            Content::Copy(copy) => self.keep_copy(&page.request, copy, room).await,
            Content::Passing(..) if page.status.as_u16() >= 404 => {
                Err(NotKept::Excluded(Exclusion::Status(page.status)))
            }
            Content::Passing(why, _) => Err(NotKept::Excluded(*why)),
        }
    }

    /// As [`Self::keep`], for the copy that the node `source` has. The origin is not asked.
    pub async fn take_from(&self, source: &NodeId, url: &Url, room: u64) -> Result<Kept, NotKept> {
        let mut request = self.request(url).ok_or(NotKept::Missing)?;
        request.source = Some(source.clone());
        match self.fill(&request, self.held(request.object).await).await {
            (FillOutcome::Shared { .. }, _) => {}
            _ => return Err(NotKept::Missing),
        }
        // This node's own copy stays if it is the newer one.
        let copy = self.cache.find_for_mirror(request.object).ok_or(NotKept::Missing)?;
        self.keep_copy(&request, &copy, room).await
    }

    /// Looks at a mirrored page whose copies have changed. Returns its digest, unless it is outdated.
    pub async fn check(&self, object: ObjectId) -> Result<Option<u64>, NotKept> {
        let Some(copy) = self.held(object).await else {
            return Err(
                match self.fills.hit_for_pass.reason(object).filter(|it| it.forbids_stale()) {
                    Some(reason) => NotKept::Excluded(Exclusion::Unshared(reason)),
                    None => NotKept::Missing,
                },
            );
        };
        // A visitor with another variant may have been the first to find it deleted.
        let newest = self.cache.copies(object).into_iter().max_by_key(|copy| copy.fetched);
        let is_deleted = |it: &Arc<CachedResponse>| matches!(it.status.as_u16(), 404 | 410);
        exclusion(&newest.filter(is_deleted).unwrap_or(copy.clone()))?;
        // A new copy that is still arriving has not replaced the complete one yet.
        let is_there = self
            .cache
            .has(object, |it| it.body.is_complete() && copy.variant.replaces(&it.variant));
        let is_current = copy.body.is_complete() && !copy.is_outdated();
        (is_there && self.cache.is_stored(object))
            .then(|| is_current.then(|| copy.digest()))
            .ok_or(NotKept::Missing)
    }

    /// For a page that an earlier run has kept.
    pub fn keep_stored(&self, object: ObjectId) {
        self.cache.mirrored.insert(object);
    }

    /// Leaves a page's copies to age and be evicted like any others.
    pub fn let_go(&self, object: ObjectId) {
        self.cache.mirrored.remove(object);
    }

    /// As [`Self::let_go`], and drops the stale copies, for a page that may no longer be public.
    pub fn withdraw(&self, object: ObjectId) {
        self.let_go(object);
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

    async fn keep_copy(
        &self,
        request: &RequestContext,
        copy: &CachedResponse,
        room: u64,
    ) -> Result<Kept, NotKept> {
        exclusion(copy)?;
        let fits = || match copy.body.length().unwrap_or(0).saturating_add(OVERHEAD) {
            bytes if bytes <= room => Ok(bytes),
            bytes => Err(NotKept::TooLarge(bytes)),
        };
        fits()?;
        self.cache.mirrored.insert(request.object);
        let is_complete = self.fills.complete(request, copy).await;
        // A purge may have come meanwhile.
        let is_held = self.cache.has(request.object, |it| it.variant.replaces(&copy.variant));
        (is_complete && is_held).then_some(()).ok_or(NotKept::Missing)?;
        self.cache.save_if_wanted(request.object);
        Ok(Kept { digest: copy.digest(), bytes: fits()? })
    }

    async fn held(&self, object: ObjectId) -> Option<Arc<CachedResponse>> {
        if self.cache.find_for_mirror(object).is_none() {
            self.cache.restore(object).await;
        }
        let copy = self.cache.find_for_mirror(object).filter(|copy| !copy.is_failure())?;
        self.sites.hosts().find(copy.url.host())?.site.note_embedding_rules(&copy.headers);
        Some(copy)
    }

    /// Also returns the response if it cannot be shared.
    async fn fill(
        &self,
        request: &RequestContext,
        stale: Option<Arc<CachedResponse>>,
    ) -> (FillOutcome, Option<Response<Body>>) {
        let sibling =
            stale.clone().or_else(|| self.cache.copies(request.object).into_iter().next());
        match self.fills.join(request, &KnownCopies { stale, sibling, mirrored: None }) {
            Ok(waiter) => (waiter.outcome().await, waiter.own_response()),
            Err(outcome) => (outcome, None),
        }
    }

    fn request(&self, url: &Url) -> Option<RequestContext> {
        let (mut head, ()) = Request::get(url.as_str()).body(()).ok()?.into_parts();
        head.headers.clone_from(&MIRROR_FIELDS);
        RequestContext::new(&self.sites.hosts(), head, url.scheme(), Caller::Own).ok()
    }
}

impl Page {
    fn of(
        request: RequestContext,
        copy: Arc<CachedResponse>,
        is_fetched: bool,
        failure: Option<String>,
    ) -> Self {
        let (status, headers) = (copy.status, copy.headers.clone());
        Self { status, headers, is_fetched, failure, request, content: Content::Copy(copy) }
    }

    fn passing(
        request: RequestContext,
        why: Exclusion,
        response: Response<Body>,
        is_fetched: bool,
    ) -> Self {
        let (head, body) = response.into_parts();
        let content = Content::Passing(why, Some(body).into());
        Self {
            status: head.status,
            headers: head.headers,
            is_fetched,
            failure: None,
            request,
            content,
        }
    }

    /// Whether every anonymous visitor gets this page.
    pub fn is_public(&self) -> bool {
        !matches!(self.content, Content::Passing(Exclusion::Unshared(_), _))
    }
}

fn exclusion(copy: &CachedResponse) -> Result<(), NotKept> {
    if copy.status.as_u16() >= 400 {
        Err(NotKept::Excluded(Exclusion::Status(copy.status)))
    } else if copy.freshness.is_if_error_stated && copy.freshness.if_error.is_zero() {
        Err(NotKept::Excluded(Exclusion::StaleForbidden))
    } else {
        Ok(())
    }
}

fn answered(status: StatusCode) -> String {
    format!("the origin answered {}", status.as_u16())
}
