//! Reads a site as an anonymous visitor, through the cache.

use std::sync::Arc;
use std::time::Duration;

use floodway_http::body::Body;
use floodway_http::compression;
use floodway_http::policy::coding::{AcceptEncoding, Coding};
use floodway_http::policy::fields::X_FORWARDED_FOR;
use floodway_http::policy::rules::RulePriority;
use floodway_http::policy::url::{Scheme, Url};
use floodway_http::policy::{privacy, sharing};
use floodway_overlay::names::SiteName;
use floodway_overlay::scheduler::Priority;
use http::header::{ACCEPT, USER_AGENT};
use http::{HeaderMap, HeaderValue, Request, Response, StatusCode};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use super::page::Content;
use super::{Exclusion, MirrorCache, Page};
use crate::cache::{CachedResponse, Found, Restored, StoredBody};
use crate::fill::{FillOutcome, KnownCopies, PartReader};
use crate::message::node_fields::FetchMode;
use crate::message::{Caller, RequestContext};
use crate::origin_limit::Urgency;
use crate::upstream::UpstreamRequest;

const NOT_SERVED: &str = "this node does not serve the site";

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
                && !self.was_closed(request.object)
                && (copy.is_fresh(Instant::now()) || copy.fetched.elapsed() < max_age)
        };
        if let Some(copy) = held.as_ref().filter(is_current) {
            return Ok(Page::of(request, copy.clone(), false, false));
        }
        let failure = match self.fill(&request, held.clone()).await {
            (FillOutcome::Shared { copy, .. }, _) if copy.is_failure() => answered(copy.status),
            (FillOutcome::Shared { copy, .. }, _) if !copy.variant.suits(request.selector()) => {
                "its fill was for another variant".into()
            }
            (FillOutcome::Shared { copy, .. }, _) => {
                let has_failed = copy.has_failed_fill();
                return Ok(Page::of(request, copy, true, has_failed));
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
            Some(copy) => Ok(Page::of(request, copy, true, true)),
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
        let copy = match &page.content {
            Content::Copy(copy) => copy,
            Content::Passing(_, body) => {
                let arriving = body.lock().take()?;
                let bytes = arriving.read_to_end(limit).await.ok()?;
                let digest = blake3::hash(&bytes).as_bytes().first_chunk().copied()?;
                *body.lock() = Some(Body::empty().prepend(bytes.into()));
                return Some(u64::from_le_bytes(digest));
            }
        };
        if let StoredBody::Whole(body) = &copy.body {
            body.reaches(limit as u64).await;
            body.is_complete().then_some(())?;
        }
        Some(copy.digest())
    }

    pub(super) async fn restore(&self, request: &RequestContext) -> Restored {
        match self.cache.pinned(request.object) {
            Some(pinned) => Restored::of([&pinned]),
            None => self.cache.restore(request.object, request.host.site.shareable()).await,
        }
    }

    /// The newest copy of the mirror's variant, pinned or not.
    pub(super) async fn newest(&self, request: &RequestContext) -> Option<Arc<CachedResponse>> {
        let _restored = self.restore(request).await;
        match self.cache.find(request.object, request.selector(), Instant::now()) {
            Found::Match(copy) if !copy.is_failure() => Some(copy),
            _ => None,
        }
    }

    /// Also returns the response if it cannot be shared.
    pub(super) async fn fill(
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

    pub(super) fn request(&self, url: &Url) -> Option<RequestContext> {
        let (mut head, ()) = Request::get(url.as_str()).body(()).ok()?.into_parts();
        head.headers = fields();
        RequestContext::new(&self.sites.hosts(), head, url.scheme(), Caller::Own).ok()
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

fn answered(status: StatusCode) -> String {
    format!("the origin answered {}", status.as_u16())
}
