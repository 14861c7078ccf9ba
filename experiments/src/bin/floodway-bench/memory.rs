//! Floodway's memory: at rest, for each idle connection, and while its cache churns.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rustix::process::{Resource, getrlimit};
use tokio::time::sleep;

use crate::machine::Machine;
use crate::origin::{LARGEST, Object};
use crate::program::Program;
use crate::server::Server;
use crate::visitor::{Protocol, Visitor, fetch_all};

const MB: u64 = 1_000_000;
const IDLE_CONNECTIONS: u64 = 10_000;
/// Floodway gives visitors two thirds of its files, and from 90% of those it closes idle ones.
const FILES_NEEDED: u64 = 17_000;
const SMALL: usize = 1000;
const SETTLING: Duration = Duration::from_secs(1);

pub(crate) enum MemoryCase {
    Idle,
    MixedChurn,
    SmallChurn,
    PopularChurn,
}

pub(crate) struct Reading {
    pub(crate) title: String,
    pub(crate) bytes: u64,
    pub(crate) limit: u64,
}

impl MemoryCase {
    pub(crate) async fn run(&self, machine: &Machine) -> Result<Vec<Reading>> {
        // Small objects take long to fill the default, 256 MiB, several times.
        let cache = if let Self::SmallChurn = self { 64 << 20 } else { 256 << 20 };
        let server = Server::start(Program::Proxy { cache }, machine).await?;
        let readings = self.read(&server, cache).await;
        readings.with_context(|| server.failure_context("Floodway"))
    }

    async fn read(&self, server: &Server, cache: u64) -> Result<Vec<Reading>> {
        let churn = async |what, objects: Vec<Object>| {
            let title = format!("Peak with `cache: {}MiB`, {what}", cache >> 20);
            let bytes = peak(server, objects).await?;
            anyhow::Ok(Reading { title, bytes, limit: cache + cache / 4 + 30 * MB })
        };
        Ok(match self {
            Self::Idle => idle(server).await?,
            Self::MixedChurn => vec![churn("objects of 1 KB to 2 MB", mixed(8 * cache)).await?],
            // The change of sizes shows whether what small objects freed is of use to large ones.
            Self::SmallChurn => vec![
                churn("objects of 1 KB", small(3 * cache)).await?,
                churn("1 KB and then 1 KB to 2 MB", mixed(8 * cache)).await?,
            ],
            Self::PopularChurn => {
                let objects = popular(cache);
                vec![churn("objects of 30 to 130 KB, half of them popular", objects).await?]
            }
        })
    }
}

async fn idle(server: &Server) -> Result<Vec<Reading>> {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    ensure!(files >= FILES_NEEDED, "`ulimit -Hn` is {files}, and must be {FILES_NEEDED} or more");
    sleep(SETTLING).await;
    let at_rest = server.processes.resident_bytes()?;

    let (object, mut visitors) = (Object::cacheable(SMALL, 0), Vec::new());
    for _ in 0..IDLE_CONNECTIONS {
        let mut visitor = Visitor::connect(server, Protocol::Plain).await?;
        visitor.fetch(object).await?;
        visitors.push(visitor);
    }
    sleep(SETTLING).await;
    let each = server.processes.resident_bytes()?.saturating_sub(at_rest) / IDLE_CONNECTIONS;
    for visitor in &mut visitors {
        visitor.fetch(object).await.context("an idle connection was not kept")?;
    }
    Ok(vec![
        Reading { title: "Idle".into(), bytes: at_rest, limit: 20 * MB },
        Reading { title: "Each of 10,000 idle connections".into(), bytes: each, limit: 20_000 },
    ])
}

async fn peak(server: &Server, objects: Vec<Object>) -> Result<u64> {
    let mut uses = HashMap::<_, u64>::new();
    objects.iter().for_each(|object| *uses.entry(object.number).or_default() += 1);
    // An object may be evicted once before its second use.
    let (count, fetches, mut most) =
        (uses.len() as u64, uses.values().map(|&it| it.min(2)).sum::<u64>(), 0);
    let asked = tokio::select! {
        asked = fetch_all(server, Protocol::Plain, objects) => asked?,
        Err(error) = watch(server, &mut most) => return Err(error),
    };
    ensure!(
        (count..=fetches + fetches / 10).contains(&asked),
        "{count} new objects made {asked} requests to the origin"
    );
    Ok(most.max(server.processes.high_water_bytes()?))
}

async fn watch(server: &Server, most: &mut u64) -> Result<Infallible> {
    loop {
        *most = server.processes.resident_bytes()?.max(*most);
        sleep(Duration::from_millis(50)).await;
    }
}

fn small(total: u64) -> Vec<Object> {
    (0..total / SMALL as u64).map(|number| Object::cacheable(SMALL, number)).collect()
}

/// Returns objects that fill most of the cache four times. After each filling, every second object
/// is asked for until it moves to a memory file, which leaves gaps among the rest.
fn popular(cache: u64) -> Vec<Object> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let count = cache / 100_000;
    let filling = |round| {
        let object = |n| Object::cacheable(random.random_range(30_000..130_000), round * count + n);
        let objects: Vec<_> = (0..count).map(object).collect();
        let hits: Vec<_> = objects.iter().copied().step_by(2).collect();
        [objects, hits.repeat(5)].concat()
    };
    (0..4).flat_map(filling).collect()
}

/// Returns objects whose sizes are spread evenly on a logarithmic scale.
fn mixed(total: u64) -> Vec<Object> {
    let (mut random, mut objects, mut sum) = (ChaCha8Rng::seed_from_u64(1), Vec::new(), 0);
    while sum < total {
        let bytes = random.random_range((SMALL as f64).ln()..(LARGEST as f64).ln()).exp() as usize;
        // Numbered apart from the small ones.
        objects.push(Object::cacheable(bytes, total + sum));
        sum += bytes as u64;
    }
    objects
}
