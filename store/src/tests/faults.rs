//! Writers and readers at once under seeded faults, with every get checked against the history.
//!
//! `SEEDS=7..8 cargo test -p floodway-store faults` runs one seed again.

use std::ops::Range;
use std::time::Duration;

use futures_util::future::{join, join_all};
use parking_lot::Mutex;
use rand::RngExt;
use rand::seq::IndexedRandom;
use tokio::time::{Instant, sleep, timeout};

use super::cluster::Cluster;
use super::{bytes, layout};
use crate::error::Error;

const KEYS: [&str; 3] = ["x", "y", "z"];
const CLIENTS: usize = 3;
const FAULT_PERIOD: Duration = Duration::from_mins(4);
/// Long enough for every node to catch up and rebuild, once the faults have stopped.
const HEALING: Duration = Duration::from_secs(100);

/// A put, or with no bytes a delete. One that has not succeeded may take effect at any later time.
struct Write {
    key: &'static str,
    bytes: Option<Vec<u8>>,
    began: Instant,
    succeeded: Option<Instant>,
}

struct Run {
    seed: u64,
    cluster: Cluster,
    history: Mutex<Vec<Write>>,
    gets: Mutex<usize>,
}

#[test]
fn a_get_gives_the_latest_write_or_fails_and_in_the_end_every_value_is_whole() {
    for seed in seeds() {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime.enable_time().start_paused(true).build().unwrap().block_on(run(seed));
    }
}

async fn run(seed: u64) {
    let (data, parity) = [(4, 2), (2, 2), (3, 3)][seed as usize % 3];
    let (cluster, mut sizes) = (Cluster::start(seed, layout(data, parity, &[3, 3])).await, [3, 3]);
    let run = Run { seed, cluster, history: Mutex::default(), gets: Mutex::default() };
    for _ in 0..3 {
        let end = Instant::now() + FAULT_PERIOD;
        join(run.inject_faults(end), join_all((0..CLIENTS).map(|_| run.run_client_until(end))))
            .await;
        run.heal().await;
        // The next faults begin while values move. Removing a node loses shards, so that is done
        // last.
        sizes[run.pick(0..2)] += run.pick(0..4);
        run.cluster.change(layout(data, parity, &sizes));
    }
    sizes[0] = 3.max(sizes[0] - 1);
    run.heal().await;
    run.cluster.change(layout(data, parity, &sizes));
    run.heal().await;
    sleep(Duration::from_hours(2)).await;
    let shards = run.cluster.shards().await;
    assert_eq!(run.cluster.shard_files(), shards.iter().sum(), "SEEDS={seed}..{}", seed + 1);
    assert!(*run.gets.lock() > 50, "seed {seed} has put too little to the test");
}

impl Run {
    fn pick(&self, range: Range<usize>) -> usize {
        self.cluster.0.lock().rng.random_range(range)
    }

    async fn pause(&self, milliseconds: Range<usize>) {
        sleep(Duration::from_millis(self.pick(milliseconds) as u64)).await;
    }

    /// Any node may crash or be cut off. Only one loses data on its disk, since a put promises no
    /// more.
    async fn inject_faults(&self, end: Instant) {
        let (cluster, layout) = (&self.cluster, self.cluster.layout());
        let any = || layout.nodes().choose(&mut cluster.0.lock().rng).unwrap().clone();
        let unlucky = any();
        while Instant::now() < end {
            match self.pick(0..12) {
                0 => cluster.crash(any().as_str()),
                1 => cluster.boot(&any()),
                2 => {
                    let node = any();
                    cluster.0.lock().cut_off.insert(node);
                }
                3 => cluster.rot(unlucky.as_str(), self.pick(0..5000)),
                4 => {
                    cluster.wipe(unlucky.as_str());
                    self.pause(200..400).await;
                    cluster.boot(&unlucky);
                }
                5 => cluster.0.lock().loss = 0.05,
                6 => cluster.0.lock().clock_behind = Duration::from_hours(self.pick(0..3) as u64),
                _ => self.restore_network(),
            }
            self.pause(0..6000).await;
        }
    }

    fn restore_network(&self) {
        let stopped = {
            let state = &mut *self.cluster.0.lock();
            (state.loss, state.cut_off) = (0.0, [].into());
            Vec::from_iter(
                state.layout.nodes().iter().filter(|it| !state.running.contains_key(*it)).cloned(),
            )
        };
        stopped.iter().for_each(|node| self.cluster.boot(node));
    }

    async fn run_client_until(&self, end: Instant) {
        while Instant::now() < end {
            let key = KEYS[self.pick(0..KEYS.len())];
            match self.pick(0..8) {
                0..3 => {
                    self.write(key, Some(bytes(self.pick(0..1 << 30) as u64, self.pick(8..5000))))
                        .await
                }
                3 => self.write(key, None).await,
                _ => drop(self.get(key).await),
            }
            self.pause(0..1500).await;
        }
    }

    async fn write(&self, key: &'static str, bytes: Option<Vec<u8>>) {
        let position = self.history.lock().len();
        self.history.lock().push(Write {
            key,
            bytes: bytes.clone(),
            began: Instant::now(),
            succeeded: None,
        });
        let writing = async {
            match &bytes {
                Some(bytes) => self.cluster.put(key, bytes).await,
                None => self.cluster.delete(key).await,
            }
        };
        // Some writers die part of the way.
        let life = if self.pick(0..4) == 0 { self.pick(0..400) } else { 1 << 30 };
        if let Ok(Ok(_)) = timeout(Duration::from_millis(life as u64), writing).await {
            self.history.lock()[position].succeeded = Some(Instant::now());
        }
    }

    async fn get(&self, key: &'static str) -> Result<(), Error> {
        let began = Instant::now();
        let got = match self.cluster.get(key).await {
            Err(Error::NoSuchKey) => None,
            Err(Error::Mismatch) => panic!("seed {}: shards of {key} have mixed", self.seed),
            other => Some(other?),
        };
        let history = self.history.lock();
        let writes = history.iter().filter(|write| write.key == key);
        let done = writes.clone().filter(|write| write.succeeded.is_some_and(|at| at < began));
        let last_began = done.map(|write| write.began).max();
        let mut not_replaced =
            writes.filter(|it| it.succeeded.zip(last_began).is_none_or(|(at, last)| at >= last));
        let is_right =
            not_replaced.any(|write| write.bytes == got) || got.is_none() && last_began.is_none();
        assert!(is_right, "{key} is outdated or wrong with SEEDS={}..{}", self.seed, self.seed + 1);
        *self.gets.lock() += 1;
        Ok(())
    }

    /// A restart has each node read its shards through, which otherwise takes up to a day.
    async fn heal(&self) {
        self.restore_network();
        self.cluster.layout().nodes().iter().for_each(|node| self.cluster.boot(node));
        sleep(HEALING).await;
        for listed in self.cluster.list("").await.unwrap() {
            assert_eq!(listed.shards, listed.coding.shards(), "seed {}: {}", self.seed, listed.key);
        }
        for key in KEYS {
            self.get(key)
                .await
                .unwrap_or_else(|error| panic!("seed {}: {key}: {error}", self.seed));
        }
    }
}

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var("SEEDS") else { return 0..6 };
    let (from, to) = text.split_once("..").expect("SEEDS reads like 0..100");
    from.parse().unwrap()..to.parse().unwrap()
}
