//! Finds the URLs that a response leads to: by a redirect, as a sitemap, or in its text.

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields;
use floodway_proxies::mirror::{Exclusion, MirrorCache, Page};
use http::header::{CONTENT_TYPE, LOCATION};
use tokio::task::spawn_blocking;
use url::Url;

use super::frontier::{Link, Source};
use super::links::{self, Kind, Links};
use super::manifest::MAX_URLS;
use crate::sitemap;

/// A larger page or style sheet is kept, but not searched for links.
pub(super) const MAX_TEXT: usize = 8 << 20;
/// Room for the most URLs that a mirror holds.
const MAX_SITEMAP: usize = 16 << 20;

/// Returns the URLs, and how each counts as known. `None` for a sitemap that cannot be read.
pub(super) async fn of(
    cache: &MirrorCache,
    link: &Link,
    page: &mut Page,
) -> Option<(Links, Source)> {
    let base = link.url.as_str().parse::<Url>().ok()?;
    // A page that only sets a cookie is still what every visitor sees.
    let is_closed = matches!(page.exclusion(), Some(Exclusion::Unshared(why)) if why != BypassReason::SetCookie);
    Some(match (redirect(&base, page), link.kind) {
        (_, kind) if is_closed && kind != Kind::Sitemap => (Links::new(), Source::Page),
        (Some(target), kind) if link.source == Source::Revisit => {
            (vec![(target, kind)], Source::Page)
        }
        (Some(target), kind) => (vec![(target, kind)], link.source),
        (None, Kind::Sitemap) => (in_sitemap(cache, base, page).await?, Source::List),
        (None, kind) => (in_text(cache, base, kind, page).await.unwrap_or_default(), Source::Page),
    })
}

pub(super) fn redirect(base: &Url, page: &Page) -> Option<Url> {
    let location = page.headers.get(LOCATION).filter(|_| page.status.is_redirection())?;
    links::resolve(base, &String::from_utf8_lossy(location.as_bytes()))
}

async fn in_text(cache: &MirrorCache, base: Url, kind: Kind, page: &mut Page) -> Option<Links> {
    let is_css = fields::has_type(&page.headers, &["text/css"]);
    let is_html = !page.headers.contains_key(CONTENT_TYPE)
        || fields::has_type(&page.headers, &["text/html", "application/xhtml+xml"]);
    (page.status.is_success() && (is_css || is_html && kind == Kind::Page)).then_some(())?;
    let text = cache.text(page, MAX_TEXT).await?;
    let find = move || {
        if is_css {
            links::in_css(&base, &String::from_utf8_lossy(&text))
        } else {
            links::in_html(&base, &text)
        }
    };
    spawn_blocking(find).await.ok()
}

async fn in_sitemap(cache: &MirrorCache, base: Url, page: &mut Page) -> Option<Links> {
    page.status.is_success().then_some(())?;
    let bytes = cache.text(page, MAX_SITEMAP).await?;
    let parse = move || {
        let listing = sitemap::parse(bytes).ok()?;
        let link = |location: &String| {
            let mut url = links::resolve(&base, location)?;
            // An application behind a proxy often lists the wrong scheme.
            if base.scheme() == "https" {
                url.set_scheme("https").ok()?;
            }
            let is_index = listing.kind == sitemap::Kind::Sitemaps;
            let kind = if is_index { Kind::Sitemap } else { Kind::of_link(&url) };
            Some((url, kind))
        };
        Some(listing.locations.iter().filter_map(link).take(MAX_URLS).collect())
    };
    spawn_blocking(parse).await.ok()?
}
