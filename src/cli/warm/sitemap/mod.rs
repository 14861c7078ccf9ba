//! Collects the pool's pages from a sitemap, and from the sitemaps that it lists. A sitemap that
//! cannot be read gets a warning, and the rest are still warmed.
//!
//! [`locations`] turns a sitemap's entries into URLs of the pool's sites.

mod locations;

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use url::Url;

use self::locations::Locations;
use super::LiveNodes;
use super::fetch::fetch;
use crate::cli::UsageError;
use crate::cli::common::site_url::SiteUrl;
use crate::sitemap::{Kind, Listing, MAX_BYTES, parse, read_to_limit};

const MAX_SITEMAPS: usize = 1000;
const MAX_PAGES: usize = 1_000_000;

#[derive(Default)]
pub(super) struct SitemapPages {
    pub(super) pages: Vec<SiteUrl>,
    /// How many sitemaps could not be read to their end. Each has had a warning.
    pub(super) unread: usize,
}

struct Sitemap {
    /// The path or URL that the operator gave, or that an index listed.
    name: String,
    /// The URL after any redirects. `None` for a local file.
    url: Option<Url>,
    listing: Listing,
}

/// The pool's pages that `source`, a URL or a file, lists.
pub(super) async fn pages(nodes: &LiveNodes<'_>, source: &str) -> Result<SitemapPages> {
    let first = if Path::new(source).exists() {
        Sitemap::open(source)
    } else {
        let neither = |why| UsageError(format!("there is no such file as {source}, and {why}"));
        let page = SiteUrl::parse(nodes.config, source)
            .map_err(|why| if source.contains("://") { why } else { neither(why) })?;
        Sitemap::fetch(nodes, page).await
    };
    let first = first.with_context(|| format!("cannot read the sitemap {source}"))?;
    let (mut found, mut locations) =
        (SitemapPages::default(), Locations::new(nodes.config, first.url.clone()));
    let (mut queue, mut seen) = (VecDeque::new(), BTreeSet::from_iter(first.url.clone()));
    let mut next = Some(first);
    while let Some(Sitemap { name, url, mut listing }) = next.take() {
        for location in &listing.locations {
            let Some(page) = locations.resolve(location, url.as_ref(), listing.kind) else {
                continue;
            };
            match listing.kind {
                Kind::Pages if found.pages.len() < MAX_PAGES => found.pages.push(page),
                Kind::Sitemaps if seen.len() < MAX_SITEMAPS => {
                    queue.extend(seen.insert(page.url.clone()).then_some(page));
                }
                _ => {
                    let limit = format!("a run takes {MAX_SITEMAPS} sitemaps and {MAX_PAGES} URLs");
                    listing.problems.push(limit);
                    break;
                }
            }
        }
        if !listing.problems.is_empty() {
            found.warn_unread(&format!(
                "all of the sitemap {name}: {}",
                listing.problems.join("; ")
            ));
        }
        while next.is_none()
            && let Some(page) = queue.pop_front()
        {
            match Sitemap::fetch(nodes, page.clone()).await {
                Ok(sitemap) => next = Some(sitemap),
                Err(why) => found.warn_unread(&format!("the sitemap {}: {why:#}", page.url)),
            }
        }
    }
    locations.warnings(&found.pages).iter().for_each(|warning| warn(warning));
    ensure!(!found.pages.is_empty(), "{source} lists no URL of the pool's sites");
    Ok(found)
}

impl Sitemap {
    fn open(path: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        read_to_limit(File::open(path)?, &mut bytes)?;
        Ok(Self { name: path.into(), url: None, listing: parse(bytes)? })
    }

    async fn fetch(nodes: &LiveNodes<'_>, page: SiteUrl) -> Result<Self> {
        let name = page.url.to_string();
        let (url, bytes) = fetch(nodes, page, MAX_BYTES).await?;
        Ok(Self { name, url: Some(url), listing: parse(bytes.into())? })
    }
}

impl SitemapPages {
    fn warn_unread(&mut self, what: &str) {
        self.unread += 1;
        warn(&format!("cannot read {what}"));
    }
}

fn warn(text: &str) {
    let _ = writeln!(io::stderr(), "warning: {text}");
}
