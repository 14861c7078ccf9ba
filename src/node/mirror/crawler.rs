//! Crawls a site every so often, for as long as that is this node's job.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::purge::MEETING_TIME;
use floodway_overlay::time::Time;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::crawl::{Carryover, Crawl, UPDATE_PAUSE};
use super::site::{CrawlerState, Mirror};
use super::{Mirrors, crawler_of};
use crate::config::MirrorSettings;
use crate::node::pool::Snapshot;
use crate::status::mirror::Progress;
use crate::text::counted;

/// How soon a crawl that was interrupted goes on.
const RETRY: Duration = Duration::from_secs(10);

pub(super) async fn run(mirrors: Arc<Mirrors>, mirror: Arc<Mirror>, settings: MirrorSettings) {
    let pool = &mirrors.pool;
    let is_crawler =
        |snapshot: &Snapshot| crawler_of(&mirror.site, snapshot).as_ref() == Some(pool.me());
    // Until it has met the others, each node would take the job for its own.
    if pool.config().sites.get(&mirror.site).and_then(|site| site.shield()) != Some(pool.me()) {
        sleep_until(pool.instant(Time::START + MEETING_TIME)).await;
    }
    loop {
        *mirror.crawler.lock() = None;
        pool.until(is_crawler).await;
        *mirror.crawler.lock() = Some(CrawlerState::default());
        tokio::select! {
            () = crawl_for_ever(&mirrors, &mirror, &settings) => {}
            () = pool.until(|snapshot| !is_crawler(snapshot)) => {}
        }
    }
}

async fn crawl_for_ever(mirrors: &Mirrors, mirror: &Mirror, settings: &MirrorSettings) {
    let (site, mut carryover, mut is_news) = (&mirror.site, Carryover::default(), true);
    let note = |progress| mirror.crawler.lock().get_or_insert_default().progress = progress;
    let mut backoff = None::<Duration>;
    loop {
        let (began, purged) = (Instant::now(), mirror.cache.last_soft_purge(site));
        let (mut crawl, mut is_logged) =
            (Crawl::new(mirrors, mirror, settings, &mut carryover), false);
        note(Progress::Crawling);
        while let Err(problem) = crawl.run().await {
            if !std::mem::replace(&mut is_logged, true) {
                warn!("{site}: cannot renew the mirror, since {problem}");
            }
            note(Progress::Interrupted(problem));
            sleep(RETRY.min(settings.every)).await;
        }
        if std::mem::take(&mut is_news) || is_logged {
            info!("{site}: the mirror has {}", counted(mirror.manifest.lock().size().0, "URL"));
        }
        note(Progress::Resting);

        // What the origin failed for is soon tried again, and ever more rarely if it stays so.
        backoff = (!crawl.missed.is_empty()).then(|| match backoff {
            Some(last) if !is_logged => settings.every.min(4 * last),
            _ => UPDATE_PAUSE,
        });
        let retry = backoff.map(|pause| Instant::now() + pause);
        // A stream of purges must not keep the origin busy with one crawl after another.
        let rested = Instant::now() + began.elapsed();
        let is_due = || {
            let (now, is_purged) = (Instant::now(), mirror.cache.last_soft_purge(site) != purged);
            rested <= now && (is_purged || retry.is_some_and(|at| at <= now))
        };
        loop {
            sleep(UPDATE_PAUSE.min(settings.every)).await;
            if began.elapsed() >= settings.every || is_due() || !crawl.update().await {
                break;
            }
        }
    }
}
