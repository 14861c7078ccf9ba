//! Crawls a site every so often, for as long as that is this node's job.

use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::purge::MEETING_TIME;
use floodway_overlay::time::Time;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::crawl::{Crawl, Memory, UPDATE_PAUSE};
use super::site::{CrawlerState, Mirror};
use super::{Mirrors, crawler_of};
use crate::config::MirrorSettings;
use crate::node::pool::Snapshot;
use crate::text::counted;

/// How soon a crawl that has failed is begun again.
const RETRY: Duration = Duration::from_secs(30);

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
    let (site, mut memory, mut last) = (&mirror.site, Memory::default(), None);
    let note = |is_crawling, problem: Option<Option<String>>| {
        if let Some(CrawlerState { progress, .. }) = &mut *mirror.crawler.lock() {
            progress.is_crawling = is_crawling;
            progress.problem = problem.unwrap_or(progress.problem.take());
        }
    };
    loop {
        let (began, purged) = (Instant::now(), mirror.cache.last_soft_purge(site));
        let mut crawl = Crawl::new(mirrors, mirror, settings, &mut memory);
        note(true, None);
        let problem = crawl.run().await.err();
        match &problem {
            _ if last.replace(problem.is_some()) == Some(problem.is_some()) => {}
            None => {
                info!("{site}: the mirror has {}", counted(mirror.manifest.lock().size().0, "URL"))
            }
            Some(problem) => warn!("{site}: cannot renew the mirror, since {problem}"),
        }
        note(false, Some(problem.clone()));
        if problem.is_some() {
            sleep(RETRY.min(settings.every)).await;
            continue;
        }
        // A stream of purges must not keep the origin busy with one crawl after another.
        let rested = Instant::now() + began.elapsed();
        let is_purged = || mirror.cache.last_soft_purge(site) != purged && rested <= Instant::now();
        loop {
            sleep(UPDATE_PAUSE.min(settings.every)).await;
            if began.elapsed() >= settings.every || is_purged() || crawl.update().await.is_err() {
                break;
            }
        }
    }
}
