//! What a site's mirror asks of the cache: to read a page as an anonymous visitor, to keep it, and to
//! take it from another node. The node decides which pages those are.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::compression;
use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::coding::{AcceptEncoding, Coding};
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::rules::RulePriority;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::{privacy, sharing};
use floodway_overlay::names::{NodeId, ObjectId, SiteName};
use floodway_overlay::scheduler::Priority;
use http::header::{ACCEPT, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::cache::{Cache, CachedResponse, Found, StoredBody, Tier};
use crate::fill::{FillOutcome, Fills, KnownCopies, PartReader};
use crate::message::node_fields::FetchMode;
use crate::message::{Caller, RequestContext};
use crate::origin_limit::Urgency;
use crate::publish::Releases;
use crate::site::Sites;
use crate::upstream::{Upstream, UpstreamRequest};

/// What a copy takes on disk beyond its body, on average.
const OVERHEAD: u64 = 4 << 10;

const NOT_SERVED: &str = "this node does not serve the site";

/// The mirrored copies of all sites on this node.
pub struct MirrorCache {
    pub(crate) sites: Arc<Sites>,
    pub(crate) releases: Arc<Releases>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) fills: Arc<Fills>,
    pub(crate) upstream: Arc<Upstream>,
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
    /// A visitor's fill has brought a newer copy, of any variant.
    Superseded,
    Outdated,
    /// It has been purged, or its files are lost.
    Missing,
    /// The origin has said that it may no longer be shared.
    Private,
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
        let request = self.request(url).ok_or(NOT_SERVED)?;
        if let Some(published) = self.releases.find(&request) {
            let response = self.releases.answer(&request, published).await.response;
            return Ok(Page::passing(request, Exclusion::Published, response, false));
        }
        let held = self.newest(&request).await;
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
            (FillOutcome::Failed(refusal), _) => refusal.as_str().into(),
        };
        let complete = held.filter(|copy| copy.body.is_complete());
        match complete.or_else(|| self.cache.pinned(request.object)) {
            Some(copy) => Ok(Page::of(request, copy, true, Some(failure))),
            None => Err(failure),
        }
    }

    /// Asks the site's origin for `target`, past every cache and within its limit. An error says what
    /// is wrong with it.
    pub async fn probe(&self, site: &SiteName, target: &str) -> Result<(), String> {
        let (hosts, mut request) = (self.sites.hosts_owned(), Request::new(Body::empty()));
        let host = hosts.find(site.as_str()).ok_or(NOT_SERVED)?;
        *request.uri_mut() = target.parse().map_err(|_| format!("{target} is no path"))?;
        *request.headers_mut() = fields();
        request.headers_mut().insert(X_FORWARDED_FOR, privacy::fill_address());
        let scheme = if host.site.settings.tls.is_some() { Scheme::Https } else { Scheme::Http };
        let request = UpstreamRequest::new(host, scheme, request, Urgency::Fixed(Priority::Idle));
        let to = self.upstream.destination(&host.site.settings);
        match self.upstream.send(request, to, FetchMode::Pass).await.map(|it| it.status()) {
            Ok(status) if sharing::is_failure(status) => Err(status.to_string()),
            Ok(_) => Ok(()),
            Err(refusal) => Err(refusal.as_str().into()),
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

    /// Tells a page from others, unless its body is larger than `limit` or is cut short.
    pub async fn digest(&self, page: &Page, limit: usize) -> Option<u64> {
        let Content::Copy(copy) = &page.content else { return None };
        if let StoredBody::Whole(body) = &copy.body {
            body.reaches(limit as u64).await;
            body.is_complete().then_some(())?;
        }
        Some(copy.digest())
    }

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

    /// Looks at a mirrored page whose copies have changed.
    pub async fn check(&self, url: &Url) -> Condition {
        let Some(request) = self.request(url) else { return Condition::Missing };
        self.restore(&request).await;
        let (object, cache) = (request.object, &self.cache);
        match cache.pinned(object).filter(|it| it.body.is_complete() && cache.is_stored(object)) {
            Some(pinned) if pinned.is_outdated() => Condition::Outdated,
            Some(pinned)
                if cache.has(object, |it| it.fetched > pinned.fetched && !it.is_failure()) =>
            {
                Condition::Superseded
            }
            Some(pinned) => Condition::Intact(pinned.digest()),
            None if self
                .fills
                .hit_for_pass
                .reason(object)
                .is_some_and(BypassReason::forbids_stale) =>
            {
                Condition::Private
            }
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

    async fn restore(&self, request: &RequestContext) {
        if self.cache.pinned(request.object).is_none() {
            self.cache.restore(request.object, request.host.site.shareable()).await;
        }
    }

    /// The newest copy of the mirror's variant, pinned or not.
    async fn newest(&self, request: &RequestContext) -> Option<Arc<CachedResponse>> {
        self.restore(request).await;
        match self.cache.find(request.object, request.selector(), Instant::now()) {
            Found::Match(copy) if !copy.is_failure() => Some(copy),
            _ => None,
        }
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
        head.headers = fields();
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

    /// Why it cannot be in the mirror.
    pub fn exclusion(&self) -> Option<Exclusion> {
        match &self.content {
            Content::Copy(copy) => exclusion(copy),
            Content::Passing(..) if self.status.as_u16() >= 404 => {
                Some(Exclusion::Status(self.status))
            }
            Content::Passing(why, _) => Some(*why),
        }
    }

    /// The time since the origin was asked for it.
    pub fn age(&self) -> Duration {
        match &self.content {
            Content::Copy(copy) => copy.fetched.elapsed(),
            Content::Passing(..) => Duration::ZERO,
        }
    }
}

/// A response may vary on these fields, so they are the same on all nodes and in all versions.
/// Nearly every visitor takes gzip, and a node can unpack it for the rest.
fn fields() -> HeaderMap {
    let mut fields = AcceptEncoding::Gzip.fields();
    fields.insert(ACCEPT, HeaderValue::from_static("text/html, */*;q=0.8"));
    fields.insert(USER_AGENT, HeaderValue::from_static("Floodway (mirror)"));
    fields
}

fn exclusion(copy: &CachedResponse) -> Option<Exclusion> {
    let forbids_stale = copy.freshness.is_if_error_stated && copy.freshness.if_error.is_zero();
    let error = (copy.status.as_u16() >= 400).then_some(Exclusion::Status(copy.status));
    error.or(forbids_stale.then_some(Exclusion::StaleForbidden))
}

fn answered(status: StatusCode) -> String {
    format!("the origin answered {}", status.as_u16())
}
