//! The commands and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::{check, demo};

/// Self-hosted protection against flash crowds
#[derive(Debug, Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 bad usage or pool file.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Exit when standard input closes, so as never to outlive the parent process
    #[arg(long, global = true, hide = true)]
    tethered: bool,
}

#[derive(Debug, Subcommand)]
enum Command {
    /// Flood a weak origin on this machine, first alone and then with a pool
    Demo(demo::Options),
    /// Validate the pool file and every file that it names
    Check(PoolFile),
}

#[derive(Debug, Args)]
struct PoolFile {
    /// The pool file
    #[arg(short = 'c', long = "config", value_name = "FILE")]
    #[arg(env = "FLOODWAY_CONFIG", default_value = "floodway.yaml")]
    path: PathBuf,
}

impl Cli {
    pub(crate) fn run(self) -> anyhow::Result<()> {
        if self.tethered {
            demo::exit_when_stdin_closes();
        }
        match self.command {
            Command::Demo(options) => demo::run(options),
            Command::Check(file) => check::run(&file.path),
        }
    }
}
