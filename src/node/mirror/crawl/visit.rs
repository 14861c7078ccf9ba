//! Reads one URL, pins it if it belongs in the mirror, and queues those that it leads to.

use std::time::Duration;

use floodway_overlay::names::ObjectId;
use floodway_proxies::mirror::{Exclusion, NotPinned, Page, Pinned};
use tokio::time::Instant;

use super::{Crawl, Interruption, MIN_PAUSE, REVISIT_PAUSE};
use crate::node::mirror::discovery;
use crate::node::mirror::frontier::{Link, Source};
use crate::node::mirror::links::{Kind, Links};
use crate::node::mirror::manifest::Listed;
use crate::node::mirror::site::PinGuard;
use crate::node::mirror::tally::{Outcome, reason};
use crate::status::mirror::Reason;

/// After this many URLs have found no room, no new ones are asked for.
const MAX_TOO_LARGE: usize = 20;

/// One URL's turn.
struct Visit<'a> {
    link: &'a Link,
    object: ObjectId,
    /// As it is in the mirror so far.
    listed: Option<Listed>,
    /// The bytes that it may take, and what limits them.
    room: u64,
    bound: Reason,
}

impl Crawl<'_> {
    /// Returns how long the origin must then rest at least.
    pub(super) async fn visit(&mut self, link: &Link) -> Result<Duration, Interruption> {
        let pause = self.robots(&link.url).await?.delay().max(MIN_PAUSE);
        let (visit, mirror) = (self.begin(link), self.mirror);
        if self.is_known_too_large(&visit) {
            self.tally.leave_out(link.url.as_str(), link.source, visit.bound);
            return Ok(Duration::ZERO);
        }
        let _guard = PinGuard(mirror, visit.object);
        let Ok(mut page) = mirror.cache.read(&link.url, self.max_age(visit.object)).await else {
            self.fail(&visit);
            return Ok(pause);
        };
        if page.is_fetched {
            self.failures_in_a_row = if page.has_failed { self.failures_in_a_row + 1 } else { 0 };
        }

        let is_front_page = self.front_pages.contains(&link.url);
        if self.spot_check.believes(mirror, link, &page, is_front_page).await {
            let found = discovery::of(&mirror.cache, link, &mut page).await;
            if self.pin(&visit, &page).await {
                self.follow(&visit, &page, found).await?;
            }
        } else {
            self.tally.keep(visit.object, Outcome::Doubted, visit.listed.map_or(0, |it| it.bytes));
        }
        Ok(if page.is_fetched { pause } else { Duration::ZERO })
    }

    fn begin<'a>(&mut self, link: &'a Link) -> Visit<'a> {
        let object = ObjectId::of(link.url.as_str());
        let listed = self.mirror.manifest.lock().page(object).cloned();
        self.tally.forget(object);
        let within_limit = self.settings.limit.saturating_sub(self.tally.bytes());
        let on_disk = self.mirrors.room() + listed.as_ref().map_or(0, |page| page.bytes);
        let (room, bound) = (within_limit, Reason::Limit).min((on_disk, Reason::Disk));
        Visit { link, object, listed, room, bound }
    }

    fn is_known_too_large(&self, Visit { object, listed, room, .. }: &Visit<'_>) -> bool {
        self.carryover.too_large.get(object).is_some_and(|(bytes, _)| bytes > room)
            || self.too_large >= MAX_TOO_LARGE && listed.as_ref().is_none_or(|it| it.bytes > *room)
    }

    /// The age up to which a stale copy will do.
    fn max_age(&self, object: ObjectId) -> Duration {
        match self.settings.every / 2 {
            _ if self.quoting.contains(&object) => Duration::ZERO,
            usual if self.revisited.contains_key(&object) => usual.min(REVISIT_PAUSE),
            usual => usual,
        }
    }

    /// Returns whether there may be room for what the page leads to.
    async fn pin(&mut self, visit: &Visit<'_>, page: &Page) -> bool {
        let &Visit { link: &Link { ref url, kind, depth, source }, object, .. } = visit;
        match self.mirror.cache.pin(page, visit.room).await {
            Ok(Pinned { digest, bytes }) => {
                let (url, status) = (url.to_string(), page.status.as_u16());
                let listed = Listed { url, status, digest, bytes, kind, depth };
                self.mirror.manifest.lock().write(object, Some(listed));
                self.tally.keep(
                    object,
                    if page.has_failed { Outcome::Failed } else { Outcome::Read },
                    bytes,
                );
            }
            Err(NotPinned::Missing) => self.fail(visit),
            Err(NotPinned::TooLarge(bytes)) => {
                self.too_large += 1;
                self.carryover.too_large.insert(object, (bytes, Instant::now()));
                self.tally.leave_out(url.as_str(), source, visit.bound.clone());
                return false;
            }
            Err(NotPinned::Excluded(why)) => {
                // Another node may have it, even if this one has lost it.
                if visit.listed.is_some() || source == Source::Revisit {
                    self.mirror.remove(object);
                    self.carryover.departed.entry(object).or_insert_with(Instant::now);
                }
                if why != Exclusion::Published && kind != Kind::Sitemap {
                    self.tally.leave_out(url.as_str(), source, reason(why));
                }
            }
        }
        true
    }

    /// A page that cannot be read stays as it is, here and on the other nodes.
    fn fail(&mut self, Visit { link, object, listed, .. }: &Visit<'_>) {
        self.failures_in_a_row += 1;
        match listed {
            Some(page) => self.tally.keep(*object, Outcome::Failed, page.bytes),
            None => {
                self.missed.insert(*object);
                self.tally.leave_out(link.url.as_str(), link.source, Reason::Failed);
            }
        }
    }

    async fn follow(
        &mut self,
        &Visit { link, object, .. }: &Visit<'_>,
        page: &Page,
        found: Option<(Links, Source)>,
    ) -> Result<(), Interruption> {
        let Some((urls, source)) = found else {
            self.tally.leave_out(link.url.as_str(), link.source, Reason::Sitemap);
            return Ok(());
        };
        let is_quoting =
            urls.iter().any(|(url, _)| self.has_departed_within(url.as_str(), page.age()));
        if is_quoting && self.quoting.insert(object) {
            self.frontier.revisit(Link { source: Source::Revisit, ..link.clone() });
        }
        for (url, kind) in urls {
            // A sitemap's pages are as near as a front page's links, however deep the sitemap is.
            let is_listed = link.kind == Kind::Sitemap && kind != Kind::Sitemap;
            let depth = if is_listed { 1 } else { link.depth.saturating_add(1) };
            self.add(url.as_str(), kind, depth, source).await?;
        }
        Ok(())
    }

    fn has_departed_within(&self, url: &str, time: Duration) -> bool {
        let departed = &self.carryover.departed;
        let key =
            (!departed.is_empty()).then(|| self.mirror.cache.key(&self.mirror.site, url)?.ok());
        let at = key.flatten().and_then(|key| departed.get(&ObjectId::of(key.as_str())));
        at.is_some_and(|at| at.elapsed() < time)
    }
}
