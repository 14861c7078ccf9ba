//! Keeps one site's depot as the ledger says: gets what it lacks from peers, removes what is no
//! longer needed, and gives the cache what to serve.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, anyhow};
use floodway_overlay::{ContentHash, NodeId, Showing, SiteName, Time};
use floodway_proxies::{Proxy, Release};
use jiff::Timestamp;
use parking_lot::Mutex;
use rand::seq::SliceRandom;
use tokio::sync::{Notify, RwLock};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};
use tracing::{info, warn};

use super::Stewards;
use super::blob_store::Depot;
use super::receiver::{Intake, Trouble};
use super::served::{Served, Sources};
use crate::link::{Dialer, Purpose};
use crate::node::Pool;
use crate::publish::transfer;
use crate::publish::transfer::Opening;

/// Between attempts to catch up. It doubles from the first to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(100), Duration::from_secs(20)];
/// A node that has just started has met no peer yet, which is not worth a warning.
const WARN_FROM: Duration = Duration::from_secs(1);

const SECOND_CHANCE: Duration = Duration::from_mins(10);

pub(super) struct Steward {
    site: SiteName,
    pub(super) depot: Arc<Depot>,
    pool: Pool,
    dialer: Dialer,
    proxy: Arc<Proxy>,
    sources: Sources,
    showings: Mutex<Vec<Showing>>,
    /// Intakes share it, and tidying takes it alone.
    hold: Arc<RwLock<()>>,
    /// The ledger has changed, or a file is damaged.
    pub(super) news: Arc<Notify>,
    untidy: Arc<Notify>,
    /// Until then, what came of a broken transfer is kept for the next attempt.
    second_chance: Mutex<Option<Instant>>,
}

impl Steward {
    /// Until it has caught up, it serves the latest release that it has.
    pub(super) fn start(site: SiteName, depot: Depot, all: &Stewards) -> Arc<Self> {
        let (pool, dialer, proxy) = (all.pool.clone(), all.dialer.clone(), all.proxy.clone());
        let (showings, hold, untidy, second_chance) = Default::default();
        let (found, depot, news) = (depot.releases(), Arc::new(depot), Arc::<Notify>::default());
        let sources = Sources {
            site: site.clone(),
            depot: depot.clone(),
            news: news.clone(),
            pool: pool.clone(),
            way: all.way.clone(),
        };
        let steward = Self {
            site,
            depot,
            pool,
            dialer,
            proxy,
            sources,
            showings,
            hold,
            news,
            untidy,
            second_chance,
        };
        let latest = steward.needed().into_iter().find(|&it| steward.depot.manifest(it).is_some());
        if let Some(release) = latest {
            steward.showings.lock().push(Showing { from: Time::START, release, fallback: None });
            steward.give_to_cache();
            steward.tell_if_obtained();
        }
        let steward = Arc::new(steward);
        tokio::spawn(steward.clone().keep_up());
        tokio::spawn(steward.clone().keep_tidy(found));
        steward
    }

    pub(super) async fn intake(&self) -> Intake {
        Intake::new(self.depot.clone(), self.hold.clone().read_owned().await, self.untidy.clone())
    }

    /// Call this before the intake is dropped. A disk that is full needs the room at once.
    pub(super) fn note_outcome(&self, trouble: Option<&Trouble>) {
        let is_worth_keeping = matches!(trouble, Some(Trouble::Source(_)));
        *self.second_chance.lock() = is_worth_keeping.then(|| Instant::now() + SECOND_CHANCE);
    }

    pub(super) fn note_damage(&self, hash: ContentHash) {
        self.sources.note_damage(hash);
    }

    /// Asks `first`, and then the site's other live servers.
    pub(super) async fn obtain(
        &self,
        intake: &Intake,
        release: ContentHash,
        first: Option<&NodeId>,
    ) -> Result<(), Trouble> {
        if !self.depot.is_whole(release)
            && self.depot.manifest(release).is_some()
            && let Ok(sealing) = intake.receive(release, None).await
        {
            return sealing.await;
        }
        let mut sources = self.pool.other_servers(&self.site);
        sources.shuffle(&mut rand::rng());
        sources.sort_by_key(|node| Some(node) != first);
        let mut trouble = None;
        for node in sources {
            if self.depot.is_whole(release) {
                break;
            }
            match self.obtain_from(&node, intake, release).await {
                Err(Trouble::Source(why)) => {
                    _ = trouble.get_or_insert(why.context(format!("node {node}")))
                }
                outcome => return outcome,
            }
        }
        let trouble =
            trouble.unwrap_or_else(|| anyhow!("no other node that serves the site is up"));
        if self.depot.is_whole(release) { Ok(()) } else { Err(trouble.into()) }
    }

    async fn obtain_from(
        &self,
        node: &NodeId,
        intake: &Intake,
        release: ContentHash,
    ) -> Result<(), Trouble> {
        let receiving = async {
            let mut source =
                self.dialer.dial(node, Purpose::Files).await.context("cannot connect")?;
            transfer::say(&mut source, &Opening::Fetch { site: self.site.clone() }).await?;
            intake.receive(release, Some(&mut source)).await
        };
        tokio::select! {
            sealing = receiving => sealing?.await,
            () = self.pool.down(node) => Err(anyhow!("it has gone down").into()),
        }
    }

    pub(super) fn show(&self, showings: Vec<Showing>) {
        let mut held = self.showings.lock();
        // The pool knows nothing of what a node that is behind has been making do with.
        let is_due = |it: &&Showing| self.pool.instant(it.from) <= Instant::now();
        let is_early = !showings.iter().any(|showing| is_due(&showing));
        let meanwhile = held.iter().rfind(is_due).copied().filter(|_| is_early);
        let before =
            std::mem::replace(&mut *held, meanwhile.into_iter().chain(showings.clone()).collect());
        drop(held);
        self.give_to_cache();
        for Showing { from, release, .. } in showings.into_iter().filter(|it| !before.contains(it))
        {
            let at = Timestamp::now()
                + self.pool.instant(from).saturating_duration_since(Instant::now());
            let (site, release, at) = (&self.site, format!("{release:.12}"), format!("{at:.6}"));
            info!(event = "published", %site, release, at, "{site} has release {release} from {at}");
        }
    }

    fn give_to_cache(&self) {
        let on_disk = |release| {
            let (manifest, sources) = (self.depot.manifest(release)?, self.sources.clone());
            Some(Arc::new(Served { manifest, sources }) as Arc<dyn Release>)
        };
        let for_cache = |showing: &Showing| {
            let fallback = |(before, until)| Some((on_disk(before)?, self.pool.instant(until)));
            Some(floodway_proxies::Showing {
                from: self.pool.instant(showing.from),
                release: on_disk(showing.release)?,
                fallback: showing.fallback.and_then(fallback),
            })
        };
        let showings = self.showings.lock();
        self.proxy.show(&self.site, showings.iter().filter_map(for_cache).collect());
    }

    fn needed(&self) -> Vec<ContentHash> {
        self.pool.releases(&self.site).map_or(Vec::new(), |releases| releases.needed().collect())
    }

    fn tell_if_obtained(&self) {
        if let Some(release) = self.pool.lacking(&self.site).filter(|&it| self.depot.is_whole(it)) {
            self.pool.obtained(&self.site, release);
        }
    }

    async fn keep_up(self: Arc<Self>) {
        let (mut pause, mut has_warned) = (PAUSES[0], false);
        loop {
            let intake = self.intake().await;
            let Err((release, trouble)) = self.catch_up(&intake).await else {
                drop(intake);
                (pause, has_warned) = (PAUSES[0], false);
                self.news.notified().await;
                continue;
            };
            self.note_outcome(Some(&trouble));
            drop(intake);
            if pause >= WARN_FROM && !std::mem::replace(&mut has_warned, true) {
                warn!("{}: this node lacks release {release:.12}, and {trouble}", self.site);
            }
            let has_news = timeout(pause, self.news.notified()).await.is_ok();
            pause = if has_news { PAUSES[0] } else { PAUSES[1].min(pause * 2) };
        }
    }

    async fn catch_up(&self, intake: &Intake) -> Result<(), (ContentHash, Trouble)> {
        for release in self.needed() {
            self.obtain(intake, release, None).await.map_err(|trouble| (release, trouble))?;
            self.tell_if_obtained();
            self.give_to_cache();
        }
        Ok(())
    }

    /// With no record to say otherwise, the releases that were `found` at the start may be needed.
    async fn keep_tidy(self: Arc<Self>, found: Vec<ContentHash>) {
        loop {
            let _ = timeout(SECOND_CHANCE, self.untidy.notified()).await;
            let Ok(alone) = self.hold.clone().try_write_owned() else { continue };
            let needed = Some(self.needed()).filter(|needed| !needed.is_empty());
            let mut wanted = HashSet::from_iter(needed.unwrap_or_else(|| found.clone()));
            wanted.extend(self.showings.lock().iter().map(|showing| showing.release));
            let and_loose = self.second_chance.lock().is_some_and(|until| Instant::now() < until);
            let depot = self.depot.clone();
            let tidied =
                spawn_blocking(move || (depot.keep_only(&wanted, and_loose), alone).0).await;
            if let Ok(Err(error)) = tidied {
                warn!("cannot remove old releases from {}: {error}", self.depot.folder().display());
            }
        }
    }
}
