//! One pass through a site. It reads through the cache, so the origin is asked only for what is stale.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::fields;
use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_proxies::mirror::{Exclusion, Kept, NotKept, Page};
use http::StatusCode;
use http::header::{CONTENT_TYPE, LOCATION};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::Mirrors;
use super::frontier::{Frontier, Link, Source};
use super::links::{self, Kind, Links};
use super::manifest::Listed;
use super::robots::{self, Robots};
use super::site::{Admission, Mirror};
use crate::config::MirrorSettings;
use crate::node::self_check::probe_origin;
use crate::process::wall_time;
use crate::sitemap;
use crate::status::mirror::{CrawlReport, LeftOut, Reason};

/// How often the pages that have been purged or have changed are read again.
pub(super) const UPDATE_PAUSE: Duration = Duration::from_secs(5);
/// After each request, the origin rests for as long as that took, within these bounds.
const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// A larger page or style sheet is kept, but not searched for links.
const MAX_TEXT: usize = 8 << 20;
/// RFC 9309 §2.3.1.2.
const MAX_REDIRECTS: usize = 5;
/// After this many failures in a row, a probe shows whether the origin is there at all.
const MAX_FAILURES: u32 = 5;
/// So many mirrored pages in a row that answer 403 are a firewall's doing.
const MAX_DENIALS: u32 = 20;
/// After this many URLs have found no room, the rest are not asked for.
const MAX_TOO_LARGE: usize = 20;
/// A page that is no longer reached stays for this many crawls, if some pages could not be read.
const GRACE_CRAWLS: u32 = 24;

/// What one crawl tells the next.
#[derive(Default)]
pub(super) struct Memory {
    /// The room that these need, and when that was found. To find it again may cost a whole download.
    too_large: HashMap<ObjectId, (u64, Instant)>,
    /// For how many crawls no link has led to these.
    unreached: HashMap<ObjectId, u32>,
}

/// An error of its methods says why the crawl cannot go on. The mirror then stays as it is.
pub(super) struct Crawl<'a> {
    mirrors: &'a Mirrors,
    mirror: &'a Mirror,
    settings: &'a MirrorSettings,
    memory: &'a mut Memory,
    front_pages: Vec<Url>,
    frontier: Frontier,
    /// By the URL of each file.
    robots: HashMap<String, Robots>,
    /// The room that each page of this crawl takes, and their sum.
    kept: HashMap<ObjectId, u64>,
    bytes: u64,
    left_out: BTreeMap<Reason, LeftOut>,
    /// How many URLs were asked for and found no room.
    too_large: usize,
    /// Whether some links may have gone unseen.
    is_partial: bool,
    failures: u32,
    denials: u32,
    updated: Instant,
}

impl<'a> Crawl<'a> {
    pub(super) fn new(
        mirrors: &'a Mirrors,
        mirror: &'a Mirror,
        settings: &'a MirrorSettings,
        memory: &'a mut Memory,
    ) -> Self {
        memory.too_large.retain(|_, (_, found)| found.elapsed() < Duration::from_hours(24));
        Self {
            mirrors,
            mirror,
            settings,
            memory,
            front_pages: mirror.cache.front_pages(&mirror.site),
            frontier: Frontier::default(),
            robots: HashMap::new(),
            kept: HashMap::new(),
            bytes: 0,
            left_out: BTreeMap::new(),
            too_large: 0,
            is_partial: false,
            failures: 0,
            denials: 0,
            updated: Instant::now(),
        }
    }

    /// Reads the whole site, and then removes the pages that are no longer part of it.
    pub(super) async fn run(&mut self) -> Result<(), String> {
        for url in self.front_pages.clone() {
            self.add(url.as_str(), Kind::Page, 0, Source::List).await?;
        }
        for url in self.front_pages.clone() {
            self.add_conventions(&url).await?;
        }
        self.drain().await?;
        self.revisit_unreached();
        self.drain().await?;
        if self.failures > 0 {
            self.probe().await?;
        }
        let listed = Vec::from_iter(self.mirror.manifest.lock().pages().map(|(object, _)| object));
        listed
            .into_iter()
            .filter(|it| !self.kept.contains_key(it))
            .for_each(|it| self.mirror.remove(it));

        let is_kept = |url: &Url| self.kept.contains_key(&ObjectId::of(url.as_str()));
        self.mirror.manifest.lock().note_crawl(CrawlReport {
            number: 0,
            ended: wall_time().as_secs(),
            has_front_page: self.front_pages.iter().any(is_kept),
            left_out: self.left_out.values().cloned().collect(),
        });
        Ok(())
    }

    /// Reads the pages that have changed since, and those that they newly link to.
    pub(super) async fn update(&mut self) -> Result<(), String> {
        self.take_changes();
        self.drain().await
    }

    async fn add_conventions(&mut self, front_page: &Url) -> Result<(), String> {
        for path in ["favicon.ico", "robots.txt"] {
            self.add(&format!("{front_page}{path}"), Kind::File, 0, Source::Convention).await?;
        }
        let mut sitemaps = match &self.settings.sitemap {
            Some(url) => vec![url.to_string()],
            None => self.robots(front_page).await?.sitemaps.clone(),
        };
        let source = if sitemaps.is_empty() { Source::Convention } else { Source::List };
        sitemaps.extend(sitemaps.is_empty().then(|| "/sitemap.xml".into()));
        for url in
            sitemaps.iter().filter_map(|it| links::resolve(&front_page.as_str().parse().ok()?, it))
        {
            self.add(url.as_str(), Kind::Sitemap, 0, source).await?;
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<(), String> {
        while let Some(link) = self.frontier.pop() {
            let began = Instant::now();
            let is_fetched = self.visit(&link).await?;
            let pause = began.elapsed().min(MAX_PAUSE);
            let least = if is_fetched {
                self.robots(&link.url).await?.delay().max(MIN_PAUSE)
            } else {
                Duration::ZERO
            };
            sleep(pause.max(least)).await;
            if self.updated.elapsed() > UPDATE_PAUSE && self.frontier.is_open_to_revisits() {
                self.take_changes();
            }
        }
        Ok(())
    }

    fn take_changes(&mut self) {
        let changed = self.mirror.crawler.lock().as_mut().map(|it| std::mem::take(&mut it.changed));
        changed.into_iter().flatten().for_each(|(_, page)| self.revisit(&page));
        self.updated = Instant::now();
    }

    /// The link to such a page may be in one that could not be read.
    fn revisit_unreached(&mut self) {
        let before = std::mem::take(&mut self.memory.unreached);
        let pages = Vec::from_iter(
            self.mirror.manifest.lock().pages().map(|(it, page)| (it, page.clone())),
        );
        for (object, page) in pages {
            let crawls = before.get(&object).unwrap_or(&0) + 1;
            if self.is_partial && !self.frontier.has_seen(object) && crawls <= GRACE_CRAWLS {
                self.memory.unreached.insert(object, crawls);
                self.revisit(&page);
            }
        }
    }

    fn revisit(&mut self, page: &Listed) {
        if let Some(Ok(url)) = self.mirror.cache.key(&self.mirror.site, &page.url) {
            self.frontier.revisit(Link {
                url,
                kind: page.kind,
                depth: page.depth,
                source: Source::Page,
            });
        }
    }

    /// Queues a URL, if it is the site's and may be read.
    async fn add(
        &mut self,
        url: &str,
        kind: Kind,
        depth: u8,
        source: Source,
    ) -> Result<(), String> {
        let Some(key) = self.mirror.cache.key(&self.mirror.site, url) else { return Ok(()) };
        if !self.frontier.see(key.as_ref().map_or(url, Url::as_str)) {
            return Ok(());
        }
        let added = match key {
            Ok(url) if self.robots(&url).await?.allows(url.target()) => {
                self.frontier.push(Link { url, kind, depth, source })
            }
            Ok(_) => Err(Reason::Robots),
            Err(why) => Err(reason(why)),
        };
        added.unwrap_or_else(|why| self.leave_out(url, source, why));
        Ok(())
    }

    /// Returns whether the origin was asked.
    async fn visit(&mut self, link: &Link) -> Result<bool, String> {
        let (object, cache) = (ObjectId::of(link.url.as_str()), &self.mirror.cache);
        let listed = self.mirror.manifest.lock().page(object).map(|page| page.bytes);
        let earlier = self.kept.remove(&object).unwrap_or(0);
        self.bytes -= earlier;
        let (room, bound) = (self.settings.limit.saturating_sub(self.bytes), Reason::Limit)
            .min((self.mirrors.room() + listed.unwrap_or(0), Reason::Disk));
        let is_too_large =
            self.memory.too_large.get(&object).is_some_and(|&(bytes, _)| bytes > room);
        let is_full = self.too_large >= MAX_TOO_LARGE && listed.is_none_or(|bytes| bytes > room);
        if is_too_large || is_full {
            self.leave_out(link.url.as_str(), link.source, bound);
            return Ok(false);
        }
        if self.mirrors.is_disk_resting() {
            return Err("the disk of the node that reads it fails".into());
        }

        let _admission = Admission(self.mirror, object);
        let mut page = match cache.read(&link.url, self.settings.every / 2).await {
            Ok(page) => page,
            Err(_) => return self.fail(link, listed).await.map(|()| true),
        };
        if page.is_fetched {
            self.count_answer(link, &page, listed.is_some()).await?;
        }
        let links = self.links(link, &mut page).await;
        match cache.keep(&page, room).await {
            Ok(kept) => self.keep(link, kept),
            Err(NotKept::Missing) => self.fail(link, listed).await?,
            Err(NotKept::TooLarge(bytes)) => {
                self.too_large += 1;
                self.memory.too_large.insert(object, (bytes, Instant::now()));
                self.leave_out(link.url.as_str(), link.source, bound);
                return Ok(page.is_fetched);
            }
            Err(NotKept::Excluded(why)) => {
                // Whether a 403 is the page's own shows only at the end of the crawl.
                if listed.is_some() && why != Exclusion::Unshared(BypassReason::Denied) {
                    self.mirror.remove(object);
                }
                if why != Exclusion::Published && link.kind != Kind::Sitemap {
                    self.leave_out(link.url.as_str(), link.source, reason(why));
                }
            }
        }
        for (url, kind, source) in links {
            // A sitemap's pages are as near as a front page's links, however deep the sitemap is.
            let depth =
                if source == Source::List && kind != Kind::Sitemap { 1 } else { link.depth + 1 };
            self.add(url.as_str(), kind, depth, source).await?;
        }
        Ok(page.is_fetched)
    }

    fn keep(&mut self, link: &Link, Kept { digest, bytes }: Kept) {
        let (object, url) = (ObjectId::of(link.url.as_str()), link.url.to_string());
        let page = Listed { url, digest, bytes, kind: link.kind, depth: link.depth };
        self.mirror.manifest.lock().write(object, Some(page));
        self.kept.insert(object, bytes);
        self.bytes += bytes;
    }

    /// A page that cannot be read stays as it is, here and on the other nodes.
    async fn fail(&mut self, link: &Link, listed: Option<u64>) -> Result<(), String> {
        self.is_partial = true;
        match listed {
            Some(bytes) => {
                self.kept.insert(ObjectId::of(link.url.as_str()), bytes);
                self.bytes += bytes;
            }
            None => self.leave_out(link.url.as_str(), link.source, Reason::Failed),
        }
        self.count_failure().await
    }

    async fn count_answer(
        &mut self,
        link: &Link,
        page: &Page,
        is_listed: bool,
    ) -> Result<(), String> {
        if page.failure.is_some() {
            return self.count_failure().await;
        }
        let is_denied = page.status == StatusCode::FORBIDDEN;
        (self.failures, self.denials) =
            (0, if is_denied { self.denials + u32::from(is_listed) } else { 0 });
        if self.denials >= MAX_DENIALS
            || is_denied && is_listed && self.front_pages.contains(&link.url)
        {
            return Err(format!(
                "the origin answers 403 for pages that were public, such as {}",
                link.url
            ));
        }
        Ok(())
    }

    async fn count_failure(&mut self) -> Result<(), String> {
        self.failures += 1;
        if self.failures.is_multiple_of(MAX_FAILURES) { self.probe().await } else { Ok(()) }
    }

    async fn probe(&self) -> Result<(), String> {
        match probe_origin(&self.mirrors.pool.config(), &self.mirror.site).await {
            Ok(None) => Ok(()),
            Ok(Some(fault)) => Err(format!("the origin fails ({fault})")),
            Err(error) => Err(error.to_string()),
        }
    }

    async fn links(&mut self, link: &Link, page: &mut Page) -> Vec<(url::Url, Kind, Source)> {
        let Ok(base) = link.url.as_str().parse::<url::Url>() else { return Vec::new() };
        if !page.is_public() && link.kind != Kind::Sitemap {
            return Vec::new();
        }
        if let Some(target) = redirect(&base, page) {
            return vec![(target, link.kind, link.source)];
        }
        if link.kind == Kind::Sitemap {
            let listing = self.read_sitemap(base, page).await;
            if listing.is_none() {
                self.is_partial |= link.source != Source::Convention;
                self.leave_out(link.url.as_str(), link.source, Reason::Sitemap);
            }
            return listing
                .into_iter()
                .flatten()
                .map(|(url, kind)| (url, kind, Source::List))
                .collect();
        }
        let is_css = fields::has_type(&page.headers, &["text/css"]);
        let is_html = !page.headers.contains_key(CONTENT_TYPE)
            || fields::has_type(&page.headers, &["text/html", "application/xhtml+xml"]);
        if !page.status.is_success() || !(is_css || is_html && link.kind == Kind::Page) {
            return Vec::new();
        }
        let text = self.mirror.cache.text(page, MAX_TEXT).await;
        self.is_partial |= text.is_none();
        let find = move || match text {
            Some(sheet) if is_css => links::in_css(&base, &String::from_utf8_lossy(&sheet)),
            Some(html) => links::in_html(&base, &html),
            None => Links::new(),
        };
        let links = spawn_blocking(find).await.unwrap_or_default();
        links.into_iter().map(|(url, kind)| (url, kind, Source::Page)).collect()
    }

    async fn read_sitemap(&self, base: url::Url, page: &mut Page) -> Option<Links> {
        page.status.is_success().then_some(())?;
        let bytes = self.mirror.cache.text(page, sitemap::MAX_BYTES).await?;
        let parse = move || {
            let listing = sitemap::parse(bytes).ok()?;
            let link = |location: &String| {
                let mut url = links::resolve(&base, location)?;
                // An application behind a proxy often lists the wrong scheme.
                if base.scheme() == "https" {
                    url.set_scheme("https").ok()?;
                }
                let kind = match listing.kind {
                    sitemap::Kind::Sitemaps => Kind::Sitemap,
                    sitemap::Kind::Pages => Kind::of_link(&url),
                };
                Some((url, kind))
            };
            Some(listing.locations.iter().filter_map(link).collect())
        };
        spawn_blocking(parse).await.ok()?
    }

    /// The rules for the scheme and the host of `url`.
    async fn robots(&mut self, url: &Url) -> Result<&Robots, String> {
        let location = format!("{}://{}/robots.txt", url.scheme().as_str(), url.host());
        if !self.robots.contains_key(&location) {
            let robots = self.read_robots(&location).await?;
            self.robots.insert(location.clone(), robots);
        }
        Ok(&self.robots[&location])
    }

    /// A file that is not there allows all, and one that fails allows nothing (RFC 9309 §2.3.1).
    async fn read_robots(&mut self, location: &str) -> Result<Robots, String> {
        let (cache, mut next) = (&self.mirror.cache, location.parse::<url::Url>().ok());
        for _ in 0..=MAX_REDIRECTS {
            let Some(base) = next.take() else { break };
            let Some(url) = cache.as_served(&self.mirror.site, base.as_str()) else { break };
            let page = cache.read(&url, self.settings.every / 2).await;
            let mut page = page.map_err(|why| format!("robots.txt cannot be read ({why})"))?;
            self.failures += u32::from(page.failure.is_some());
            if page.status.is_success() {
                let text = cache.text(&mut page, robots::MAX_BYTES).await;
                return Ok(Robots::parse(
                    &text.ok_or("robots.txt is cut short, or is over 512 KiB")?,
                ));
            }
            next = redirect(&base, &page);
        }
        Ok(Robots::default())
    }

    fn leave_out(&mut self, url: &str, source: Source, reason: Reason) {
        if source != Source::Convention {
            let example = url.chars().take(200).collect();
            self.left_out
                .entry(reason.clone())
                .or_insert(LeftOut { reason, urls: 0, example })
                .urls += 1;
        }
    }
}

fn redirect(base: &url::Url, page: &Page) -> Option<url::Url> {
    let location = page.headers.get(LOCATION).filter(|_| page.status.is_redirection())?;
    links::resolve(base, &String::from_utf8_lossy(location.as_bytes()))
}

fn reason(why: Exclusion) -> Reason {
    match why {
        Exclusion::Unshared(BypassReason::Rule) | Exclusion::LowPriority | Exclusion::Published => {
            Reason::Rule
        }
        Exclusion::Unshared(why) => Reason::Uncached(why.as_str().into()),
        Exclusion::StaleForbidden => Reason::MustRevalidate,
        Exclusion::Status(_) => Reason::Broken,
    }
}
