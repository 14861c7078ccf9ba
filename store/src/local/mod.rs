//! One node's part of the store. It answers requests, and decides nothing about other nodes.
//!
//! It holds `entries` and `shards`, a `journal` of recent changes, its `health` and its `metrics`.

mod entries;
mod health;
mod journal;
mod metrics;
mod shards;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use floodway_overlay::content::ContentHash;
use parking_lot::Mutex;
use prometheus::Registry;
use serde::Serialize;
use tokio::sync::Notify;
use tokio::task::spawn_blocking;
use tokio::time::Instant;

pub use self::health::{DiskFault, Health};
use self::journal::Journal;
use self::metrics::Metrics;
use self::shards::StagedShard;
use crate::block::{BLOCK_SIZE, Block};
use crate::disk::{Disk, FolderDisk, MemoryDisk, Table};
use crate::layout::Layout;
use crate::protocol::{LookupReply, Reply, Request};
use crate::write_id::WriteId;

/// The metadata key for the digest of the layout that this node has caught up with.
const CAUGHT_UP: &str = "caught up";

/// Enough room for a reply that carries a block.
const MAX_READ_REPLY: usize = Block::stored_length(BLOCK_SIZE) + 16;

pub struct LocalStore {
    pub(crate) disk: Box<dyn Disk>,
    state: Mutex<State>,
    /// Held from reading an entry until its replacement is stored.
    write_lock: Mutex<()>,
    pub(crate) scrub_wakeup: Notify,
    pub(crate) metrics: Metrics,
}

struct State {
    layout: ContentHash,
    /// `Some` once the node has caught up, with the count of index resets at that time. After
    /// another reset it must catch up again.
    caught_up: Option<u64>,
    journal: Journal,
    staged: BTreeMap<WriteId, StagedShard>,
    /// Shards that were replaced or moved, each with its last use. They stay while they have
    /// readers.
    retired: BTreeMap<WriteId, Instant>,
    damaged: BTreeSet<WriteId>,
    /// Whether a value was listed without a shard, since the scrub last asked.
    has_listed_a_gap: bool,
    /// Whether a write has failed, since the last check of the disk.
    has_write_failed: bool,
    health: Health,
}

impl LocalStore {
    /// `folder` must exist. `random` must be new at each start.
    pub fn open(folder: &Path, layout: &Layout, random: u64) -> io::Result<Arc<Self>> {
        Self::on(Box::new(FolderDisk::open(folder)?), layout, random)
    }

    /// For simulations.
    pub fn in_memory(layout: &Layout) -> Arc<Self> {
        Self::on(Box::<MemoryDisk>::default(), layout, 0).expect("memory does not fail")
    }

    pub(crate) fn on(disk: Box<dyn Disk>, layout: &Layout, run: u64) -> io::Result<Arc<Self>> {
        let recorded = disk.record(Table::Metadata, CAUGHT_UP)?;
        let state = Mutex::new(State {
            layout: layout.digest,
            caught_up: recorded
                .filter(|recorded| recorded == layout.digest.as_bytes())
                .map(|_| disk.index_resets()),
            journal: Journal::new(run),
            staged: BTreeMap::new(),
            retired: BTreeMap::new(),
            damaged: BTreeSet::new(),
            has_listed_a_gap: false,
            has_write_failed: false,
            health: Health::default(),
        });
        let (write_lock, scrub_wakeup) = Default::default();
        Ok(Arc::new(Self { disk, state, write_lock, scrub_wakeup, metrics: Metrics::new() }))
    }

    pub fn register(&self, registry: &Registry) -> prometheus::Result<()> {
        self.metrics.register(registry)
    }

    /// Makes the scrub ask the other nodes now, for example when one of them is back.
    pub fn wake_scrub(&self) {
        self.scrub_wakeup.notify_one();
    }

    /// Returns the reply to a request that came by [`Transport`](crate::protocol::Transport).
    pub async fn handle(self: &Arc<Self>, request: Bytes) -> Bytes {
        // If one thread allocates buffers and others free them, the allocator keeps hundreds of
        // them. So the large buffers that go to the many blocking threads are allocated and freed
        // here.
        let (request_bytes, mut reply) = (request.clone(), Vec::with_capacity(MAX_READ_REPLY));
        let replied = self.run_blocking(move |local| {
            let unknown = |_| io::Error::other("it does not know this request; upgrade it");
            let (layout, request) = postcard::from_bytes(&request_bytes).map_err(unknown)?;
            reply.extend(encode(&local.check_layout(layout).is_ok()));
            reply.extend(
                local.execute(layout, request).unwrap_or_else(|error| encode_error(&error)),
            );
            Ok(reply)
        });
        replied.await.unwrap_or_else(|error| [encode(&true), encode_error(&error)].concat()).into()
    }

    fn execute(&self, layout: ContentHash, request: Request) -> io::Result<Vec<u8>> {
        match request {
            Request::Lookup { key } => {
                // Check before and after the lookup, since the node may catch up or lose its index
                // meanwhile.
                let (was_caught_up, stored) = (self.is_caught_up(), self.lookup(&key)?);
                let is_caught_up =
                    was_caught_up && self.is_caught_up() && self.check_layout(layout).is_ok();
                encode_ok(LookupReply { stored, is_caught_up })
            }
            Request::Read { id, stripe } => encode_ok(self.read(id, stripe)?),
            Request::Renew { id } => encode_ok(self.renew(id)),
            Request::List { from } => encode_ok(self.list(&from)?),
            Request::Changes { since } => {
                encode_ok(self.check_layout(layout).and_then(|()| self.changes(since))?)
            }
            Request::Begin { id } => {
                encode_ok(self.check_layout(layout).and_then(|()| self.begin(id))?)
            }
            Request::Write { id, stripe, block } => encode_ok(self.write(id, stripe, &block)?),
            Request::Seal { id, length } => encode_ok(self.seal(id, length)?),
            Request::Discard { id } => encode_ok(self.discard(id)?),
            Request::Commit { entry } => encode_ok(self.commit(entry, layout)?),
        }
    }

    /// A write under another layout could go to nodes that readers with this layout never ask.
    fn check_layout(&self, layout: ContentHash) -> io::Result<()> {
        let differs = "its pool file has other store nodes or settings; give every machine the \
                       same file, and reload";
        (self.state.lock().layout == layout).then_some(()).ok_or_else(|| io::Error::other(differs))
    }

    pub(crate) fn set_layout(&self, layout: ContentHash) -> io::Result<()> {
        let _guard = self.write_lock.lock();
        let mut state = self.state.lock();
        let has_changed = std::mem::replace(&mut state.layout, layout) != layout;
        state.caught_up.take_if(|_| has_changed);
        drop(state);
        let is_caught_up = self.is_caught_up();
        // Remove the stored digest. The pool file could change back to that layout, after writes
        // that went to other nodes.
        if is_caught_up { Ok(()) } else { self.disk.change(Table::Metadata, &[(CAUGHT_UP, None)]) }
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.state.lock().caught_up == Some(self.disk.index_resets())
    }

    /// `index_resets` is the disk's count from before the other nodes were asked.
    pub(crate) fn mark_caught_up(&self, layout: ContentHash, index_resets: u64) -> io::Result<()> {
        let _guard = self.write_lock.lock();
        if self.check_layout(layout).is_ok() && index_resets == self.disk.index_resets() {
            self.disk.change(Table::Metadata, &[(CAUGHT_UP, Some(layout.as_bytes().into()))])?;
            self.state.lock().caught_up = Some(index_resets);
        }
        Ok(())
    }

    /// Runs `work` on a blocking thread, if the disk needs that.
    pub(crate) async fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Self) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let local = self.clone();
        if self.disk.is_blocking() {
            spawn_blocking(move || work(&local)).await?
        } else {
            work(self)
        }
    }
}

fn encode_ok(answer: impl Serialize) -> io::Result<Vec<u8>> {
    Ok(encode(&Reply::Ok(answer)))
}

fn encode_error(error: &io::Error) -> Vec<u8> {
    encode(&Reply::<()>::Err(error.to_string()))
}

fn encode(reply: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(reply).expect("a reply is plain data")
}
