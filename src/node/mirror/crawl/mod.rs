//! One pass through a site. It reads through the cache, so the origin is asked only for what is stale.
//!
//! This file has the order of the work, and `visit` what is done with each URL.

mod visit;

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::ObjectId;
use tokio::time::{Instant, sleep};

use super::Mirrors;
use super::frontier::{Frontier, Link, Source};
use super::links::{self, Kind};
use super::manifest::Listed;
use super::robots::Robots;
use super::site::Mirror;
use super::spot_check::SpotCheck;
use super::tally::{Outcome, Tally, reason};
use crate::config::MirrorSettings;
use crate::status::mirror::Reason;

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
    /// When pages were deleted or closed. Those that link to them may still quote them.
    departed: HashMap<ObjectId, Instant>,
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
    tally: Tally,
    /// How many URLs were asked for and found no room.
    too_large: usize,
    failures_in_a_row: u32,
    /// The URLs that the mirror lacked when the origin failed for them.
    pub(super) missed: HashSet<ObjectId>,
    revisited: HashMap<ObjectId, Instant>,
    /// The pages that were read before one that they link to departed.
    quoting: HashSet<ObjectId>,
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
        carryover.departed.retain(|_, at| at.elapsed() < settings.every.max(REVISIT_PAUSE));
        Self {
            mirrors,
            mirror,
            settings,
            carryover,
            front_pages: mirror.cache.front_pages(&mirror.site),
            frontier: Frontier::default(),
            robots: HashMap::new(),
            spot_check: SpotCheck::default(),
            tally: Tally::default(),
            too_large: 0,
            failures_in_a_row: 0,
            missed: HashSet::new(),
            revisited: HashMap::new(),
            quoting: HashSet::new(),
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
            self.check_still_allowed(&url).await?;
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

        self.remove_the_rest(&unreached);
        let is_kept = |url: &Url| self.tally.outcome(ObjectId::of(url.as_str())).is_some();
        let report = self.tally.report(self.front_pages.iter().any(is_kept));
        self.mirror.manifest.lock().note_crawl(report);
        Ok(())
    }

    /// Reads the pages that have changed since, and those that they newly link to. Returns false if what
    /// it finds calls for a new crawl.
    pub(super) async fn update(&mut self) -> bool {
        let news = |crawl: &Self| {
            (
                crawl.tally.count(Outcome::Doubted) > 0,
                crawl.carryover.departed.len(),
                crawl.missed.len(),
            )
        };
        let before = news(self);
        self.take_changes();
        self.drain().await.is_ok() && news(self) == before
    }

    /// A crawl counts towards an `unreached` page's grace only if the page could be read.
    fn remove_the_rest(&mut self, unreached: &[ObjectId]) {
        let crawls = |&object| {
            let was_read = self.tally.outcome(object) == Some(Outcome::Read);
            (object, self.carryover.unreached.get(&object).unwrap_or(&0) + u32::from(was_read))
        };
        self.carryover.unreached = unreached.iter().map(crawls).collect();
        for (object, _) in self.listed() {
            let is_overdue = self.carryover.unreached.get(&object) > Some(&GRACE_CRAWLS);
            // A missed page may have come from another node since.
            if is_overdue || self.tally.outcome(object).is_none() && !self.missed.contains(&object)
            {
                self.mirror.remove(object);
            }
        }
    }

    /// A parked domain disallows everything, and no spot check may then be made.
    async fn check_still_allowed(&mut self, front_page: &Url) -> Result<(), Interruption> {
        let is_listed =
            self.mirror.manifest.lock().page(ObjectId::of(front_page.as_str())).is_some();
        if is_listed && !self.robots(front_page).await?.allows(front_page.target()) {
            self.robots.clear();
            return Err(format!("robots.txt now disallows {front_page}"));
        }
        Ok(())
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
        for (object, page) in self.listed() {
            if self.tally.outcome(object) == Some(Outcome::Failed) {
                self.revisit(&page);
            }
        }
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
            added.unwrap_or_else(|why| self.tally.leave_out(url, source, why));
        }
        Ok(())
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
            let robots = Robots::read(self.mirror, &location, self.settings.every / 2).await;
            if robots.is_err() {
                self.probe().await?;
            }
            self.robots.insert(location.clone(), robots?);
        }
        Ok(&self.robots[&location])
    }

    fn listed(&self) -> Vec<(ObjectId, Listed)> {
        self.mirror.manifest.lock().pages().map(|(object, page)| (object, page.clone())).collect()
    }
}

fn robots_location(url: &Url) -> String {
    format!("{}://{}/robots.txt", url.scheme().as_str(), url.host())
}
