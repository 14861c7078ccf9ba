//! `replay`: Ito's experiment 1 on real processes, beside a simulation of the very same visits.
//!
//! The seed fixes the visits. The rest is up to the machine, so no two replays are exactly alike.
//!
//! `nodes` starts the proxies, `origin` is their web server, and `visitors` makes the requests.

mod nodes;
mod origin;
mod visitors;

use std::fs;
use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::time::{Instant, sleep_until};

use self::origin::Origin;
use super::POLICIES;
use super::demand::Demand;
use super::pool::{Setting, simulate};
use super::tally::Tally;
use crate::chart::{Axis, Figure, Panel, Row, Series};
use crate::findings::Findings;
use crate::statistics::percentile_ms;
use crate::table::Table;

const BUSY: [usize; 3] = [2, 5, 8];
const FOREIGN: u32 = 25;
const MEASURED: Range<u64> = 5..25;

/// A real message costs microseconds, so the first simulation should agree with the real run.
const WORLDS: [&str; 3] = ["real", "simulated 0 ms", "simulated 5 ms"];
const OVERHEADS: [Duration; 2] = [Duration::ZERO, Duration::from_millis(5)];

/// The daemon's pacing makes up for a timer that is this late, and no more. If 1% of the visitors
/// start later than this, something else was using the machine, and the run is repeated.
const DISTURBED_MS: f64 = 10.0;
const ATTEMPTS: usize = 3;

struct Replay {
    tally: Tally,
    /// The 99th percentile of how late the visitors started.
    late_ms: f64,
    /// The machine's load average over the last minute.
    load_average: String,
}

struct CaseResult {
    policy: &'static str,
    busy: usize,
    real: Replay,
    simulated: [Tally; 2],
}

pub fn run(seed: u64) -> Result<Findings> {
    // Each visitor in an overloaded proxy's queue holds a connection.
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })
        .context("cannot raise the limit on open files")?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let mut results = Vec::new();
    for busy in BUSY {
        let demand = Demand::steady(busy, FOREIGN);
        for (name, policy) in POLICIES {
            let real = runtime
                .block_on(calmest_replay(name, demand, seed))
                .with_context(|| format!("cannot replay {name} with {busy} busy proxies"))?;
            let simulated = OVERHEADS
                .map(|overhead| simulate(Setting { policy, demand, overhead }, seed, MEASURED));
            results.push(CaseResult { policy: name, busy, real, simulated });
        }
    }
    Ok(Findings { table: table(&results), figure: figure(&results) })
}

/// Returns the least disturbed of a few replays. It chooses by lateness, never by the result.
async fn calmest_replay(policy: &str, demand: Demand, seed: u64) -> Result<Replay> {
    let mut calmest = replay(policy, demand, seed).await?;
    for _ in 1..ATTEMPTS {
        if calmest.late_ms > DISTURBED_MS {
            let again = replay(policy, demand, seed).await?;
            calmest = std::cmp::min_by(calmest, again, |a, b| a.late_ms.total_cmp(&b.late_ms));
        }
    }
    Ok(calmest)
}

async fn replay(policy: &str, demand: Demand, seed: u64) -> Result<Replay> {
    let origin = Origin::start().await?;
    let nodes = nodes::start(policy, origin.address).await?;
    let visits = demand.visits(seed, Duration::from_secs(MEASURED.end));
    let start = Instant::now();
    let messages_at = async |second| {
        sleep_until(start + Duration::from_secs(second)).await;
        nodes::messages(&nodes).await
    };
    let ((mut tally, delays), before, after) = tokio::try_join!(
        visitors::play(nodes.addresses, &visits, start, MEASURED),
        messages_at(MEASURED.start),
        messages_at(MEASURED.end),
    )?;
    tally.messages = after - before;
    let late_ms = percentile_ms(&delays, 99);
    let loads = fs::read_to_string("/proc/loadavg").unwrap_or_default();
    let load_average = loads.split(' ').next().unwrap_or_default().to_owned();
    eprintln!(
        "{policy}, {} busy: {:.1} responses/s; visitors {late_ms:.1} ms late at load {load_average}",
        demand.busy,
        tally.rate(MEASURED),
    );
    Ok(Replay { tally, late_ms, load_average })
}

impl CaseResult {
    /// In the order of [`WORLDS`].
    fn tallies(&self) -> [&Tally; 3] {
        [&self.real.tally, &self.simulated[0], &self.simulated[1]]
    }
}

fn table(results: &[CaseResult]) -> Table {
    let mut table = Table::new(
        "policy,busy,world,responses_per_s,wait_ms_p50,messages_per_response,moved_per_response,\
         late_ms_p99,load_average",
    );
    for result @ CaseResult { policy, busy, real, .. } in results {
        let mut machine = Some((format!("{:.1}", real.late_ms), real.load_average.as_str()));
        for (world, tally) in WORLDS.iter().zip(result.tallies()) {
            let (late_ms, load_average) = machine.take().unwrap_or_default();
            table.row(&[
                policy,
                busy,
                world,
                &format_args!("{:.1}", tally.rate(MEASURED)),
                &format_args!("{:.1}", tally.wait_ms(50)),
                &format_args!("{:.3}", tally.per_response(tally.messages)),
                &format_args!("{:.3}", tally.per_response(tally.moved)),
                &late_ms,
                &load_average,
            ]);
        }
    }
    table
}

fn figure(results: &[CaseResult]) -> Figure {
    let panel = |results: &[CaseResult]| {
        let bars = |world: usize| {
            let rates = results.iter().map(|result| result.tallies()[world].rate(MEASURED));
            Series::bars(WORLDS[world], rates)
        };
        Panel {
            title: format!("{} busy proxies", results[0].busy),
            x: Axis::groups("Policy", results.iter().map(|result| result.policy)),
            y: Axis::linear("Responses per second").reaching(200.0),
            series: (0..WORLDS.len()).map(bars).collect(),
        }
    };
    let panels = results.chunks(POLICIES.len()).map(panel).collect();
    let title = "Ten real proxies, and simulations with messages of 0 and 5 ms".into();
    Figure { title, rows: vec![Row { title: String::new(), panels }] }
}
