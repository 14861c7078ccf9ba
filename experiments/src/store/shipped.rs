//! The store's own client and servers. They are async code, so they run on Tokio's paused clock.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use floodway_overlay::names::NodeId;
use floodway_store::client::Store;
use floodway_store::coding::Coding;
use floodway_store::entry::Version;
use floodway_store::layout::Layout;
use floodway_store::local::LocalStore;
use floodway_store::protocol::Transport;
use floodway_store::scrub;
use futures_util::TryStreamExt;
use futures_util::future::BoxFuture;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::{Instant, sleep, timeout};

use super::{DATA, SHARD, Setting, Tally, VALUE, is_across, region, travel};

/// The runtime's timers count whole milliseconds, so time is stretched to tell tenths apart.
const STRETCH: u32 = 10;

type LocalStores = BTreeMap<NodeId, (usize, Arc<LocalStore>)>;

/// The network that one node uses for one operation.
struct SimulatedTransport {
    stores: Arc<LocalStores>,
    /// `None` while the pool is set up, which takes no time.
    from: Option<usize>,
    shard_bytes: AtomicUsize,
    all_bytes: AtomicUsize,
}

pub(super) fn run(setting: Setting, seed: u64) -> [Tally; 2] {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_time().start_paused(true).build().expect("a runtime starts");
    runtime.block_on(measure(setting, seed))
}

async fn measure(setting: Setting, seed: u64) -> [Tally; 2] {
    let name = |node| format!("n{node}").parse::<NodeId>().expect("a node's name");
    let regions = (0..setting.nodes).map(|node| (name(node), region(node))).collect();
    let layout = Coding::new(DATA, DATA).and_then(|coding| Layout::new(coding, regions));
    let layout = Arc::new(layout.expect("there are enough nodes"));
    let stores =
        (0..setting.nodes).map(|node| (name(node), (node, LocalStore::in_memory(&layout))));
    let stores = Arc::new(LocalStores::from_iter(stores));
    let user = |from: Option<usize>| {
        let (shard_bytes, all_bytes) = Default::default();
        let transport =
            Arc::new(SimulatedTransport { stores: stores.clone(), from, shard_bytes, all_bytes });
        (Store::new(layout.clone(), transport.clone(), from.map(region)), transport)
    };
    // A new node's answers count only after its first scrub has reached the other nodes.
    for (node, (_, local)) in &*stores {
        let first_round = scrub::run(node.clone(), local.clone(), user(None).0, u64::MAX);
        let _ = timeout(Duration::from_millis(100), first_round).await;
    }

    let (mut rng, [mut gets, mut puts]) =
        (ChaCha8Rng::seed_from_u64(seed), <[Tally; 2]>::default());
    for key in 0..setting.keys {
        let (key, mut value) = (format!("{seed} {key}").parse().expect("a key"), vec![0; VALUE]);
        rng.fill_bytes(&mut value);

        let ((store, transport), began) =
            (user(Some(rng.random_range(0..setting.nodes))), Instant::now());
        let version = Version::new(Duration::ZERO, rng.random());
        store.put(&key, &value[..], version).await.expect("no node fails");
        transport.add_to(&mut puts, began);

        let ((store, transport), began) =
            (user(Some(rng.random_range(0..setting.nodes))), Instant::now());
        let reader = store.open(&key).await.expect("no node fails");
        let pieces: Vec<_> = reader.read_all().try_collect().await.expect("no node fails");
        assert!(pieces.concat() == value, "{key} came back wrong");
        transport.add_to(&mut gets, began);
    }
    [gets, puts]
}

impl SimulatedTransport {
    fn add_to(&self, tally: &mut Tally, began: Instant) {
        tally.operations += 1;
        tally.shard_bytes += self.shard_bytes.load(Relaxed);
        tally.all_bytes += self.all_bytes.load(Relaxed);
        tally.time += began.elapsed() / STRETCH;
    }
}

impl Transport for SimulatedTransport {
    fn ask<'a>(&'a self, node: &'a NodeId, request: Bytes) -> BoxFuture<'a, io::Result<Bytes>> {
        Box::pin(async move {
            let ((to, local), there) = (&self.stores[node], request.len());
            let reply = local.handle(request).await;
            let Some(from) = self.from else { return Ok(reply) };
            if is_across(from, *to) {
                // Only a message with a shard in it is as long as a shard.
                let has_shard = there.max(reply.len()) >= SHARD;
                self.shard_bytes.fetch_add(usize::from(has_shard) * SHARD, Relaxed);
                self.all_bytes.fetch_add(there + reply.len(), Relaxed);
            }
            sleep((travel(from, *to, there) + travel(*to, from, reply.len())) * STRETCH).await;
            Ok(reply)
        })
    }
}
