//! `gigabyte`: how fast a gigabyte goes into six real store nodes and comes back, beside a plain copy.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Result, ensure};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tokio::time::{Instant, timeout};

use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::processes::{Nodes, peak_memory};
use crate::table::Table;

const COLUMNS: &str =
    "operation,mb_per_s_median,mb_per_s_least,mb_per_s_most,command_peak_mb,node_peak_mb";
const NODES: usize = 6;
const MEGABYTES: usize = 1000;
const ROUNDS: usize = 3;
const OPERATIONS: [&str; 5] = ["copy and sync", "put", "copy", "get", "get with two nodes dead"];

/// One operation's rounds.
#[derive(Default)]
struct Timings {
    speeds: Vec<f64>,
    command_peak: u64,
    node_peak: u64,
}

pub fn run(seed: u64) -> Result<Findings> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut all, mut table) = (runtime.block_on(measure(seed))?, Table::new(COLUMNS));
    for (name, Timings { speeds, command_peak, node_peak }) in OPERATIONS.iter().zip(&mut all) {
        speeds.sort_by(f64::total_cmp);
        let [median, least, most] =
            [ROUNDS / 2, 0, ROUNDS - 1].map(|it| format!("{:.0}", speeds[it]));
        table.row(&[
            name,
            &median,
            &least,
            &most,
            &(*command_peak / 1_000_000),
            &(*node_peak / 1_000_000),
        ]);
    }
    let series = vec![Series::bars("median", all.iter().map(|it| it.speeds[ROUNDS / 2]))];
    let panel = Panel {
        title: String::new(),
        x: Axis::groups("", OPERATIONS),
        y: Axis::linear("MB/s"),
        series,
    };
    let rows = vec![Row { title: String::new(), panels: vec![panel] }];
    Ok(Findings {
        table,
        figure: Figure { title: "A value of 1 GB on six store nodes".into(), rows },
    })
}

async fn measure(seed: u64) -> Result<[Timings; 5]> {
    let mut nodes = Nodes::start(NODES, "roles: [store]", "").await?;
    let folder = tempfile::tempdir()?;
    let [value, copy] = ["value", "copy"].map(|name| folder.path().join(name));
    let hash = write_value(&value, seed)?;
    let mut all = <[Timings; 5]>::default();
    let [synced, put, copied, got, degraded] = &mut all;
    let put_arguments = ["put", "value", &value.to_string_lossy()];
    for _ in 0..ROUNDS {
        synced.copy(&value, &copy, true)?;
        put.command(&nodes, &put_arguments, Stdio::null()).await?;
        copied.copy(&value, &copy, false)?;
        got.get(&nodes, &copy, hash).await?;
    }
    nodes.kill_last(2).await?;
    for _ in 0..ROUNDS {
        degraded.get(&nodes, &copy, hash).await?;
    }
    Ok(all)
}

fn write_value(path: &Path, seed: u64) -> io::Result<blake3::Hash> {
    let (mut rng, mut hasher) = (ChaCha8Rng::seed_from_u64(seed), blake3::Hasher::new());
    let (mut file, mut megabyte) = (File::create(path)?, vec![0; 1_000_000]);
    for _ in 0..MEGABYTES {
        rng.fill_bytes(&mut megabyte);
        hasher.update(&megabyte);
        file.write_all(&megabyte)?;
    }
    file.sync_all().map(|()| hasher.finalize())
}

impl Timings {
    fn copy(&mut self, from: &Path, to: &Path, is_synced: bool) -> io::Result<()> {
        let began = Instant::now();
        fs::copy(from, to)?;
        if is_synced {
            File::open(to)?.sync_all()?;
        }
        self.record_speed(began);
        fs::remove_file(to)
    }

    async fn get(&mut self, nodes: &Nodes, to: &Path, hash: blake3::Hash) -> Result<()> {
        self.command(nodes, &["get", "value"], File::create(to)?.into()).await?;
        ensure!(
            blake3::Hasher::new().update_reader(File::open(to)?)?.finalize() == hash,
            "wrong bytes"
        );
        Ok(fs::remove_file(to)?)
    }

    async fn command(&mut self, nodes: &Nodes, arguments: &[&str], out: Stdio) -> Result<()> {
        let began = Instant::now();
        let mut command = nodes.floodway(&["store"]).args(arguments).stdout(out).spawn()?;
        let status = loop {
            self.command_peak = self.command_peak.max(peak_memory(&command));
            if let Ok(status) = timeout(Duration::from_millis(100), command.wait()).await {
                break status?;
            }
        };
        self.record_speed(began);
        self.node_peak = nodes.peak_memory();
        ensure!(status.success(), "`floodway store {}` has failed", arguments[0]);
        Ok(())
    }

    fn record_speed(&mut self, began: Instant) {
        self.speeds.push(MEGABYTES as f64 / began.elapsed().as_secs_f64());
    }
}
