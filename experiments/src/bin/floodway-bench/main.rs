//! The `floodway-bench` command: runs Floodway beside other servers, and reports what a request
//! costs.
//!
//! - [`cases`] lists what is measured. A case is a [`comparison`] of CPU time, or measures
//!   [`memory`] or the cost of many [`sites`].
//! - [`program`], [`environment`], [`server`], [`process`] and [`machine`] start a server and read its
//!   usage.
//! - [`load`] makes the load. [`origin`] is the web server behind every cache, and has each [`page`].
//! - [`visitor`], with its [`tls`], and [`resolver`] check that the answers are right.
//! - [`statistics`] and [`report`] produce the results.

mod cases;
mod comparison;
mod environment;
mod load;
mod machine;
mod memory;
mod origin;
mod page;
mod process;
mod program;
mod report;
mod resolver;
mod server;
mod sites;
mod statistics;
mod tls;
mod visitor;

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, bail};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use tokio::signal::unix::{SignalKind, signal};

use crate::cases::{CASES, Plan};
use crate::machine::Machine;
use crate::report::Report;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs Floodway beside nginx, HAProxy, Caddy, Varnish, gdnsd and Knot on loopback.
///
/// Prints Markdown, and writes bench.md and bench.csv. A wrong response fails the run, and a missed
/// target does not.
#[derive(Parser)]
struct Cli {
    /// The cases to run [default: all]
    #[arg(value_parser = PossibleValuesParser::new(CASES.iter().map(|case| case.name)))]
    cases: Vec<String>,
    /// How many turns each server has
    #[arg(long, value_name = "N", default_value = "15")]
    rounds: NonZeroU32,
    /// The length of a turn
    #[arg(long, value_name = "N", default_value = "400")]
    milliseconds: NonZeroU32,
    /// The binary to measure [default: the one beside this program]
    #[arg(long, value_name = "PATH")]
    floodway: Option<PathBuf>,
    /// The folder to write to
    #[arg(long, value_name = "DIR", default_value = "experiments/results")]
    out: PathBuf,
}

/// Everything runs on one thread, so the origin shares the load's core. Dropping `run` ends every
/// process that it started, and removes their files.
#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let cli = Cli::parse();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    tokio::select! {
        result = run(cli) => result,
        _ = interrupt.recv() => bail!("interrupted"),
        _ = terminate.recv() => bail!("terminated"),
        _ = hangup.recv() => bail!("the terminal closed"),
    }
}

async fn run(Cli { cases, rounds, milliseconds, floodway, out }: Cli) -> Result<()> {
    let floodway = floodway.unwrap_or(env::current_exe()?.with_file_name("floodway"));
    let machine = Machine::claim(&floodway)?;
    fs::create_dir_all(&out).with_context(|| format!("cannot make {}", out.display()))?;
    let setting = machine.describe().await?;
    let mut report = Report::new(format!("{setting}\nRounds: {rounds} of {milliseconds} ms."));
    let turn = Duration::from_millis(milliseconds.get().into());
    for case in CASES.iter().filter(|it| cases.is_empty() || cases.contains(&it.name.into())) {
        eprintln!("{}", case.name);
        let failed = || format!("{} failed", case.name);
        match &case.plan {
            Plan::Comparison(comparison) => {
                let results = comparison.run(&machine, rounds.get(), turn).await;
                report.add_comparison(case.name, comparison, &results.with_context(failed)?);
            }
            // A round takes most of a minute.
            Plan::Sites => {
                let results = sites::run(&machine, rounds.get().div_ceil(5)).await;
                report.add_sites(case.name, &results.with_context(failed)?);
            }
            Plan::Memory(memory) => {
                report.add_memory(case.name, &memory.run(&machine).await.with_context(failed)?);
            }
        }
    }
    print!("\n{report}");
    report.save(&out).with_context(|| format!("cannot write in {}", out.display()))
}
