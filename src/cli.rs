//! The commands and their flags.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::check;

/// Self-hosted protection against flash crowds
#[derive(Debug, Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed, 2 bad usage or pool file.")]
pub(crate) struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Debug, Subcommand)]
enum Command {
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
        match self.command {
            Command::Check(file) => check::run(&file.path),
        }
    }
}
