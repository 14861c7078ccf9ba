//! Store nodes with their scrubs, their disks, and the network between them.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::content::ContentHash;
use floodway_overlay::names::NodeId;
use futures_util::TryStreamExt;
use futures_util::future::{BoxFuture, pending};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::{key, node};
use crate::client::{Store, ValueInfo, WriteOutcome};
use crate::disk::MemoryDisk;
use crate::entry::Version;
use crate::error::Error;
use crate::layout::Layout;
use crate::local::LocalStore;
use crate::protocol::{Request, Transport};
use crate::scrub;

pub(super) const SCRUB_SPEED: u64 = 1 << 20;

#[derive(Clone)]
pub(super) struct Cluster(pub Arc<Mutex<State>>);

pub(super) struct State {
    pub rng: ChaCha8Rng,
    pub layout: Arc<Layout>,
    pub disks: BTreeMap<NodeId, MemoryDisk>,
    pub running: BTreeMap<NodeId, (Arc<LocalStore>, JoinSet<()>)>,
    /// Running, but nothing gets to them or from them.
    pub cut_off: BTreeSet<NodeId>,
    /// The share of requests, and again of replies, that break off.
    pub loss: f64,
    /// Commits get only to these nodes, as if their writer then died.
    pub commits_reach: Option<BTreeSet<NodeId>>,
    /// The bytes of each node's replies.
    pub sent: BTreeMap<NodeId, usize>,
    pub clock_behind: Duration,
    began: Instant,
}

/// The network as one node sees it, or as a client that is no node does.
struct SimulatedNetwork(Cluster, Option<NodeId>);

impl Cluster {
    pub(super) async fn start(seed: u64, layout: Layout) -> Self {
        let (disks, running, cut_off, sent, clock_behind) = Default::default();
        let (rng, layout, began) =
            (ChaCha8Rng::seed_from_u64(seed), Arc::new(layout), Instant::now());
        let (loss, commits_reach) = (0.0, None);
        let state = State {
            rng,
            layout,
            disks,
            running,
            cut_off,
            loss,
            commits_reach,
            sent,
            clock_behind,
            began,
        };
        let cluster = Self(Arc::new(state.into()));
        cluster.layout().nodes().iter().for_each(|node| cluster.boot(node));
        sleep(Duration::from_secs(5)).await;
        cluster
    }

    pub(super) fn layout(&self) -> Arc<Layout> {
        self.0.lock().layout.clone()
    }

    pub(super) fn boot(&self, node: &NodeId) {
        let (disk, run) = (self.disk(node), self.0.lock().rng.random());
        disk.0.lock().staged.clear();
        self.run(node, LocalStore::on(Box::new(disk), &self.layout(), run).unwrap());
    }

    fn run(&self, node: &NodeId, local: Arc<LocalStore>) {
        let (layout, network) =
            (self.layout(), Arc::new(SimulatedNetwork(self.clone(), Some(node.clone()))));
        let store = Store::new(layout.clone(), network, layout.region(node).cloned());
        let mut tasks = JoinSet::new();
        tasks.spawn(scrub::run(node.clone(), local.clone(), store, SCRUB_SPEED));
        self.0.lock().running.insert(node.clone(), (local, tasks));
    }

    pub(super) fn restart(&self, names: &str) {
        names.split(' ').for_each(|name| self.boot(&node(name)));
    }

    pub(super) fn crash(&self, names: &str) {
        names.split(' ').for_each(|name| drop(self.0.lock().running.remove(&node(name))));
    }

    /// Stops the nodes, and erases their disks.
    pub(super) fn wipe(&self, names: &str) {
        self.crash(names);
        names.split(' ').for_each(|name| drop(self.0.lock().disks.remove(&node(name))));
    }

    /// Every node reloads, the new ones start, and those that are left out stop.
    pub(super) fn change(&self, layout: Layout) {
        let layout = Arc::new(layout);
        let before = std::mem::replace(&mut self.0.lock().layout, layout.clone());
        let mut running = std::mem::take(&mut self.0.lock().running);
        for node in layout.nodes() {
            match running.remove(node) {
                Some((local, _)) => self.run(node, local),
                None if !before.nodes().contains(node) => self.boot(node),
                None => {}
            }
        }
    }

    pub(super) fn disk(&self, node: &NodeId) -> MemoryDisk {
        self.0.lock().disks.entry(node.clone()).or_default().clone()
    }

    /// Flips a bit of each of the node's shards, that far into it.
    pub(super) fn rot(&self, name: &str, offset: usize) {
        for shard in self.disk(&node(name)).0.lock().shards.values_mut() {
            let position = offset % shard.len();
            shard[position] ^= 1;
        }
    }

    /// Counts the staged and sealed shards on the disks of the layout's nodes.
    pub(super) fn shard_files(&self) -> usize {
        let files = |disk: MemoryDisk| {
            let contents = disk.0.lock();
            contents.shards.len() + contents.staged.len()
        };
        self.layout().nodes().iter().map(|node| files(self.disk(node))).sum()
    }

    pub(super) fn client(&self, region: &str) -> Store {
        Store::new(
            self.layout(),
            Arc::new(SimulatedNetwork(self.clone(), None)),
            region.parse().ok(),
        )
    }

    pub(super) fn version(&self) -> Version {
        let mut state = self.0.lock();
        let wall = Duration::from_hours(500_000) + state.began.elapsed() - state.clock_behind;
        Version::new(wall, state.rng.random())
    }

    pub(super) async fn put(&self, name: &str, bytes: &[u8]) -> Result<WriteOutcome, Error> {
        Ok(self.client("a").put(&key(name), bytes, self.version()).await?.1)
    }

    pub(super) async fn get(&self, name: &str) -> Result<Vec<u8>, Error> {
        let pieces: Vec<_> =
            self.client("a").open(&key(name)).await?.read_all().try_collect().await?;
        Ok(pieces.concat())
    }

    pub(super) async fn delete(&self, name: &str) -> Result<WriteOutcome, Error> {
        self.client("a").delete(&key(name), self.version()).await
    }

    pub(super) async fn list(&self, prefix: &str) -> Result<Vec<ValueInfo>, Error> {
        let mut all = Vec::new();
        self.client("a").list(prefix, |listed| all.push(listed)).await?;
        Ok(all)
    }

    /// How many shards each value has.
    pub(super) async fn shards(&self) -> Vec<usize> {
        self.list("").await.unwrap().iter().map(|listed| listed.shards).collect()
    }
}

impl SimulatedNetwork {
    /// Simulates one trip between the sender and `node`, in either direction.
    async fn travel(&self, node: &NodeId) -> io::Result<()> {
        if self.1.as_ref() == Some(node) {
            return Ok(());
        }
        let (delay, is_lost, is_cut) = {
            let state = &mut *self.0.0.lock();
            let is_cut = self.1.iter().chain([node]).any(|end| state.cut_off.contains(end));
            (state.rng.random_range(1..40), state.rng.random_bool(state.loss), is_cut)
        };
        if is_cut {
            pending::<()>().await;
        }
        sleep(Duration::from_millis(delay)).await;
        if is_lost { Err(ErrorKind::ConnectionReset.into()) } else { Ok(()) }
    }
}

impl Transport for SimulatedNetwork {
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move {
            self.travel(node).await?;
            let local = {
                let state = self.0.0.lock();
                let is_held_back = state.commits_reach.as_ref().is_some_and(|reached| {
                    let is_commit = matches!(
                        postcard::from_bytes::<(ContentHash, _)>(&request),
                        Ok((_, Request::Commit { .. }))
                    );
                    is_commit && !reached.contains(node)
                });
                state.running.get(node).filter(|_| !is_held_back).map(|(local, _)| local.clone())
            };
            let reply = local.ok_or(ErrorKind::ConnectionRefused)?.handle(request).await;
            *self.0.0.lock().sent.entry(node.clone()).or_default() += reply.len();
            self.travel(node).await?;
            Ok(reply)
        })
    }
}
