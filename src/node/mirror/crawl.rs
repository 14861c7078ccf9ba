//! One pass through a site. It reads through the cache, so the origin is asked only for what is stale.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::Duration;

use floodway_http::policy::bypass::BypassReason;
use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use floodway_proxies::mirror::{Exclusion, NotPinned, Page, Pinned};
use tokio::time::{Instant, sleep};

use super::Mirrors;
use super::discovery::{self, MAX_TEXT};
use super::frontier::{Frontier, Link, Source};
use super::links::{self, Kind};
use super::manifest::Listed;
use super::robots::Robots;
use super::site::{Mirror, PinGuard};
use super::spot_check::SpotCheck;
use crate::config::MirrorSettings;
use crate::process::wall_time;
use crate::status::mirror::{CrawlReport, LeftOut, Reason};

/// How often the pages that have been purged or have changed are read again.
pub(super) const UPDATE_PAUSE: Duration = Duration::from_secs(5);
/// Many pages differ at each visitor's fill. Without a purge, each is read again at most this often,
/// and an update takes this many of them.
const REVISIT_PAUSE: Duration = Duration::from_mins(1);
const MAX_REVISITS: usize = 20;
/// After each request, the origin rests for as long as that took, within these bounds.
pub(super) const MIN_PAUSE: Duration = Duration::from_millis(50);
const MAX_PAUSE: Duration = Duration::from_secs(10);
/// After this many failures in a row, a probe shows whether the origin is there at all.
const MAX_FAILURES: u32 = 5;
/// After this many URLs have found no room, the rest are not asked for.
const MAX_TOO_LARGE: usize = 20;
/// A page that no link leads to any more stays for this many crawls. The link may be in a page that
/// could not be read.
const GRACE_CRAWLS: u32 = 24;

/// What one crawl tells the next.
#[derive(Default)]
pub(super) struct Carryover {
    /// The room that these need, and when that was found. To find it again may cost a whole download.
    too_large: HashMap<ObjectId, (u64, Instant)>,
    /// For how many crawls no link has led to these.
    unreached: HashMap<ObjectId, u32>,
}

/// Why a crawl cannot go on for now. The mirror stays as it is.
type Interruption = String;

pub(super) struct Crawl<'a> {
    mirrors: &'a Mirrors,
    mirror: &'a Mirror,
    settings: &'a MirrorSettings,
    carryover: &'a mut Carryover,
    front_pages: Vec<Url>,
    frontier: Frontier,
    /// By the URL of each file.
    robots: HashMap<String, Robots>,
    spot_check: SpotCheck,
    /// The room that each page of this crawl takes, and their sum.
    kept: HashMap<ObjectId, u64>,
    bytes: u64,
    /// The pages that stay although they failed, and those that stay although they seem gone.
    failed: HashSet<ObjectId>,
    doubted: HashSet<ObjectId>,
    /// The first page that had each digest.
    digests: HashMap<u64, ObjectId>,
    left_out: BTreeMap<Reason, LeftOut>,
    /// How many URLs were asked for and found no room.
    too_large: usize,
    failures_in_a_row: u32,
    revisited: HashMap<ObjectId, Instant>,
    updated: Instant,
}

impl<'a> Crawl<'a> {
    pub(super) fn new(
        mirrors: &'a Mirrors,
        mirror: &'a Mirror,
        settings: &'a MirrorSettings,
        carryover: &'a mut Carryover,
    ) -> Self {
        carryover.too_large.retain(|_, (_, found)| found.elapsed() < Duration::from_hours(24));
        Self {
            mirrors,
            mirror,
            settings,
            carryover,
            front_pages: mirror.cache.front_pages(&mirror.site),
            frontier: Frontier::default(),
            robots: HashMap::new(),
            spot_check: SpotCheck::default(),
            kept: HashMap::new(),
            bytes: 0,
            failed: HashSet::new(),
            doubted: HashSet::new(),
            digests: HashMap::new(),
            left_out: BTreeMap::new(),
            too_large: 0,
            failures_in_a_row: 0,
            revisited: HashMap::new(),
            updated: Instant::now(),
        }
    }

    /// Reads the whole site, and then removes the pages that are no longer part of it. After an
    /// interruption, another call goes on from there.
    pub(super) async fn run(&mut self) -> Result<(), Interruption> {
        if self.failures_in_a_row > 0 {
            self.probe().await?;
            self.failures_in_a_row = 0;
            self.retry_failed();
        }
        for url in self.front_pages.clone() {
            self.add(url.as_str(), Kind::Page, 0, Source::List).await?;
        }
        for url in self.front_pages.clone() {
            self.add_conventions(&url).await?;
        }
        self.drain().await?;
        let unreached = self.revisit_unreached();
        self.drain().await?;
        if self.failures_in_a_row > 0 {
            self.probe().await?;
        }

        let was_read = |object| !self.failed.contains(object) && !self.doubted.contains(object);
        let crawls = |object| {
            self.carryover.unreached.get(object).unwrap_or(&0) + u32::from(was_read(object))
        };
        self.carryover.unreached =
            unreached.iter().map(|object| (*object, crawls(object))).collect();
        for (object, _) in self.listed() {
            if !self.kept.contains_key(&object)
                || self.carryover.unreached.get(&object) > Some(&GRACE_CRAWLS)
            {
                self.mirror.remove(object);
            }
        }
        let is_kept = |url: &Url| self.kept.contains_key(&ObjectId::of(url.as_str()));
        self.mirror.manifest.lock().note_crawl(CrawlReport {
            number: 0,
            ended: wall_time().as_secs(),
            has_front_page: self.front_pages.iter().any(is_kept),
            failed: self.failed.len(),
            doubted: self.doubted.len(),
            left_out: self.left_out.values().cloned().collect(),
        });
        Ok(())
    }

    /// Reads the pages that have changed since, and those that they newly link to. Returns whether the
    /// crawl's report still holds.
    pub(super) async fn update(&mut self) -> bool {
        let was_in_doubt = !self.doubted.is_empty();
        self.take_changes();
        self.drain().await.is_ok() && (was_in_doubt || self.doubted.is_empty())
    }

    async fn add_conventions(&mut self, front_page: &Url) -> Result<(), Interruption> {
        for path in ["favicon.ico", "robots.txt"] {
            self.add(&format!("{front_page}{path}"), Kind::File, 0, Source::Convention).await?;
        }
        let mut sitemaps = match &self.settings.sitemap {
            Some(url) => vec![url.to_string()],
            None => self.robots(front_page).await?.sitemaps.clone(),
        };
        let source = if sitemaps.is_empty() { Source::Convention } else { Source::List };
        sitemaps.extend(sitemaps.is_empty().then(|| "/sitemap.xml".into()));
        let resolve =
            |sitemap: &String| links::resolve(&front_page.as_str().parse().ok()?, sitemap);
        for url in sitemaps.iter().filter_map(resolve) {
            self.add(url.as_str(), Kind::Sitemap, 0, source).await?;
        }
        Ok(())
    }

    async fn drain(&mut self) -> Result<(), Interruption> {
        loop {
            if self.mirrors.is_disk_resting() {
                return Err("the disk of the node that reads it fails".into());
            }
            let Some(link) = self.frontier.pop() else { return Ok(()) };
            let (began, failures) = (Instant::now(), self.failures_in_a_row);
            let least = self.visit(&link).await?;
            sleep(began.elapsed().min(MAX_PAUSE).max(least)).await;
            if self.failures_in_a_row > failures
                && self.failures_in_a_row.is_multiple_of(MAX_FAILURES)
            {
                self.probe().await?;
            }
            if self.updated.elapsed() > UPDATE_PAUSE && self.frontier.is_open_to_revisits() {
                self.take_changes();
            }
        }
    }

    fn take_changes(&mut self) {
        self.revisited.retain(|_, at| at.elapsed() < REVISIT_PAUSE);
        let mut places = 0..MAX_REVISITS;
        let due = self.mirror.crawler.lock().as_mut().map(|crawler| {
            Vec::from_iter(crawler.changed.extract_if(|object, change| {
                change.is_urgent || !self.revisited.contains_key(object) && places.next().is_some()
            }))
        });
        for (object, change) in due.into_iter().flatten() {
            self.revisited.insert(object, Instant::now());
            self.revisit(&change.page);
        }
        self.updated = Instant::now();
    }

    fn retry_failed(&mut self) {
        let failed = self.listed().into_iter().filter(|(object, _)| self.failed.contains(object));
        Vec::from_iter(failed).iter().for_each(|(_, page)| self.revisit(page));
    }

    /// Returns the pages that no link has led to.
    fn revisit_unreached(&mut self) -> Vec<ObjectId> {
        let mut unreached = self.listed();
        unreached.retain(|(object, _)| !self.frontier.has_seen(*object));
        for (_, page) in &unreached {
            if !self.frontier.is_full() {
                self.revisit(page);
            }
        }
        unreached.into_iter().map(|(object, _)| object).collect()
    }

    fn revisit(&mut self, page: &Listed) {
        let Some(Ok(url)) = self.mirror.cache.key(&self.mirror.site, &page.url) else { return };
        if self.robots.get(&robots_location(&url)).is_none_or(|it| it.allows(url.target())) {
            self.frontier.revisit(Link {
                url,
                kind: page.kind,
                depth: page.depth,
                source: Source::Revisit,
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
    ) -> Result<(), Interruption> {
        let key = match self.mirror.cache.key(&self.mirror.site, url) {
            None => return Ok(()),
            Some(Ok(key)) => {
                let is_allowed = self.robots(&key).await?.allows(key.target());
                Ok((key, is_allowed))
            }
            Some(Err(why)) => Err(reason(why)),
        };
        if self.frontier.see(key.as_ref().map_or(url, |(key, _)| key.as_str())) {
            let allowed =
                key.and_then(|(key, is_allowed)| is_allowed.then_some(key).ok_or(Reason::Robots));
            let added =
                allowed.and_then(|url| self.frontier.push(Link { url, kind, depth, source }));
            added.unwrap_or_else(|why| self.leave_out(url, source, why));
        }
        Ok(())
    }

    /// Returns how long the origin must then rest at least.
    async fn visit(&mut self, link: &Link) -> Result<Duration, Interruption> {
        let (object, mirror) = (ObjectId::of(link.url.as_str()), self.mirror);
        let pause = self.robots(&link.url).await?.delay().max(MIN_PAUSE);
        let listed = mirror.manifest.lock().page(object).cloned();
        let listed_bytes = listed.as_ref().map(|page| page.bytes);
        self.bytes -= self.kept.remove(&object).unwrap_or(0);
        self.failed.remove(&object);
        self.doubted.remove(&object);
        let (room, bound) = (self.settings.limit.saturating_sub(self.bytes), Reason::Limit)
            .min((self.mirrors.room() + listed_bytes.unwrap_or(0), Reason::Disk));
        let is_too_large =
            self.carryover.too_large.get(&object).is_some_and(|&(bytes, _)| bytes > room);
        if is_too_large
            || self.too_large >= MAX_TOO_LARGE && listed_bytes.is_none_or(|it| it > room)
        {
            self.leave_out(link.url.as_str(), link.source, bound);
            return Ok(Duration::ZERO);
        }

        let _guard = PinGuard(mirror, object);
        let mut max_age = self.settings.every / 2;
        if self.revisited.contains_key(&object) {
            max_age = max_age.min(REVISIT_PAUSE);
        }
        let Ok(mut page) = mirror.cache.read(&link.url, max_age).await else {
            self.fail(link, listed_bytes);
            return Ok(pause);
        };
        let pause = if page.is_fetched { pause } else { Duration::ZERO };
        if page.failure.is_some() {
            self.failures_in_a_row += 1;
            self.failed.extend(listed.as_ref().map(|_| object));
        } else if page.is_fetched {
            self.failures_in_a_row = 0;
        }
        let digest = mirror.cache.digest(&page, MAX_TEXT).await;
        let is_suspect = self.is_suspect(link, &page, digest, listed.as_ref());
        if is_suspect && !self.spot_check.passes(mirror, object, digest).await {
            self.doubted.insert(object);
            self.keep(object, listed_bytes.unwrap_or(0));
            return Ok(pause);
        }

        let found = discovery::of(&mirror.cache, link, &mut page).await;
        match mirror.cache.pin(&page, room).await {
            Ok(Pinned { digest, bytes }) => {
                let (url, status) = (link.url.to_string(), page.status.as_u16());
                let page =
                    Listed { url, status, digest, bytes, kind: link.kind, depth: link.depth };
                mirror.manifest.lock().write(object, Some(page));
                self.keep(object, bytes);
            }
            Err(NotPinned::Missing) => self.fail(link, listed_bytes),
            Err(NotPinned::TooLarge(bytes)) => {
                self.too_large += 1;
                self.carryover.too_large.insert(object, (bytes, Instant::now()));
                self.leave_out(link.url.as_str(), link.source, bound);
                return Ok(pause);
            }
            Err(NotPinned::Excluded(why)) => {
                // Another node may have it, even if this one has lost it.
                if listed.is_some() || link.source == Source::Revisit {
                    mirror.remove(object);
                }
                if why != Exclusion::Published && link.kind != Kind::Sitemap {
                    self.leave_out(link.url.as_str(), link.source, reason(why));
                }
            }
        }
        let Some((urls, source)) = found else {
            self.leave_out(link.url.as_str(), link.source, Reason::Sitemap);
            return Ok(pause);
        };
        for (url, kind) in urls {
            // A sitemap's pages are as near as a front page's links, however deep the sitemap is.
            let is_listed = link.kind == Kind::Sitemap && kind != Kind::Sitemap;
            let source = if source == Source::Revisit { Source::Page } else { source };
            self.add(
                url.as_str(),
                kind,
                if is_listed { 1 } else { link.depth.saturating_add(1) },
                source,
            )
            .await?;
        }
        Ok(pause)
    }

    /// Whether a mirrored page now has an answer that a server without the site would give for all.
    /// A new front page is believed, since it may be the only notice that a site has in an emergency.
    fn is_suspect(
        &mut self,
        link: &Link,
        page: &Page,
        digest: Option<u64>,
        listed: Option<&Listed>,
    ) -> bool {
        let object = ObjectId::of(link.url.as_str());
        let is_like_another =
            digest.is_some_and(|it| *self.digests.entry(it).or_insert(object) != object);
        let Some(listed) = listed else { return false };
        let is_front_page = self.front_pages.contains(&link.url);
        let target =
            link.url.as_str().parse().ok().and_then(|base| discovery::redirect(&base, page));
        let leads_away = target
            .is_some_and(|it| self.mirror.cache.key(&self.mirror.site, it.as_str()).is_none());
        match page.status.as_u16() {
            400.. => true,
            300.. => listed.status < 300 && (leads_away || !is_front_page),
            _ => is_like_another && digest != Some(listed.digest) && !is_front_page,
        }
    }

    fn keep(&mut self, object: ObjectId, bytes: u64) {
        self.kept.insert(object, bytes);
        self.bytes += bytes;
    }

    /// A page that cannot be read stays as it is, here and on the other nodes.
    fn fail(&mut self, link: &Link, listed_bytes: Option<u64>) {
        self.failures_in_a_row += 1;
        let Some(bytes) = listed_bytes else {
            return self.leave_out(link.url.as_str(), link.source, Reason::Failed);
        };
        let object = ObjectId::of(link.url.as_str());
        self.failed.insert(object);
        self.keep(object, bytes);
    }

    async fn probe(&self) -> Result<(), Interruption> {
        let (config, Mirror { site, cache, .. }) = (self.mirrors.pool.config(), self.mirror);
        let monitor = config.sites.get(site).and_then(|site| site.monitor.as_ref());
        let probed = cache.probe(site, monitor.map_or("/", |monitor| &monitor.probe)).await;
        probed.map_err(|fault| format!("the origin fails ({fault})"))
    }

    /// The rules for the scheme and the host of `url`.
    async fn robots(&mut self, url: &Url) -> Result<&Robots, Interruption> {
        let location = robots_location(url);
        if !self.robots.contains_key(&location) {
            let robots = Robots::read(self.mirror, &location, self.settings.every / 2).await?;
            self.robots.insert(location.clone(), robots);
        }
        Ok(&self.robots[&location])
    }

    fn listed(&self) -> Vec<(ObjectId, Listed)> {
        self.mirror.manifest.lock().pages().map(|(object, page)| (object, page.clone())).collect()
    }

    fn leave_out(&mut self, url: &str, source: Source, reason: Reason) {
        if matches!(source, Source::List | Source::Page) {
            let first = LeftOut {
                reason: reason.clone(),
                urls: 0,
                example: url.chars().take(200).collect(),
            };
            self.left_out.entry(reason).or_insert(first).urls += 1;
        }
    }
}

fn robots_location(url: &Url) -> String {
    format!("{}://{}/robots.txt", url.scheme().as_str(), url.host())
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
