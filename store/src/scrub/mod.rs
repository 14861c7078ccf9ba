//! The background repair of one node. Each node repairs only itself, so no leader is needed.
//!
//! - `catch_up` fetches the entries that this node has missed.
//! - `repair` finds the shards that it lacks, and removes those that belong elsewhere.
//! - `assign` chooses which shard to make, and `rebuild` makes it.
//! - `orphans` removes the shards of puts that were never committed.
//! - `verify` reads all shards, to find damage.

mod assign;
mod catch_up;
mod orphans;
mod rebuild;
mod repair;
mod verify;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::time::Duration;

use floodway_overlay::names::NodeId;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::warn;

use self::orphans::Orphans;
use crate::client::Store;
use crate::key::Key;
use crate::local::LocalStore;
use crate::protocol::JournalCursor;

/// The pause between sync rounds is shortest after a start or a wake-up, and doubles from there.
const MIN_SYNC_PAUSE: Duration = Duration::from_millis(500);
const MAX_SYNC_PAUSE: Duration = Duration::from_secs(30);
/// How often the scrub drops its cursors, and goes through every entry of every node.
const FULL_SYNC_PERIOD: Duration = Duration::from_hours(1);
const EXPIRY_PERIOD: Duration = Duration::from_secs(10);

/// Runs for ever, and reads or fetches `speed` bytes a second at most. Start it anew when the
/// layout changes.
pub async fn run(me: NodeId, local: Arc<LocalStore>, store: Store, speed: u64) {
    let (cursors, duplicates) = Default::default();
    let (busy_until, last_sync) = (Instant::now().into(), watch::Sender::new(None));
    let scrub = Scrub { me, local, store, speed, busy_until, cursors, last_sync, duplicates };
    tokio::join!(biased; scrub.repair_loop(), scrub.sync_loop(), scrub.verify_loop(), scrub.expiry_loop());
}

struct Scrub {
    me: NodeId,
    local: Arc<LocalStore>,
    store: Store,
    speed: u64,
    busy_until: Mutex<Instant>,
    /// How far this node has read each other node's journal.
    cursors: Mutex<BTreeMap<NodeId, JournalCursor>>,
    last_sync: watch::Sender<Option<SyncRound>>,
    /// Keys for which another node seems to have the same shard as this node.
    duplicates: Mutex<BTreeSet<Key>>,
}

/// One round of asking all other nodes for their changes.
#[derive(Clone)]
struct SyncRound {
    began: Instant,
    /// When the last full sync began.
    full_sync_at: Instant,
    unreachable: BTreeSet<NodeId>,
}

impl Scrub {
    async fn sync_loop(&self) {
        let (mut pause, mut full_sync) = (MIN_SYNC_PAUSE, None);
        loop {
            if let Err(error) = self.sync_round(&mut full_sync).await {
                warn!("the store cannot keep up with the other nodes: {error}");
            }
            let was_woken = timeout(pause, self.local.scrub_wakeup.notified()).await.is_ok();
            pause = if was_woken { MIN_SYNC_PAUSE } else { MAX_SYNC_PAUSE.min(pause * 2) };
        }
    }

    /// `full_sync` has the start of the last full sync, and the count of index resets at that time.
    async fn sync_round(&self, full_sync: &mut Option<(Instant, u64)>) -> io::Result<()> {
        let (began, layout, index_resets) =
            (Instant::now(), self.store.layout.digest, self.local.disk.index_resets());
        full_sync.take_if(|(at, then)| began >= *at + FULL_SYNC_PERIOD || *then != index_resets);
        if full_sync.is_none() {
            self.local.run_blocking(move |local| local.set_layout(layout)).await?;
            self.cursors.lock().clear();
        }
        let (full_sync_at, _) = *full_sync.get_or_insert((began, index_resets));
        let unreachable = self.catch_up().await;
        // More than `parity` nodes got each entry, but this node may be one of them and have lost
        // it.
        if unreachable.len() < self.store.layout.coding().parity() && !self.local.is_caught_up() {
            self.local
                .run_blocking(move |local| local.mark_caught_up(layout, index_resets))
                .await?;
        }
        self.last_sync.send_replace(Some(SyncRound { began, full_sync_at, unreachable }));
        Ok(())
    }

    /// Runs apart from the sync rounds, since one repair pass can take hours.
    async fn repair_loop(&self) {
        let (mut sync_rounds, mut orphans) = (self.last_sync.subscribe(), Orphans::default());
        let (mut complete_at, mut has_warned) = (None, false);
        while sync_rounds.changed().await.is_ok() {
            let Some(last_sync) = sync_rounds.borrow_and_update().clone() else { continue };
            let state = Some((self.local.cursor(), last_sync.full_sync_at));
            let has_work = self.local.take_listed_gap()
                || self.local.has_damage()
                || !self.duplicates.lock().is_empty();
            if complete_at == state && !has_work {
                continue;
            }
            let pass = async {
                let summary = self.repair().await?;
                complete_at = state.filter(|_| summary.is_complete);
                let all_synced_at = last_sync.unreachable.is_empty().then_some(last_sync.began);
                orphans
                    .collect_garbage(&self.local, &summary.referenced, all_synced_at)
                    .await
                    .map(|()| summary.first_error)
            };
            let first_error = pass.await.unwrap_or_else(|error| Some(error.to_string()));
            if let Some(error) = first_error.as_ref().filter(|_| !has_warned) {
                warn!("the store is not in order here: {error}");
            }
            has_warned = first_error.is_some();
            self.local.note_repair_fault(first_error);
        }
    }

    /// A repair pass skips unreachable nodes, which would otherwise cost a time-out for each key.
    fn is_unreachable(&self, node: &NodeId) -> bool {
        self.last_sync
            .borrow()
            .as_ref()
            .is_some_and(|last_sync| last_sync.unreachable.contains(node))
    }

    async fn expiry_loop(&self) {
        loop {
            sleep(EXPIRY_PERIOD).await;
            if let Err(error) = self.local.run_blocking(LocalStore::remove_expired).await {
                warn!("cannot remove an old shard of the store: {error}");
            }
        }
    }

    /// Waits until the speed limit allows this many more bytes.
    async fn throttle(&self, bytes: usize) {
        let start = {
            let mut busy_until = self.busy_until.lock();
            let start = Instant::now().max(*busy_until);
            *busy_until = start + Duration::from_secs_f64(bytes as f64 / self.speed as f64);
            start
        };
        sleep_until(start).await;
    }
}
