//! The `floodway-experiments` command: runs one scenario, and writes its table and its plot.

use std::path::PathBuf;

use anyhow::Context;
use clap::Parser;
use clap::builder::PossibleValuesParser;
use floodway_experiments::findings::Findings;
use floodway_experiments::{
    admission, divert, growth, handover, peers, placement, publish, search, store,
};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

type Scenario = fn(seed: u64) -> anyhow::Result<Findings>;

const SCENARIOS: &[(&str, Scenario)] = &[
    ("handover", |seed| Ok(handover::steady::run(seed))),
    ("ramp", |seed| Ok(handover::ramp::run(seed))),
    ("search", |seed| Ok(search::run(seed))),
    ("flip", |seed| Ok(divert::run(seed))),
    ("growth", |seed| Ok(growth::run(seed))),
    ("publish", |seed| Ok(publish::run(seed))),
    ("placement", |seed| Ok(placement::run(seed))),
    ("store", |seed| Ok(store::run(seed))),
    ("peers", |seed| Ok(peers::run(seed))),
    ("admission", |seed| Ok(admission::run(seed))),
    ("sessions", admission::real::run),
    ("replay", handover::replay::run),
    ("switch", publish::real::run),
    ("gigabyte", store::real::run),
];

/// Runs a scenario, and writes NAME.csv and NAME.svg.
#[derive(Parser)]
struct Cli {
    /// The scenario
    #[arg(value_parser = PossibleValuesParser::new(SCENARIOS.iter().map(|(name, _)| name)))]
    name: String,
    /// The same seed gives the same bytes, except in `sessions`, `replay`, `switch` and `gigabyte`, which run real processes
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The folder to write to
    #[arg(long, value_name = "DIR", default_value = "experiments/results")]
    out: PathBuf,
}

fn main() -> anyhow::Result<()> {
    let Cli { name, seed, out } = Cli::parse();
    let (_, run) =
        SCENARIOS.iter().find(|(known, _)| *known == name).context("no such scenario")?;
    for path in run(seed)?.save(&out, &name)? {
        println!("{}", path.display());
    }
    Ok(())
}
