//! One site's mirror on this node: its manifest, kept in step with the cache and with its file.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use floodway_http::policy::url::Url;
use floodway_overlay::names::{ObjectId, SiteName};
use floodway_proxies::mirror::{Condition, MirrorCache, Pinned};
use parking_lot::Mutex;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::file::{self, Contents};
use super::manifest::{Entry, Listed, Manifest};
use crate::process::wall_time;
use crate::status::mirror::{MirrorStats, Progress};

const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
/// A large manifest is written less often, by this much for each of its pages.
const SAVE_PAUSE_PER_PAGE: Duration = Duration::from_millis(1);
/// Each page is read back this often, to find damage while other nodes can still repair it.
const SCRUB_PERIOD: Duration = Duration::from_hours(24);
/// For how long a visitor's copy of a purged page is looked for.
const PURGED_RETENTION: Duration = Duration::from_mins(10);

pub(super) struct Mirror {
    pub site: SiteName,
    pub cache: Arc<MirrorCache>,
    pub manifest: Mutex<Manifest>,
    /// `Some` while this node is the one that crawls.
    pub crawler: Mutex<Option<CrawlerState>>,
    /// The pages that have been purged here and have not come back yet, and since when.
    purged: Mutex<HashMap<ObjectId, (Listed, Instant)>>,
    /// When a page from another node last found no room.
    lacked_room: Mutex<Option<Instant>>,
    path: PathBuf,
    /// The revision that is in the file.
    saved: tokio::sync::Mutex<u64>,
}

#[derive(Default)]
pub(super) struct CrawlerState {
    pub progress: Progress,
    /// The pages that have been purged or have changed since they were read.
    pub changed: HashMap<ObjectId, Changed>,
}

pub(super) struct Changed {
    pub page: Listed,
    /// Whether its pinned copy is gone or outdated. Otherwise a visitor has only had a newer one.
    pub is_urgent: bool,
}

/// A page that is being put in the mirror. If it is not listed by the end, it may be evicted again.
pub(super) struct PinGuard<'a>(pub &'a Mirror, pub ObjectId);

impl Drop for PinGuard<'_> {
    fn drop(&mut self) {
        let (Self(mirror, object), manifest) = (&*self, self.0.manifest.lock());
        match manifest.page(*object) {
            Some(_) => mirror.cache.keep_pinned(*object),
            None => mirror.cache.unpin(*object),
        }
    }
}

impl Mirror {
    /// It blocks.
    pub(super) fn open(site: SiteName, cache: Arc<MirrorCache>, path: PathBuf) -> Self {
        let manifest = file::load(&path);
        manifest.pages().for_each(|(object, _)| cache.keep_pinned(object));
        let (crawler, purged, lacked_room, saved) = Default::default();
        Self { site, cache, manifest: manifest.into(), crawler, purged, lacked_room, path, saved }
    }

    pub(super) fn unpin_all(&self) {
        self.manifest.lock().pages().for_each(|(object, _)| self.cache.unpin(object));
    }

    /// Takes a page out of the mirror on every node.
    pub(super) fn remove(&self, object: ObjectId) {
        self.manifest.lock().write(object, None);
        self.purged.lock().remove(&object);
        self.cache.discard(object);
    }

    /// Takes another node's word that a page has left. That node may have seen only one visitor's
    /// variant turn private, so a crawler reads it again.
    pub(super) fn merge_removal(&self, object: ObjectId, entry: Entry) {
        let mut manifest = self.manifest.lock();
        let (held, is_news) = (manifest.page(object).cloned(), manifest.merge(object, entry));
        drop(manifest);
        if is_news {
            self.purged.lock().remove(&object);
        }
        if let Some(page) = held.filter(|_| is_news) {
            self.cache.discard(object);
            self.note_change(object, Changed { page, is_urgent: true });
        }
    }

    pub(super) fn stats(&self) -> MirrorStats {
        let progress = self.crawler.lock().as_ref().map(|crawler| crawler.progress.clone());
        let manifest = self.manifest.lock();
        let ((pages, bytes), crawl) = (manifest.size(), manifest.crawl().cloned());
        let age = crawl.as_ref().map(|crawl| wall_time().as_secs().saturating_sub(crawl.ended));
        let lacks_room =
            self.lacked_room.lock().is_some_and(|at| at.elapsed() < Duration::from_mins(1));
        MirrorStats { pages, bytes, crawl, age, progress, lacks_room }
    }

    pub(super) fn note_lack_of_room(&self) {
        *self.lacked_room.lock() = Some(Instant::now());
    }

    /// Follows what happens to the mirrored copies: purges, damage, and the fills of visitors.
    pub(super) async fn keep_up(self: Arc<Self>) {
        let (mut next_save, mut unscrubbed, mut credit) = (Instant::now(), Vec::new(), 0.0);
        loop {
            let is_doubted = self.manifest.lock().crawl().is_some_and(|crawl| crawl.doubted > 0);
            self.cache.doubt_origin(&self.site, is_doubted);
            sleep(UPKEEP_PERIOD).await;
            let mut objects = {
                let manifest = self.manifest.lock();
                if unscrubbed.is_empty() {
                    unscrubbed.extend(manifest.pages().map(|(object, _)| object));
                }
                credit += manifest.size().0 as f64 * UPKEEP_PERIOD.div_duration_f64(SCRUB_PERIOD);
                self.cache.take_changed(|object| manifest.page(object).is_some())
            };
            for object in unscrubbed.split_off(unscrubbed.len().saturating_sub(credit as usize)) {
                self.cache.scrub(object).await;
                objects.push(object);
            }
            credit = credit.fract();
            if next_save <= Instant::now() {
                let listed = Vec::from_iter(self.manifest.lock().pages().map(|(object, _)| object));
                next_save = Instant::now() + SAVE_PAUSE_PER_PAGE * listed.len() as u32;
                objects.extend(listed.into_iter().filter(|&object| !self.cache.is_stored(object)));
                self.save().await;
            }
            for object in objects {
                self.check(object).await;
            }
            if !is_doubted {
                self.take_back_purged().await;
            }
        }
    }

    /// Under a crowd the origin has no idle time for the crawler, but visitors soon fetch a purged
    /// page again. Their copy is listed, until the crawler comes to it.
    async fn take_back_purged(&self) {
        let purged = {
            let (manifest, mut purged) = (self.manifest.lock(), self.purged.lock());
            purged.retain(|&object, (_, at)| {
                manifest.page(object).is_none() && at.elapsed() < PURGED_RETENTION
            });
            purged.clone()
        };
        for (object, (page, _)) in purged {
            // Only the crawler knows how much room is left, so the page may not grow by much.
            let pinned = self.cache.pin_cached(object, &page.url, 2 * page.bytes).await;
            let Some(Pinned { digest, bytes }) = pinned else { continue };
            let _guard = PinGuard(self, object);
            let mut manifest = self.manifest.lock();
            if self.purged.lock().remove(&object).is_some() {
                manifest.write(object, Some(Listed { digest, bytes, status: 200, ..page }));
            }
        }
    }

    async fn check(&self, object: ObjectId) {
        let Some(page) = self.manifest.lock().page(object).cloned() else { return };
        let condition = match Url::parse(&page.url) {
            Some(url) => self.cache.check(&url).await,
            None => Condition::Missing,
        };
        if condition == Condition::Intact(page.digest)
            || self.manifest.lock().page(object) != Some(&page)
        {
            return;
        }
        match condition {
            Condition::Private => self.remove(object),
            Condition::Missing => {
                self.manifest.lock().forget(object);
                self.cache.unpin(object);
                self.purged.lock().insert(object, (page.clone(), Instant::now()));
            }
            Condition::Intact(_) | Condition::Superseded | Condition::Outdated => {}
        }
        let is_urgent = !matches!(condition, Condition::Intact(_) | Condition::Superseded);
        self.note_change(object, Changed { page, is_urgent });
    }

    fn note_change(&self, object: ObjectId, mut change: Changed) {
        if let Some(crawler) = &mut *self.crawler.lock() {
            change.is_urgent |= crawler.changed.get(&object).is_some_and(|it| it.is_urgent);
            crawler.changed.insert(object, change);
        }
    }

    /// A disk that fails is reported by the cache, which writes far more.
    pub(super) async fn save(&self) {
        let mut saved = self.saved.lock().await;
        let (revision, contents) = match &mut *self.manifest.lock() {
            manifest if manifest.revision == *saved => return,
            manifest => {
                manifest.trim();
                (manifest.revision, Contents::of(manifest))
            }
        };
        let path = self.path.clone();
        match spawn_blocking(move || contents.save(&path)).await.unwrap_or_else(|it| Err(it.into()))
        {
            Ok(()) => *saved = revision,
            Err(error) => debug!(%error, "the mirror's manifest was not written"),
        }
    }
}
