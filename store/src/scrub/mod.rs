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
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use self::orphans::Orphans;
use crate::wire::Mark;
use crate::{Key, Shelf, Store};

/// Between hearings. It is the first after a start or a change, and doubles up to the second.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(30)];
/// How often it forgets what it has heard, and goes through every entry of every node.
const THOROUGH_PERIOD: Duration = Duration::from_hours(1);
const TIDY_PERIOD: Duration = Duration::from_secs(10);

/// Runs for ever, and reads or fetches `speed` bytes a second at most. Start it anew when the
/// layout changes.
pub async fn scrub(me: NodeId, shelf: Arc<Shelf>, store: Store, speed: u64) {
    let (heard, twinned) = Default::default();
    let (busy_until, hearing) = (Instant::now().into(), watch::Sender::new(None));
    let scrub = Scrub { me, shelf, store, speed, busy_until, heard, hearing, twinned };
    tokio::join!(biased; scrub.keep_mending(), scrub.keep_up(), scrub.keep_verifying(), scrub.keep_tidy());
}

struct Scrub {
    me: NodeId,
    shelf: Arc<Shelf>,
    store: Store,
    speed: u64,
    busy_until: Mutex<Instant>,
    /// How far it has read each other node's journal.
    heard: Mutex<BTreeMap<NodeId, Mark>>,
    hearing: watch::Sender<Option<Hearing>>,
    /// Keys of which another node seems to have the same shard as this one.
    twinned: Mutex<BTreeSet<Key>>,
}

/// The last time that it asked all other nodes.
#[derive(Clone)]
struct Hearing {
    began: Instant,
    /// When it last began from nothing.
    thorough_at: Instant,
    unheard: BTreeSet<NodeId>,
}

impl Scrub {
    async fn keep_up(&self) {
        let (mut pause, mut thorough) = (PAUSES[0], None);
        loop {
            if let Err(error) = self.hear_all(&mut thorough).await {
                warn!("the store cannot keep up with the other nodes: {error}");
            }
            let has_news = timeout(pause, self.shelf.news.notified()).await.is_ok();
            pause = if has_news { PAUSES[0] } else { PAUSES[1].min(pause * 2) };
        }
    }

    /// `thorough` is when it last began from nothing, and the disk's losses then.
    async fn hear_all(&self, thorough: &mut Option<(Instant, u64)>) -> io::Result<()> {
        let (began, layout, losses) =
            (Instant::now(), self.store.layout.digest, self.shelf.disk.losses());
        thorough.take_if(|(at, then)| began >= *at + THOROUGH_PERIOD || *then != losses);
        if thorough.is_none() {
            self.shelf.work(move |shelf| shelf.follow(layout)).await?;
            self.heard.lock().clear();
        }
        let (thorough_at, _) = *thorough.get_or_insert((began, losses));
        let unheard = self.catch_up().await;
        // More than `parity` nodes have each entry, of which this one may have lost its own.
        if unheard.len() < self.store.layout.coding().parity() && !self.shelf.is_caught_up() {
            self.shelf.work(move |shelf| shelf.note_caught_up(layout, losses)).await?;
        }
        self.hearing.send_replace(Some(Hearing { began, thorough_at, unheard }));
        Ok(())
    }

    /// Apart from the hearings, since one pass can take hours.
    async fn keep_mending(&self) {
        let (mut hearings, mut orphans) = (self.hearing.subscribe(), Orphans::default());
        let (mut in_order_at, mut has_complained) = (None, false);
        while hearings.changed().await.is_ok() {
            let Some(hearing) = hearings.borrow_and_update().clone() else { continue };
            let state = Some((self.shelf.mark(), hearing.thorough_at));
            if in_order_at == state && !self.shelf.has_damage() && self.twinned.lock().is_empty() {
                continue;
            }
            let pass = async {
                let stock = self.mend().await?;
                in_order_at = state.filter(|_| stock.is_in_order);
                let all_heard = hearing.unheard.is_empty().then_some(hearing.began);
                orphans
                    .clear_away(&self.shelf, &stock.named, all_heard)
                    .await
                    .map(|()| stock.complaint)
            };
            let complaint = pass.await.unwrap_or_else(|why| Some(why.to_string()));
            if let Some(why) = complaint.as_ref().filter(|_| !has_complained) {
                warn!("the store is not in order here: {why}");
            }
            has_complained = complaint.is_some();
        }
    }

    /// Such a node is not asked about each key in turn, which would take a time-out for each.
    fn is_silent(&self, node: &NodeId) -> bool {
        self.hearing.borrow().as_ref().is_some_and(|hearing| hearing.unheard.contains(node))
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
