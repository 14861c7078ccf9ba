//! Keeps one node's shelf as it should be. Each node mends only itself, so none has to lead.
//!
//! It learns from the others what it has missed ([`catch_up`]), makes the shards that it lacks and
//! gives up those that belong elsewhere ([`mend`]), and reads the rest for rot ([`verify`]).

mod assign;
mod catch_up;
mod mend;
mod orphans;
mod rebuild;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::NodeId;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use self::orphans::Orphans;
use crate::wire::Mark;
use crate::{Key, Shelf, Store};

/// Between rounds. It is the first after a start or a change, and doubles up to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];
/// How often it forgets what it has heard, and goes through every entry of every node.
const THOROUGH_PERIOD: Duration = Duration::from_hours(1);
const TIDY_PERIOD: Duration = Duration::from_secs(10);

/// Runs for ever, and reads or fetches `speed` bytes a second at most. Start it anew when the
/// layout changes.
pub async fn scrub(me: NodeId, shelf: Arc<Shelf>, store: Store, speed: u64) {
    let (heard, twinned) = Default::default();
    let scrub =
        Scrub { me, shelf, store, speed, busy_until: Instant::now().into(), heard, twinned };
    tokio::join!(biased; scrub.keep_up(), scrub.keep_verifying(), scrub.keep_tidy());
}

struct Scrub {
    me: NodeId,
    shelf: Arc<Shelf>,
    store: Store,
    speed: u64,
    busy_until: Mutex<Instant>,
    /// How far it has read each other node's journal.
    heard: Mutex<BTreeMap<NodeId, Mark>>,
    /// Keys of which another node seems to have the same shard as this one.
    twinned: Mutex<BTreeSet<Key>>,
}

/// What one round leaves for the next.
struct Progress {
    thorough_at: Instant,
    /// Where the journal ended when the shelf was last found to be in order.
    in_order_at: Option<Mark>,
    orphans: Orphans,
    /// So that the log gets a complaint once, and not at every round.
    complaint: Option<String>,
}

impl Scrub {
    async fn keep_up(&self) {
        let (in_order_at, orphans, complaint) = Default::default();
        let mut progress =
            Progress { thorough_at: Instant::now(), in_order_at, orphans, complaint };
        let mut pause = PAUSES[0];
        loop {
            let complaint =
                self.round(&mut progress).await.unwrap_or_else(|why| Some(why.to_string()));
            if let Some(why) = complaint.as_ref().filter(|_| progress.complaint.is_none()) {
                warn!("the store is not in order here: {why}");
            }
            progress.complaint = complaint;
            let has_news = timeout(pause, self.shelf.news.notified()).await.is_ok();
            pause = if has_news { PAUSES[0] } else { PAUSES[1].min(pause * 2) };
        }
    }

    /// Says what it could not mend.
    async fn round(&self, progress: &mut Progress) -> io::Result<Option<String>> {
        let (began, layout) = (Instant::now(), self.store.layout.digest);
        if began >= progress.thorough_at {
            self.shelf.work(move |shelf| shelf.follow(layout)).await?;
            self.heard.lock().clear();
            (progress.thorough_at, progress.in_order_at) = (began + THOROUGH_PERIOD, None);
        }
        let unheard = self.catch_up().await;
        // More than `parity` nodes have each entry, of which this one may have lost its own.
        if unheard < self.store.layout.coding().parity() && !self.shelf.is_caught_up() {
            self.shelf.work(move |shelf| shelf.note_caught_up(layout)).await?;
        }
        let mark = self.shelf.mark();
        if progress.in_order_at == Some(mark)
            && !self.shelf.has_damage()
            && self.twinned.lock().is_empty()
        {
            return Ok(None);
        }
        let stock = self.mend().await?;
        progress.in_order_at = stock.is_in_order.then_some(mark);
        progress
            .orphans
            .clear_away(&self.shelf, &stock.named, (unheard == 0).then_some(began))
            .await?;
        Ok(stock.complaint)
    }

    async fn keep_tidy(&self) {
        loop {
            sleep(TIDY_PERIOD).await;
            if let Err(error) = self.shelf.work(Shelf::tidy).await {
                warn!("cannot remove an old shard of the store: {error}");
            }
        }
    }

    /// Waits until it may go through so many more bytes.
    async fn pace(&self, bytes: usize) {
        let start = {
            let mut busy_until = self.busy_until.lock();
            let start = Instant::now().max(*busy_until);
            *busy_until = start + Duration::from_secs_f64(bytes as f64 / self.speed as f64);
            start
        };
        sleep_until(start).await;
    }
}
